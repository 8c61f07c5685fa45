"""A finished round's campaigns and experiments, as a market in which to replay strategies."""

from collections.abc import Callable
from typing import NamedTuple

import pandas as pd

from liftloop.errors import ConfigError
from liftloop.methods.decisions import HoldoutTerms, Market
from liftloop.methods.fusion import fuse
from liftloop.methods.intervals import Z95
from liftloop.methods.selection.constraints import Constraints
from liftloop.schemas.config import Config
from liftloop.schemas.manifest import Manifest
from liftloop.tasks.planning.money import fees_of, holdout_terms, weekly_count
from liftloop.tasks.shared.evidence import stored_evidence, stored_output
from liftloop.warehouse.store import Store


class StoredMarket(NamedTuple):
    """The arguments of `compare_by_profit` that a project settles."""

    market: Callable[[int], Market]
    terms: HoldoutTerms
    constraints: Constraints
    experiments: int


def stored_market(store: Store, run: Manifest, config: Config) -> StoredMarket:
    """Replays a run's experiments under the costs and constraints that `config` has now."""
    decisions = stored_output(store, run, "decisions")
    inputs = stored_output(store, run, "fusion_inputs")
    if decisions is None or inputs is None or config.decisions is None:
        raise ConfigError(
            f"Round {run.round_id} has no decisions, so its campaigns have no profits to compare. "
            "Add [decisions] and each campaign's spend, and run the round again."
        )
    evidence = stored_evidence(store, run)
    ids = evidence.campaigns
    described = inputs.set_index("campaign_id").reindex(ids)
    decided = decisions.set_index("campaign_id").reindex(ids)
    # A profit's interval is its effect's in money, whatever the reach and the margin behind it.
    money_per_effect = (decided["ci_high"] - decided["ci_low"]) / (2 * Z95 * fuse(evidence).se)
    campaigns = pd.DataFrame(
        {
            "spend": decided["spend"],
            "exposed": money_per_effect,
            "audience": weekly_count(described, "units"),
        }
    ).reset_index(names="campaign_id")

    plan = config.plan
    ineligible = ids[described["eligible"].eq(False).fillna(False)] if "eligible" in inputs else []
    barred = {*ineligible, *ids.intersection(plan.never_test)}
    constraints = Constraints(
        budget=plan.budget,
        costs=fees_of(inputs),
        must_test=[name for name in plan.must_test if name in ids and name not in barred],
        never_test=barred,
    )
    return StoredMarket(
        market=Market.replay(evidence, campaigns, better=config.project.better),
        terms=holdout_terms(config, inputs),
        constraints=constraints,
        experiments=int(evidence.paired.sum()),
    )
