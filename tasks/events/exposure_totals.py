"""Carries `exposure_totals`: what each campaign's exposures add up to over all rounds.

A row has the campaign's `timing_sums`, its exposed units that were `outside` the logs, those that
were `counted`, what `stops_at_purchase` needs, and a verdict on each status in `_VERDICTS`.
"""

from collections.abc import Iterator

import pandas as pd

from liftloop.methods.observational.triggers import judge_timing, stops_at_purchase
from liftloop.schemas.checks import Check
from liftloop.tasks.engine.stage import StageContext

_MOST_UNCOUNTED = 0.1
_VERDICTS = ["order_unknown", "withheld_from_buyers", "partly_logged"]


def timing_verdicts(ctx: StageContext, week: pd.DataFrame) -> pd.DataFrame:
    """What the week shows of each of its campaigns, alone or with the weeks before."""
    return judge_timing(week) | judge_timing(_with_earlier(ctx, week).loc[week.index])


def carry_totals(ctx: StageContext, week: pd.DataFrame | None) -> None:
    """Adds the week's totals, if it has any, and writes the checks on them."""
    if week is None or week.empty:
        if earlier := ctx.previous_parts("exposure_totals"):
            ctx.write_parts("exposure_totals", earlier)
        return
    totals = _with_earlier(ctx, week)
    totals["order_unknown"] = judge_timing(totals)["unknown"]
    totals["withheld_from_buyers"] = stops_at_purchase(
        totals["bought_first"], totals["expected_first"]
    )
    totals["partly_logged"] = _is_partly_counted(totals)
    ctx.write("exposure_totals", totals.rename_axis("campaign_id").reset_index())
    ctx.write_checks(_checks(week, totals))


def _with_earlier(ctx: StageContext, week: pd.DataFrame) -> pd.DataFrame:
    earlier = ctx.previous("exposure_totals")
    if earlier is None:
        return week.copy()
    return week.add(earlier.set_index("campaign_id").drop(columns=_VERDICTS), fill_value=0.0)


def _is_partly_counted(totals: pd.DataFrame) -> pd.Series:
    return totals["counted"] < (1 - _MOST_UNCOUNTED) * (totals["ordered"] + totals["outside"])


def _checks(week: pd.DataFrame, totals: pd.DataFrame) -> Iterator[Check]:
    is_partial = _is_partly_counted(week)
    for row in week.itertuples():
        campaign = row.Index
        triggered = row.ordered - row.counted
        if row.outside or triggered:
            detail = (
                f"{row.counted:,.0f} of {row.ordered + row.outside:,.0f} exposed units count. "
                f"{row.outside:,.0f} were unknown before the week, and {triggered:,.0f} more than "
                "chance explains had bought before they saw it"
            )
            yield Check(
                campaign, "exposures_counted", passed=not is_partial[campaign], detail=detail
            )
        if totals["order_unknown"][campaign]:
            detail = (
                f"{row.tied_buyers:,.0f} of {row.ordered:,.0f} exposed units bought too near "
                "to their first exposure to tell the order"
            )
            yield Check(campaign, "exposure_timing", passed=False, detail=detail)
        if totals["withheld_from_buyers"][campaign]:
            detail = (
                f"{totals['bought_first'][campaign]:,.0f} exposed units had bought earlier in the "
                f"week, where {totals['expected_first'][campaign]:,.0f} were expected"
            )
            yield Check(campaign, "exposure_timing", passed=False, detail=detail)
