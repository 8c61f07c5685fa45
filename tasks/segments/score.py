"""Score the audience with each campaign's recommended rule, a batch at a time."""

import json
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from liftloop.errors import ParameterError
from liftloop.methods.seeds import hash_ids
from liftloop.methods.targeting.budget import Queue
from liftloop.methods.targeting.policy import Policy, score_batch
from liftloop.schemas import catalog
from liftloop.schemas.config.targeting import Targeting
from liftloop.schemas.manifest import Artifact
from liftloop.schemas.rounds import monday_of, shift_round
from liftloop.tasks.engine.stage import StageContext, needs, stage
from liftloop.tasks.segments.samples import MISMATCH, as_text, covariates_of
from liftloop.warehouse.contracts import conform
from liftloop.warehouse.store import Store

Check = tuple[str, str, bool, str]


@dataclass(frozen=True)
class _Audience:
    store: Store
    round_id: str
    section: Targeting
    parts: list[Artifact]


@dataclass(frozen=True)
class _Campaign:
    name: str
    model: str
    seed: int
    tested: pd.Series


@stage(
    "score",
    version=1,
    skip=needs("targeting", "experiments", "audience"),
    frozen=True,
    only_when_issuing=True,
)
def score(ctx: StageContext) -> None:
    """Writes `targeting` for every campaign that has a rule and has not ended."""
    section, parts = ctx.config.targeting, ctx.parts("audience_rows")
    assert section is not None
    rules = ctx.read("targeting_rules", ["campaign_id", "rule", "status"])
    models = ctx.read("targeting_models", ["campaign_id", "model"])
    statuses = (
        {}
        if rules is None
        else dict(rules.loc[rules["rule"] == "recommended", ["campaign_id", "status"]].values)
    )
    stored = {} if models is None else dict(models.values)
    assigned, ended = ctx.read("assignments", ["campaign_id", "unit_id"]), _ended(ctx)
    tested = {} if assigned is None else dict(iter(assigned.groupby("campaign_id")["unit_id"]))

    campaigns: list[_Campaign] = []
    checks: list[Check] = []
    for name in sorted({*statuses, *(section.campaigns or ())} - ended):
        if name not in stored or statuses[name] == MISMATCH:
            reason = statuses.get(name, "[targeting] campaigns names it, but it has no test rows")
            checks.append((name, "audience_scored", False, f"no rule to apply: {reason}"))
        else:
            campaigns.append(
                _Campaign(
                    name, stored[name], ctx.seed(name), tested.get(name, pd.Series(dtype="str"))
                )
            )
    audience = _Audience(ctx.store, ctx.round_id, section, parts)
    for written, found in ctx.map(partial(_score_campaign, audience), campaigns if parts else []):
        ctx.write_parts("targeting", written)
        checks += found
    if checks:
        ctx.write(
            "checks", pd.DataFrame(checks, columns=["campaign_id", "name", "passed", "detail"])
        )


def _ended(ctx: StageContext) -> set[str]:
    """The campaigns that are over before the week in which this round's targeting is used."""
    rows = ctx.read("campaign_rows")
    if rows is None or "end" not in rows:
        return set()
    return set(
        rows["campaign_id"][
            pd.to_datetime(rows["end"]) < pd.Timestamp(monday_of(shift_round(ctx.round_id, 1)))
        ]
    )


def _score_campaign(audience: _Audience, campaign: _Campaign) -> tuple[list[Artifact], list[Check]]:
    """Under a limit a first pass finds where the queue of units closes, and the second writes."""
    section, policy = audience.section, Policy.from_dict(data := json.loads(campaign.model))
    categorical = {term["name"] for term in data["form"]["basis"]["terms"] if "levels" in term}
    contacts = (
        None
        if section.max_share is None
        else section.max_share * sum(part.rows for part in audience.parts)
    )
    queue, limited = (
        Queue(section.budget, contacts),
        section.budget is not None or contacts is not None,
    )

    def batch(part: Artifact) -> tuple[pd.DataFrame, tuple[np.ndarray, np.ndarray, np.ndarray]]:
        rows = audience.store.get(part).to_pandas()
        covariates = covariates_of(rows)
        covariates = covariates.assign(
            **{name: as_text(covariates[name]) for name in categorical & set(covariates)}
        )
        cost = (
            rows["cost"].to_numpy() if "cost" in rows else np.full(len(rows), section.contact_cost)
        )
        scored = score_batch(policy, covariates, cost, policy.rule).assign(unit_id=rows["unit_id"])
        return scored, (
            scored["expected_gain"].to_numpy(),
            cost,
            hash_ids(rows["unit_id"], campaign.seed),
        )

    written, in_test = [], 0
    try:
        for part in audience.parts if limited else ():
            scored, place = batch(part)
            queue.offer(*(values[scored["treat"].to_numpy()] for values in place))
        for part in audience.parts:
            scored, place = batch(part)
            scored["treat"] &= queue.admits(*place)
            scored = scored.assign(
                campaign_id=campaign.name, in_test=scored["unit_id"].isin(campaign.tested)
            )
            in_test += int(scored["in_test"].sum())
            written.append(
                audience.store.put(
                    conform(scored, catalog.tables()["targeting"], audience.round_id)
                )
            )
    except ParameterError as error:
        return [], [
            (campaign.name, "audience_scored", False, f"[audience] does not fit the rule: {error}")
        ]
    detail = (
        f"{in_test:,} scored units are in this campaign's next test: follow assignments for them"
    )
    return written, [(campaign.name, "targeting_clear_of_tests", False, detail)] if in_test else []
