"""The campaigns of `[platform]`, and what is claimed for them.

The outputs `platform_descriptions` and `claim_pool` carry both to the next round.
"""

import pandas as pd

from liftloop.methods.platforms.claims import add_reports, read_claims
from liftloop.methods.platforms.days import day_numbers
from liftloop.schemas.columns import covariate_column, covariate_columns
from liftloop.schemas.rounds import week_number
from liftloop.tasks.effects.fusion_inputs import update_campaign_list
from liftloop.tasks.engine.stage import StageContext


def update_claims(ctx: StageContext, reports: pd.DataFrame | None) -> pd.DataFrame | None:
    """Adds the round's reports, and gives `read_claims` of them all. None if nothing was spent."""
    pool = add_reports(ctx.previous("claim_pool"), reports, week_number(ctx.round_id), ctx.recency)
    if pool is None:
        return None
    ctx.write("claim_pool", pool)
    claims = read_claims(pool, ctx.recency)
    return claims if len(claims) else None


def describe_campaigns(ctx: StageContext, reports: pd.DataFrame | None) -> pd.DataFrame:
    """By campaign id, its `platform`, its present weekly `spend`, and its attributes.

    A campaign that its platform's latest report leaves out spends nothing. `[campaigns]` adds its
    settings, and its attributes overrule those of the reports.
    """
    listed = update_campaign_list(ctx)
    frames = [ctx.previous("platform_descriptions")]
    if reports is not None:
        frames.append(_latest(reports).assign(week=week_number(ctx.round_id)))
    if all(frame is None for frame in frames):
        return listed.assign(platform=None)
    reported = pd.concat(frames).groupby("campaign_id").last()
    ctx.write("platform_descriptions", reported.reset_index())

    is_current = reported["week"] == reported.groupby("platform")["week"].transform("max")
    reported["spend"] = reported["spend"].where(is_current, 0.0).clip(lower=0)
    if covariate_column("platform") not in reported:
        reported[covariate_column("platform")] = reported["platform"]
    described = listed.drop(columns="spend", errors="ignore").combine_first(reported)
    return described.drop(columns="week").sort_index()


def _latest(reports: pd.DataFrame) -> pd.DataFrame:
    """Each campaign's last description in one round's reports, and its spend per week of them."""
    days = pd.DataFrame(
        {"first": day_numbers(reports["first_day"]), "last": day_numbers(reports["last_day"])},
        reports.index,
    ).groupby(reports["platform"])
    weeks = (days["last"].transform("max") - days["first"].transform("min") + 1) / 7
    rows = reports.assign(spend=reports["spend"] / weeks.clip(lower=1)).sort_values("last_day")
    by_campaign = rows.groupby("campaign_id")
    latest = by_campaign[["platform", *covariate_columns(rows.columns)]].last()
    return latest.assign(spend=by_campaign["spend"].sum()).reset_index()
