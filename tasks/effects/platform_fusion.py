"""The work of the stage `fuse` where there is a `[platform]`. Effects are returns on spend."""

import numpy as np
import pandas as pd

from liftloop.methods.platforms.claims import claim_variance
from liftloop.methods.platforms.comparison import (
    Compared,
    compare_studies,
    set_repeats_aside,
    staleness_at,
)
from liftloop.methods.platforms.corrected import Corrected, correct_claims, cost_per_conversion
from liftloop.schemas.checks import Check
from liftloop.schemas.columns import covariate_columns, covariate_name
from liftloop.schemas.rounds import week_number
from liftloop.tasks.effects import own_tests
from liftloop.tasks.effects.platform_campaigns import (
    describe_campaigns,
    update_claims,
    update_recent_reports,
    usual_spend,
)
from liftloop.tasks.effects.platform_portfolio import write_platform_portfolio
from liftloop.tasks.effects.study_days import update_study_days
from liftloop.tasks.effects.study_list import Subjects, update_studies
from liftloop.tasks.effects.study_results import (
    own_studies,
    publish_returns,
    publish_studies,
    write_inputs,
)
from liftloop.tasks.effects.trust_checks import trust_checks
from liftloop.tasks.engine.stage import StageContext

_NUMBERS = ["estimate", "ci_low", "ci_high"]
_SHRINKAGE_COLUMNS = ("shrinkage_basis", "shrinkage_lambda", "shrinkage_risk")


def fuse_platform(ctx: StageContext) -> None:
    """Corrects the platforms' claims by the studies, and publishes what follows from them."""
    reports = ctx.read("platform_rows")
    if reports is not None and reports.empty:
        reports = None
    recent = update_recent_reports(ctx, reports)
    described = describe_campaigns(ctx, reports, recent)
    claims = update_claims(ctx, reports, recent)
    vendors = update_studies(ctx)
    spells = own_tests.update_spells(ctx)
    days = update_study_days(ctx, pd.concat([vendors, spells]), described, reports)
    if claims is None:
        return
    compared = _compare(ctx, vendors, spells, days, described, claims)

    studies = compared.studies
    on_trust = (studies["status"] == "unknown_spend") & ~(studies["status"] == "ok").any()
    compared = compared._replace(
        studies=studies.assign(status=studies["status"].mask(on_trust, "ok"))
    )
    attributes = described.loc[claims.index, covariate_columns(described.columns)]
    corrected = correct_claims(claims, attributes, compared, own_tests.correlations(ctx))
    returns = corrected.returns()
    returns["status"] = "unknown_spend" if on_trust.any() else _statuses(returns, studies)

    described["usual_spend"] = usual_spend(claims, described["platform"], recent)
    write_inputs(ctx, described, _claimed(ctx, claims, described), own_studies(compared.studies))
    effects = returns.reindex(described.index).fillna({"status": "no_evidence"})
    ctx.publish("effects", effects.assign(campaign_id=effects.index, method="fused"))
    loadings = pd.DataFrame(corrected.loadings(), claims.index).add_prefix("loading.")
    ctx.write("fused_returns", returns[["estimate", "se"]].join(loadings).reset_index())
    totals = returns[_NUMBERS].mul(claims["spend"], axis=0).assign(status=returns["status"])
    measures = {
        "incremental_total": totals,
        "return_on_ad_spend": returns,
        "incrementality_factor": corrected.incrementality().assign(status=returns["status"]),
        "cost_per_incremental_conversion": cost_per_conversion(returns, claims["value"]),
    }
    publish_returns(ctx, measures)
    write_platform_portfolio(ctx, corrected, attributes, totals)
    _write_trust(ctx, corrected)


def _compare(
    ctx: StageContext,
    vendors: pd.DataFrame,
    spells: pd.DataFrame,
    days: pd.DataFrame,
    described: pd.DataFrame,
    claims: pd.DataFrame,
) -> Compared:
    """Publishes and returns all studies beside their claims, with the `campaign_id` of each."""
    tests, test_days = own_tests.as_studies(ctx, spells, days)
    days = pd.concat([days[days["study"].isin(vendors.index)], test_days], ignore_index=True)
    studies, members = compare_studies(pd.concat([vendors, tests]), days, claims)

    campaigns = days.groupby("study")["campaign_id"].agg(["size", "first"]).reindex(studies.index)
    subjects = Subjects(described)
    for study in studies.index[campaigns["size"].isna()]:
        detail = subjects.why_unknown(studies["subject"][study])
        studies.loc[study, ["status", "detail"]] = ["unknown_subject", detail]
    studies = set_repeats_aside(own_tests.judge_tests(ctx, studies), members)
    if ctx.config.fusion.tested_share is None:
        studies.loc[
            studies["readout"].notna() & (studies["status"] == "ok"), ["status", "detail"]
        ] = [
            "unknown_spend",
            "nothing says how much of the campaign's spend went to its treated units. Set [fusion] "
            "tested_share, to 1 if the campaign reached nobody else",
        ]
    studies = studies.assign(
        campaign_id=campaigns["first"].where(campaigns["size"] == 1),
        campaigns=campaigns["size"].fillna(0).astype(int),
        staleness=staleness_at(week_number(ctx.round_id) - studies["week"], ctx.recency),
    )
    publish_studies(ctx, studies, days)
    return Compared(studies=studies, members=members)


def _statuses(returns: pd.DataFrame, studies: pd.DataFrame) -> pd.Series:
    """A campaign whose own studies could all not be used shows why, unless no study could be."""
    status = returns["status"]
    counted = studies[studies["status"] != "repeated_study"]
    by_campaign = counted["status"].groupby(counted["campaign_id"])
    problem = by_campaign.last()[~by_campaign.agg(lambda own: (own == "ok").any()).astype(bool)]
    return problem.reindex(status.index).where(status != "uncorrected").fillna(status)


def _claimed(ctx: StageContext, claims: pd.DataFrame, described: pd.DataFrame) -> pd.DataFrame:
    """The side `observational`. Its `rounds` are the weeks of present spend that it adds up to."""
    weekly = described["spend"].reindex(claims.index)
    is_running = weekly > 0
    return pd.DataFrame(
        {
            "estimate": claims["claimed"],
            "variance": claim_variance(claims),
            "rounds": (claims["spend"] / weekly).where(is_running, 1.0),
            # Planning takes a campaign that was last seen long ago to have ended.
            "week": np.where(is_running, week_number(ctx.round_id), 0),
            "elsewhere": 0.0,
            "status": "ok",
        }
    )


def _write_trust(ctx: StageContext, corrected: Corrected) -> None:
    trust = corrected.trust()
    own_sd = corrected.expected.mean * np.sqrt(corrected.factors.own_variance)
    summary = trust.to_pandas().assign(
        **dict.fromkeys(_SHRINKAGE_COLUMNS),
        unexplained_bias=np.median(own_sd) if trust.tests else np.nan,
    )
    ctx.write("fusion", summary)
    ctx.write("trust", trust.held_out)

    checks = trust_checks(trust, "the platforms' claims")
    if not trust.tests:
        detail = (
            "no study could be used yet, so every number is the platform's own. Run the first "
            "study of the plan (`liftloop show plans`), and add its result to [estimates]"
        )
        checks.append(Check(None, "has_study", passed=False, detail=detail))
    for campaign, column in corrected.unstudied.dropna().items():
        detail = f"its {covariate_name(column)} is unlike any studied campaign's"
        checks.append(Check(campaign, "within_tested_range", passed=False, detail=detail))
    ctx.write_checks(checks)
