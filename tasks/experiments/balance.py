"""The `balance` stage: whether the arms of each of the round's tests look randomised."""

from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import pandas as pd

from liftloop.methods.balance import counted_sample_ratio, covariate_balance, sample_ratio
from liftloop.schemas.checks import Check
from liftloop.schemas.columns import PAST_COVARIATES, covariate_columns, covariates_of
from liftloop.schemas.config.built import BuiltExperiments
from liftloop.schemas.manifest import Artifact
from liftloop.schemas.rounds import weeks_between
from liftloop.tasks.engine.stage import StageContext, needs, stage
from liftloop.tasks.experiments.balance_buyers import WithoutZeros, missing_non_buyers
from liftloop.tasks.experiments.balance_weeks import (
    changed_shares,
    dated_by_purchase,
    non_buyers_once,
)
from liftloop.tasks.shared.faults import Fault, write_faults
from liftloop.warehouse.store import Store

# A status stays with a campaign for good, so it takes far more evidence than a failed check does.
_NOT_RANDOM_P = 1e-6
_PAST_DIFFERS_P = 1e-4  # less is needed where no method would be right


class _UnbalancedRound(NamedTuple):
    """A row of `unbalanced_rounds`. The fields' names are those of the stored columns."""

    campaign_id: str
    round: str


@dataclass
class _PartFindings:
    """The checks of one part's campaigns, and the campaigns whose arms differ beyond doubt."""

    ratio_checks: list[Check] = field(default_factory=list)
    covariate_checks: list[Check] = field(default_factory=list)
    unbalanced: list[str] = field(default_factory=list)
    unlike_pasts: list[Fault] = field(default_factory=list)
    buyer_counts: list[pd.DataFrame] = field(default_factory=list)
    without_zeros: list[WithoutZeros] = field(default_factory=list)


@stage("balance", version=4, skip=needs("experiments"))
def balance(ctx: StageContext) -> None:
    """Publishes the checks, and keeps in `unbalanced_rounds` those that failed beyond doubt."""
    stored = ctx.parts("experiment_rows") + ctx.parts("counted_rows")
    parts = list(ctx.map(partial(_check_part, ctx.store), stored))
    ctx.write_checks(check for part in parts for check in part.ratio_checks)
    ctx.write_checks(check for part in parts for check in part.covariate_checks)
    faults = missing_non_buyers(ctx, [test for part in parts for test in part.without_zeros])
    section = ctx.config.experiments
    if section and section.sizes:
        faults += changed_shares(ctx)
    elif isinstance(section, BuiltExperiments):
        faults += [fault for part in parts for fault in part.unlike_pasts]
    elif section and section.repeated_rows:
        faults += non_buyers_once(ctx)
    elif section and section.date:
        faults += dated_by_purchase(ctx, [counts for part in parts for counts in part.buyer_counts])
    write_faults(ctx, "arm_faults", faults)

    rounds = [
        _UnbalancedRound(campaign_id=campaign, round=ctx.round_id)
        for part in parts
        for campaign in part.unbalanced
    ]
    rounds += _earlier_rounds_in_window(ctx)
    if rounds:
        ctx.write("unbalanced_rounds", pd.DataFrame(rounds))


def _earlier_rounds_in_window(ctx: StageContext) -> list[_UnbalancedRound]:
    earlier = ctx.previous("unbalanced_rounds")
    if earlier is None:
        return []
    return [
        _UnbalancedRound(campaign_id=row.campaign_id, round=row.round)
        for row in earlier.itertuples(index=False)
        if ctx.recency.keeps(weeks_between(row.round, ctx.round_id))
    ]


def _check_part(store: Store, part: Artifact) -> _PartFindings:
    findings = _PartFindings()
    frame = store.get(part).to_pandas()
    if "count" not in frame and "probability" not in frame:
        arms = frame[["campaign_id", "treated"]].assign(bought=frame["outcome"] != 0)
        findings.buyer_counts.append(arms.value_counts(sort=False).reset_index(name="units"))
    has_covariates = bool(covariate_columns(frame.columns))
    for campaign, rows in frame.groupby("campaign_id", sort=False):
        treated = rows["treated"]
        cluster = rows.get("cluster")
        chance = _planned_chances(rows)
        if chance is not None:
            if "count" in rows:
                ratio = counted_sample_ratio(treated, chance.to_numpy(), rows["count"].to_numpy())
            else:
                ratio = sample_ratio(treated, chance, cluster=cluster)
            findings.ratio_checks.append(
                Check(campaign, "sample_ratio", passed=ratio.passed, detail=ratio.detail)
            )
        if "count" not in rows and (rows["outcome"] != 0).all():
            findings.without_zeros.append(WithoutZeros.of(campaign, rows["outcome"]))
        has_both_arms = treated.nunique() == 2
        if has_covariates and has_both_arms:
            found = covariate_balance(
                covariates_of(rows),
                treated,
                stratum=rows.get("stratum"),
                probability=chance,
                cluster=cluster,
            )
            findings.covariate_checks.append(
                Check(campaign, "covariate_balance", passed=found.passed, detail=found.detail)
            )
            if found.p_value < _NOT_RANDOM_P:
                findings.unbalanced.append(campaign)
            if (
                found.p_value < _PAST_DIFFERS_P
                and found.differences.abs().idxmax() in PAST_COVARIATES
            ):
                findings.unlike_pasts.append(
                    Fault(campaign, "past_differs", "past_is_alike", found.detail)
                )
    return findings


def _planned_chances(rows: pd.DataFrame) -> pd.Series | None:
    """A campaign's chances of treatment, if every row has one.

    When the source gives none, only the tests that liftloop assigned have them.
    """
    chance = rows.get("probability")
    if chance is None or chance.isna().any():
        return None
    return chance
