"""Scores the audience with each campaign's recommended rule, a part at a time."""

import json
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from liftloop.errors import ParameterError
from liftloop.methods.arrays import Flags, Floats, Hashes
from liftloop.methods.seeds import hash_ids
from liftloop.methods.targeting.budget import Queue
from liftloop.methods.targeting.policy import Policy, categorical_covariates, score_batch
from liftloop.schemas import catalog
from liftloop.schemas.checks import Check
from liftloop.schemas.columns import covariates_of
from liftloop.schemas.config.targeting import Targeting
from liftloop.schemas.manifest import Artifact
from liftloop.schemas.statuses import Status
from liftloop.tasks.engine.stage import StageContext, stage
from liftloop.tasks.segments.samples import with_text
from liftloop.tasks.shared.running import running_assignments, running_campaigns
from liftloop.tasks.shared.unit_rows import needs_units
from liftloop.warehouse.contracts import conform
from liftloop.warehouse.store import Store


@dataclass(frozen=True)
class _ScoringJob:
    """What a worker needs to score the audience, whatever the campaign."""

    store: Store
    round_id: str
    section: Targeting
    audience_parts: list[Artifact]


@dataclass(frozen=True)
class _Campaign:
    campaign_id: str
    policy_json: str
    seed: int  # draws the lots that settle ties under a limit
    test_arms: pd.Series  # by the id of each unit in its tests, whether the unit is treated


class _ScoredPart(NamedTuple):
    """A part of the audience as the rule scores it, with what places its units in the queue."""

    rows: pd.DataFrame
    in_test: Flags
    gain: Floats  # infinite for a test's units, which go first
    cost: Floats
    lots: Hashes


class _ScoredCampaign(NamedTuple):
    parts: list[Artifact]
    checks: list[Check]


@stage(
    "score",
    version=3,
    skip=needs_units("targeting", "experiments", "audience"),
    frozen=True,
    only_when_issuing=True,
)
def score(ctx: StageContext) -> None:
    """Writes `targeting` for every campaign that has a rule and has not ended."""
    section = ctx.config.targeting
    assert section is not None
    audience_parts = ctx.parts("audience_rows")
    statuses = _recommendation_statuses(ctx)
    policies = _stored_policies(ctx)
    test_arms = _test_arms(ctx)
    tested_elsewhere = _campaigns_under_test(ctx) - test_arms.keys()
    wanted = {*statuses, *(section.campaigns or ())} - _ended_campaigns(ctx)

    campaigns = []
    checks = []
    for name in sorted(wanted):
        if name not in policies or statuses[name] == "sample_ratio_mismatch":
            reason = statuses.get(name, "[targeting] campaigns names it, but it has no test rows")
            detail = f"no rule to apply: {reason}"
            checks.append(Check(name, "audience_scored", passed=False, detail=detail))
            continue
        campaign = _Campaign(
            campaign_id=name,
            policy_json=policies[name],
            seed=ctx.seed(name),
            test_arms=test_arms.get(name, pd.Series(dtype=bool)),
        )
        campaigns.append(campaign)
        if name in tested_elsewhere:
            detail = "it is tested next week, but its arms were not drawn here: spare its holdout"
            checks.append(Check(name, "targeting_clear_of_tests", passed=False, detail=detail))

    if audience_parts:
        job = _ScoringJob(
            store=ctx.store, round_id=ctx.round_id, section=section, audience_parts=audience_parts
        )
        for scored in ctx.map(partial(_score_campaign, job), campaigns):
            ctx.write_parts("targeting", scored.parts)
            checks.extend(scored.checks)
    ctx.write_checks(checks)


def _recommendation_statuses(ctx: StageContext) -> dict[str, Status]:
    """The status of each fitted campaign's recommendation."""
    rules = ctx.read("targeting_rules", ["campaign_id", "rule", "status"])
    if rules is None:
        return {}
    recommended = rules[rules["rule"] == "recommended"]
    return dict(zip(recommended["campaign_id"], recommended["status"], strict=True))


def _stored_policies(ctx: StageContext) -> dict[str, str]:
    """The policy of each campaign that has one, as JSON."""
    models = ctx.read("targeting_models", ["campaign_id", "model"])
    if models is None:
        return {}
    return dict(zip(models["campaign_id"], models["model"], strict=True))


def _test_arms(ctx: StageContext) -> dict[str, pd.Series]:
    """By campaign and unit id, the arms that bind next week: those of new and of running tests."""
    parts = [*running_assignments(ctx), *ctx.parts("assignments")]
    if not parts:
        return {}
    columns = ["campaign_id", "unit_id", "treated"]
    assignments = pd.concat(ctx.store.get(part, columns).to_pandas() for part in parts)
    # A unit that any test of the campaign holds out is held out.
    return {
        name: rows.groupby("unit_id")["treated"].all()
        for name, rows in assignments.groupby("campaign_id")
    }


def _campaigns_under_test(ctx: StageContext) -> set[str]:
    """The campaigns with a test next week, whoever draws its arms."""
    plans = ctx.read("plans", ["campaign_id"])
    return running_campaigns(ctx) | set(() if plans is None else plans["campaign_id"])


def _ended_campaigns(ctx: StageContext) -> set[str]:
    """The campaigns that are over before the week in which this round's targeting is used."""
    campaigns = ctx.read("campaign_rows")
    if campaigns is None or "end" not in campaigns:
        return set()
    next_week = pd.Timestamp(ctx.config.project.first_day(ctx.round_id, weeks_later=1))
    has_ended = pd.to_datetime(campaigns["end"]) < next_week
    return set(campaigns.loc[has_ended, "campaign_id"])


def _score_campaign(job: _ScoringJob, campaign: _Campaign) -> _ScoredCampaign:
    """Scores the whole audience for one campaign, and stores its parts of `targeting`."""
    name = campaign.campaign_id
    policy = Policy.from_dict(json.loads(campaign.policy_json))
    contract = catalog.tables()["targeting"]
    written = []
    in_test = 0
    turned_away = 0  # by the limits, of the test's treated units
    try:
        queue = _fill_queue(job, policy, campaign)
        for part in job.audience_parts:
            scored = _score_part(job, part, policy, campaign)
            treat = scored.rows["treat"]
            admitted = queue.admits(scored.gain, scored.cost, scored.lots)
            rows = scored.rows.assign(
                treat=treat & (admitted | scored.in_test), campaign_id=name, in_test=scored.in_test
            )
            turned_away += int((treat & scored.in_test & ~admitted).sum())
            in_test += int(scored.in_test.sum())
            written.append(job.store.put(conform(rows, contract, job.round_id)))
    except ParameterError as error:
        detail = f"[audience] does not fit the rule: {error}"
        refusal = Check(name, "audience_scored", passed=False, detail=detail)
        return _ScoredCampaign(parts=[], checks=[refusal])

    checks = []
    if in_test:
        detail = f"{in_test:,} units are in this campaign's test, and `treat` gives their arms"
        checks.append(Check(name, "targeting_clear_of_tests", passed=True, detail=detail))
    if turned_away:
        detail = f"its test alone treats {turned_away:,} units more than the limits allow"
        checks.append(Check(name, "targeting_within_limits", passed=False, detail=detail))
    return _ScoredCampaign(parts=written, checks=checks)


def _fill_queue(job: _ScoringJob, policy: Policy, campaign: _Campaign) -> Queue:
    """Finds where the queue of units closes. Under a limit that takes a pass over the audience.

    A test's treated units go first, so the rule gets what they leave of the limits.
    """
    budget = job.section.budget
    contacts = None
    if job.section.max_share is not None:
        contacts = job.section.max_share * sum(part.rows for part in job.audience_parts)
    queue = Queue(budget, contacts)
    if budget is None and contacts is None:
        return queue
    for part in job.audience_parts:
        scored = _score_part(job, part, policy, campaign)
        treat = scored.rows["treat"].to_numpy()
        queue.offer(scored.gain[treat], scored.cost[treat], scored.lots[treat])
    return queue


def _score_part(
    job: _ScoringJob, part: Artifact, policy: Policy, campaign: _Campaign
) -> _ScoredPart:
    """Applies the rule to one part of the audience, before any limit. A test's arms override it."""
    audience = job.store.get(part).to_pandas()
    covariates = with_text(covariates_of(audience), categorical_covariates(policy))
    if "cost" in audience:
        cost = audience["cost"].to_numpy()
    else:
        cost = np.full(len(audience), job.section.contact_cost)
    rows = score_batch(policy, covariates, cost, policy.rule).assign(unit_id=audience["unit_id"])
    arm = rows["unit_id"].map(campaign.test_arms)
    in_test = arm.notna().to_numpy()
    return _ScoredPart(
        rows=rows.assign(treat=np.where(in_test, arm.eq(True), rows["treat"])),
        in_test=in_test,
        gain=np.where(in_test, np.inf, rows["expected_gain"]),
        cost=cost,
        lots=hash_ids(audience["unit_id"], campaign.seed),
    )
