"""What the reports say about the days of a study."""

import numpy as np
import pandas as pd

from liftloop.methods.arrays import ratio
from liftloop.methods.platforms.reported import ReportedDays, day_numbers

DAY_SUMS = ["spend", "attributed", "spend_at_most", "spend_prorated", "days_reported"]


def claims_on_days(members: pd.DataFrame, reports: pd.DataFrame) -> pd.DataFrame:
    """Adds up each studied campaign's reports over the study's days.

    A period that lies partly outside them counts by its share of days inside.

    Args:
        members: A row per study and campaign: `study`, `campaign_id`, the campaign's `platform`,
            and the study's `start` and `end`, both included.
        reports: `campaign_id`, `platform`, `first_day`, `last_day`, `spend` and `attributed`, and
            perhaps the `lost_spend` of rows that were quarantined.

    Returns:
        `members` with `spend` and `attributed`; `spend_at_most`, that of all periods that touch the
        days; `spend_prorated`, each period's part of `spend` times its share of days outside; and
        `days_reported`, the share of the days for which the campaign's platform has reports,
        less the share of its spend that was lost.
    """
    if reports.empty:
        return members.assign(**dict.fromkeys(DAY_SUMS, 0.0))
    first = day_numbers(reports["first_day"])
    last = day_numbers(reports["last_day"])
    campaign_of_row, campaigns = pd.factorize(reports["campaign_id"])
    spend = reports["spend"].to_numpy(float)
    attributed = reports["attributed"].to_numpy(float)
    lost = reports.reindex(columns=["lost_spend"])["lost_spend"].fillna(0.0).to_numpy(float)
    reported = {platform: ReportedDays.of(rows) for platform, rows in reports.groupby("platform")}
    positions = campaigns.get_indexer(members["campaign_id"])
    platforms = members["platform"].to_numpy()
    starts = day_numbers(members["start"])
    ends = day_numbers(members["end"])

    sums = np.zeros((len(members), len(DAY_SUMS)))
    for rows in members.groupby("study").indices.values():
        start, end = starts[rows[0]], ends[rows[0]]
        inside = (np.minimum(last, end) - np.maximum(first, start) + 1).clip(0) / (last - first + 1)
        terms = (spend, attributed, spend, (1 - inside) * spend, lost)
        weights = (inside, inside, inside > 0, inside, inside)
        for column, (term, weight) in enumerate(zip(terms, weights, strict=True)):
            # A campaign without reports has the position -1, and so takes the added zero.
            totals = np.bincount(campaign_of_row, weight * term, minlength=len(campaigns) + 1)
            sums[rows, column] = totals[positions[rows]]
        shares = {platform: days.share(start, end) for platform, days in reported.items()}
        kept, missing = sums[rows, 0], sums[rows, -1]
        share_kept = 1 - ratio(missing, kept + missing, 0.0)
        sums[rows, -1] = share_kept * [shares.get(platform, 0.0) for platform in platforms[rows]]
    return members.assign(**dict(zip(DAY_SUMS, sums.T, strict=True)))
