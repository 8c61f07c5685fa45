"""Estimate how each tested campaign's effect varies with the predicted response."""

from functools import partial

import pandas as pd

from liftloop.methods.heterogeneity import estimate_heterogeneity
from liftloop.methods.heterogeneity.groups import STRATA
from liftloop.schemas.config import Config
from liftloop.schemas.config.heterogeneity import Heterogeneity
from liftloop.tasks.engine.stage import StageContext, stage
from liftloop.tasks.segments.samples import (
    Refit,
    Tables,
    predictions_of,
    refit_campaigns,
    trial_arguments,
)

TABLES = ("heterogeneity", "heterogeneity_curve", "heterogeneity_profiles")


def _skip(config: Config) -> str | None:
    if config.experiments is None or config.experiments.response is None:
        return "no response in [experiments]"
    return None if config.heterogeneity.enabled else "[heterogeneity] is not enabled"


@stage("heterogeneity", version=1, skip=_skip)
def heterogeneity(ctx: StageContext) -> None:
    """Refits the campaigns with new rows, and carries the others' results forward."""
    section, models = ctx.config.heterogeneity, ctx.config.models
    fit = partial(_fit, section, models.learner, models.folds)
    settings = [section.model_dump(), models.learner, models.folds]
    refit_campaigns(ctx, Refit("heterogeneity", TABLES, fit, _failure, settings, section.max_rows))


def _fit(
    section: Heterogeneity, learner: str, folds: int, sample: pd.DataFrame, seed: int
) -> Tables:
    # Dropping the rows with no response would select on something that the campaign may have changed.
    if "response" not in sample or sample["response"].isna().any():
        return _failure("no_response")
    binary = bool(sample["response"].isin((0, 1)).all())
    result = estimate_heterogeneity(
        **trial_arguments(sample),
        **section.model_dump(
            include={"score", "model", "degree", "estimator", "groups", "repeats", "draws"}
        ),
        response=sample["response"],
        monotone=section.monotone and binary,
        learner=learner,
        predictions=predictions_of(sample),
        folds=folds,
        seed=seed,
    )
    terms = result.terms
    if section.monotone and not binary:
        terms = pd.concat([terms, pd.DataFrame({"term": STRATA, "status": "not_monotone"})])
    return dict(
        zip(
            TABLES, (terms, result.curve.assign(status=result.status), result.profiles), strict=True
        )
    )


def _failure(status: str) -> Tables:
    return {"heterogeneity": pd.DataFrame({"term": ["intercept", "slope"], "status": status})}
