"""Learn, value and recommend a targeting rule for each tested campaign."""

import json
from functools import partial

import numpy as np
import pandas as pd

from liftloop.methods.targeting import estimate_strata, fit_targeting
from liftloop.schemas.config.targeting import Targeting
from liftloop.tasks.engine.stage import StageContext, needs, stage
from liftloop.tasks.segments.samples import (
    Refit,
    Tables,
    predictions_of,
    refit_campaigns,
    trial_arguments,
)

TABLES = (
    "targeting_rules",
    "targeting_models",
    "uplift_curve",
    "buyer_strata",
    "buyer_strata_sweep",
)


@stage("targeting", version=1, skip=needs("targeting", "experiments"))
def targeting(ctx: StageContext) -> None:
    """Refits the campaigns with new rows, and carries the others' rules forward."""
    section = ctx.config.targeting
    assert section is not None
    settings = section.model_dump(exclude={"budget", "campaigns"})
    fit = partial(_fit, section)
    refit_campaigns(
        ctx,
        Refit("targeting", TABLES, fit, _failure, settings, section.max_rows, section.campaigns),
    )


def _fit(section: Targeting, sample: pd.DataFrame, seed: int) -> Tables:
    shared = {
        **trial_arguments(sample),
        **section.model_dump(include={"separable", "separable_effect", "method", "outcome_model"}),
        "seed": seed,
    }
    if "purchase" in sample:
        shared["purchase"] = (
            sample["purchase"].astype(np.float64).fillna((sample["outcome"] > 0).astype(np.float64))
        )
    odds, *sweep = (
        np.inf if value == "monotone" else value
        for value in (section.log_odds_ratio, *section.sweep)
    )
    result = fit_targeting(
        **shared,
        cost=sample["cost"].fillna(section.contact_cost)
        if "cost" in sample
        else section.contact_cost,
        rule=section.rule,
        max_share=section.max_share,
        log_odds_ratio=float(odds),
        predictions=predictions_of(sample),
    )
    tables = {"targeting_rules": result.rules, "uplift_curve": result.curve}
    if result.policy is not None:
        model = {
            "rule": result.policy.rule,
            "model": json.dumps(result.policy.to_dict()),
            "status": result.status,
        }
        tables["targeting_models"] = pd.DataFrame([model])
    for name, values in (("buyer_strata", [odds]), ("buyer_strata_sweep", sweep)):
        if values:
            table = estimate_strata(
                **shared, log_odds_ratio=[float(v) for v in values], draws=section.draws
            ).table
            tables[name] = table.replace({"log_odds_ratio": {np.inf: np.nan}})
    return tables


def _failure(status: str) -> Tables:
    return {
        "targeting_rules": pd.DataFrame(
            {"rule": ["recommended"], "chosen": False, "status": status}
        )
    }
