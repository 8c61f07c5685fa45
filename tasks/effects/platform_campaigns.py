"""The campaigns of `[platform]`, and what is claimed for them.

The outputs `platform_descriptions`, `recent_reports` and `claim_pool` carry them to the next round.
"""

import pandas as pd

from liftloop.methods.platforms.claims import add_reports, read_claims
from liftloop.methods.platforms.pace import present_spend
from liftloop.methods.platforms.reported import QUIET_COLUMNS, ReportedDays, day_numbers
from liftloop.schemas.columns import covariate_column, covariate_columns
from liftloop.schemas.rounds import week_number
from liftloop.tasks.effects.fusion_inputs import update_campaign_list
from liftloop.tasks.engine.stage import StageContext

_RECENT_COLUMNS = ["campaign_id", "platform", "first_day", "last_day", "spend", *QUIET_COLUMNS]
_RECENT_DAYS = 21  # enough to show a weekly pattern


def update_recent_reports(ctx: StageContext, reports: pd.DataFrame | None) -> pd.DataFrame:
    """Each platform's last three weeks of rows, with the quarantined spend put back."""
    frames = [ctx.previous("recent_reports"), reports]
    if (gaps := ctx.read("platform_gaps")) is not None:
        frames.append(gaps.rename(columns={"lost_spend": "spend"}))
    known = [frame.reindex(columns=_RECENT_COLUMNS) for frame in frames if frame is not None]
    if not known:
        return pd.DataFrame(columns=_RECENT_COLUMNS)
    rows = pd.concat(known, ignore_index=True)
    last = pd.Series(day_numbers(rows["last_day"]))
    rows = rows[last > last.groupby(rows["platform"]).transform("max") - _RECENT_DAYS]
    ctx.write("recent_reports", rows)
    return rows


def update_claims(
    ctx: StageContext, reports: pd.DataFrame | None, recent: pd.DataFrame
) -> pd.DataFrame | None:
    """Adds the round's reports, and gives `read_claims` of them all. None if nothing was spent."""
    if reports is not None:
        reports = reports.assign(running_days=_running_days(ctx, reports, recent))
    pool = add_reports(ctx.previous("claim_pool"), reports, week_number(ctx.round_id), ctx.recency)
    if pool is None:
        return None
    ctx.write("claim_pool", pool)
    claims = read_claims(pool, ctx.recency)
    return claims if len(claims) else None


def _running_days(ctx: StageContext, reports: pd.DataFrame, recent: pd.DataFrame) -> pd.Series:
    """The platform's reported days in the round, shared among each campaign's rows by spend."""
    days = {}
    for platform, rows in reports.groupby("platform"):
        first, last = day_numbers(rows["first_day"]), day_numbers(rows["last_day"])
        start, end = first.min(), last.max()
        if (first == last).all():  # days without rows may be reported too
            start, end = _last_day(ctx) - 6, _last_day(ctx)
        days[platform] = ReportedDays.of(recent[recent["platform"] == platform]).count(start, end)
    share = reports["spend"] / reports.groupby("campaign_id")["spend"].transform("sum")
    return (reports["platform"].map(days) * share).fillna(0.0)


def usual_spend(claims: pd.DataFrame, platforms: pd.Series, recent: pd.DataFrame) -> pd.Series:
    """Each campaign's mean weekly spend, over the weeks behind its claim in which it ran."""
    per_week = {
        name: ReportedDays.of(rows).works.sum() for name, rows in recent.groupby("platform")
    }
    weeks = claims["running_days"] / platforms.reindex(claims.index).map(per_week)
    return claims["spend"] / weeks.where(weeks > 0)


def _last_day(ctx: StageContext) -> int:
    """The number of the round's last day."""
    return int(day_numbers(pd.Series([ctx.config.project.first_day(ctx.round_id)]))[0]) + 6


def describe_campaigns(
    ctx: StageContext, reports: pd.DataFrame | None, recent: pd.DataFrame
) -> pd.DataFrame:
    """By campaign id, its `platform`, its present weekly `spend`, and its attributes.

    `[campaigns]` adds its settings, and its attributes overrule those of the reports.
    """
    listed = update_campaign_list(ctx)
    frames = [ctx.previous("platform_descriptions")]
    if reports is not None:
        columns = ["campaign_id", "platform", *covariate_columns(reports.columns)]
        frames.append(reports.sort_values("last_day")[columns])
    if all(frame is None for frame in frames):
        return listed.assign(platform=None)
    reported = pd.concat(frames).groupby("campaign_id").last()
    ctx.write("platform_descriptions", reported.reset_index())

    spends = [present_spend(rows, _last_day(ctx)) for _, rows in recent.groupby("platform")]
    spend = pd.concat([pd.Series(dtype=float), *spends]).groupby(level=0).sum()
    reported["spend"] = spend.reindex(reported.index, fill_value=0.0)
    if covariate_column("platform") not in reported:
        reported[covariate_column("platform")] = reported["platform"]
    described = listed.drop(columns="spend", errors="ignore").combine_first(reported)
    return described.sort_index()
