"""Learns, values and recommends a targeting rule for each tested campaign."""

import json
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from liftloop.methods.arguments import Better
from liftloop.methods.targeting import estimate_strata, fit_targeting
from liftloop.methods.targeting.shares import MONOTONE
from liftloop.schemas.config.targeting import LogOddsRatio, Targeting
from liftloop.schemas.statuses import Status
from liftloop.tasks.engine.stage import StageContext, stage
from liftloop.tasks.segments.refit import Refit, Tables, refit_campaigns
from liftloop.tasks.segments.samples import predictions_of, trial_arguments
from liftloop.tasks.shared.unit_rows import needs_units

TABLES = (
    "targeting_rules",
    "targeting_models",
    "uplift_curve",
    "buyer_strata",
    "buyer_strata_sweep",
)


@stage("targeting", version=2, skip=needs_units("targeting"))
def targeting(ctx: StageContext) -> None:
    """Refits the campaigns with new rows, and carries the others' rules forward."""
    section = ctx.config.targeting
    assert section is not None
    better = ctx.config.project.better
    settings = section.model_dump(exclude={"budget", "campaigns"})  # these two shape no fit
    if better == "lower":  # the default stays out, so that stored fits keep their digest
        settings["better"] = better
    refit = Refit(
        name="targeting",
        tables=TABLES,
        fit=partial(_fit, section, better),
        failure=_failure,
        settings=settings,
        max_rows=section.max_rows,
        campaigns=section.campaigns,
    )
    refit_campaigns(ctx, refit)


def _fit(section: Targeting, better: Better, sample: pd.DataFrame, seed: int) -> Tables:
    arguments = _shared_arguments(section, sample, seed)
    cost = sample["cost"].fillna(section.contact_cost) if "cost" in sample else section.contact_cost
    result = fit_targeting(
        **arguments,
        cost=cost,
        rule=section.rule,
        max_share=section.max_share,
        log_odds_ratio=_as_number(section.log_odds_ratio),
        predictions=predictions_of(sample),
        better=better,
    )
    tables = {"targeting_rules": result.rules, "uplift_curve": result.curve}
    if result.policy is not None:
        model = {
            "rule": result.policy.rule,
            "model": json.dumps(result.policy.to_dict()),
            "status": result.status,
        }
        tables["targeting_models"] = pd.DataFrame([model])
    tables["buyer_strata"] = _strata(arguments, [section.log_odds_ratio], section.draws)
    if section.sweep:
        tables["buyer_strata_sweep"] = _strata(arguments, section.sweep, section.draws)
    return tables


def _shared_arguments(section: Targeting, sample: pd.DataFrame, seed: int) -> dict[str, Any]:
    """The arguments that `fit_targeting` and `estimate_strata` have in common."""
    purchase = None
    if "purchase" in sample:
        has_outcome = (sample["outcome"] > 0).astype(np.float64)
        purchase = sample["purchase"].astype(np.float64).fillna(has_outcome)
    return {
        **trial_arguments(sample),
        "purchase": purchase,
        "separable": section.separable,
        "separable_effect": section.separable_effect,
        "method": section.method,
        "outcome_model": section.outcome_model,
        "seed": seed,
    }


def _strata(
    arguments: dict[str, Any], log_odds_ratios: list[LogOddsRatio], draws: int
) -> pd.DataFrame:
    """The strata at each log odds ratio. That of monotonicity is published as null."""
    numbers = [_as_number(value) for value in log_odds_ratios]
    strata = estimate_strata(**arguments, log_odds_ratio=numbers, draws=draws)
    return strata.table.replace({"log_odds_ratio": {MONOTONE: np.nan}})


def _as_number(log_odds_ratio: LogOddsRatio) -> float:
    return MONOTONE if log_odds_ratio == "monotone" else float(log_odds_ratio)


def _failure(status: Status) -> Tables:
    rules = pd.DataFrame({"rule": ["recommended"], "chosen": False, "status": status})
    return {"targeting_rules": rules}
