"""What the reports say about the days of a study."""

import numpy as np
import pandas as pd

from liftloop.methods.arrays import Codes

_LONGEST_PAUSE = 6  # days without a row, between two of a platform's, that count as reported

DAY_SUMS = ["spend", "attributed", "spend_at_most", "spend_prorated", "days_reported"]


def day_numbers(dates: pd.Series) -> Codes:
    """Dates as counts of days."""
    return np.asarray(pd.to_datetime(dates).to_numpy("datetime64[D]").astype(np.intp))


def claims_on_days(members: pd.DataFrame, reports: pd.DataFrame) -> pd.DataFrame:
    """Adds up each studied campaign's reports over the study's days.

    A period that lies partly outside them counts by its share of days inside.

    Args:
        members: A row per study and campaign: `study`, `campaign_id`, the campaign's `platform`,
            and the study's `start` and `end`, both included.
        reports: `campaign_id`, `platform`, `first_day`, `last_day`, `spend` and `attributed`.

    Returns:
        `members` with `spend` and `attributed`; `spend_at_most`, that of all periods that touch the
        days; `spend_prorated`, each period's part of `spend` times its share of days outside; and
        `days_reported`, the share of the days for which the campaign's platform has reports.
    """
    if reports.empty:
        return members.assign(**dict.fromkeys(DAY_SUMS, 0.0))
    first = day_numbers(reports["first_day"])
    last = day_numbers(reports["last_day"])
    campaign_of_row, campaigns = pd.factorize(reports["campaign_id"])
    spend = reports["spend"].to_numpy(float)
    attributed = reports["attributed"].to_numpy(float)
    reported = {
        platform: _reported_days(first[rows], last[rows])
        for platform, rows in reports.groupby("platform").indices.items()
    }
    positions = campaigns.get_indexer(members["campaign_id"])
    platforms = members["platform"].to_numpy()
    starts = day_numbers(members["start"])
    ends = day_numbers(members["end"])

    sums = np.zeros((len(members), len(DAY_SUMS)))
    for rows in members.groupby("study").indices.values():
        start, end = starts[rows[0]], ends[rows[0]]
        inside = (np.minimum(last, end) - np.maximum(first, start) + 1).clip(0) / (last - first + 1)
        terms = (inside * spend, inside * attributed, (inside > 0) * spend)
        for column, term in enumerate((*terms, inside * (1 - inside) * spend)):
            # A campaign without reports has the position -1, and so takes the added zero.
            totals = np.bincount(campaign_of_row, term, minlength=len(campaigns) + 1)
            sums[rows, column] = totals[positions[rows]]
        for platform, days in reported.items():
            share = np.sum((days >= start) & (days <= end)) / (end - start + 1)
            sums[rows[platforms[rows] == platform], -1] = share
    return members.assign(**dict(zip(DAY_SUMS, sums.T, strict=True)))


def _reported_days(first: Codes, last: Codes) -> Codes:
    """The days that these periods cover, and those of short pauses between them."""
    origin = first.min()
    length = last.max() - origin + 2
    opened = np.bincount(first - origin, minlength=length)
    closed = np.bincount(last - origin + 1, minlength=length)
    days = origin + np.flatnonzero(np.cumsum(opened - closed))
    every_day = np.arange(days[0], days[-1] + 1)
    before = days[np.searchsorted(days, every_day, side="right") - 1]
    after = days[np.searchsorted(days, every_day)]
    return np.asarray(every_day[after - before - 1 <= _LONGEST_PAUSE])
