"""Estimates how each tested campaign's effect varies with the predicted response."""

from functools import partial

import pandas as pd

from liftloop.methods.heterogeneity import estimate_heterogeneity
from liftloop.methods.heterogeneity.responders import RESPONDER_STRATA
from liftloop.schemas.config import Config
from liftloop.schemas.config.heterogeneity import Heterogeneity
from liftloop.schemas.statuses import Status
from liftloop.tasks.engine.stage import StageContext, stage
from liftloop.tasks.segments.refit import Refit, Tables, refit_campaigns
from liftloop.tasks.segments.samples import predictions_of, trial_arguments

TABLES = ("heterogeneity", "heterogeneity_curve", "heterogeneity_profiles")


def _skip(config: Config) -> str | None:
    if config.experiments and config.experiments.why_no_units:
        return config.experiments.why_no_units
    if config.experiments is None or config.experiments.response is None:
        return "no response in [experiments]"
    if not config.heterogeneity.enabled:
        return "[heterogeneity] is not enabled"
    return None


@stage("heterogeneity", version=4, skip=_skip)
def heterogeneity(ctx: StageContext) -> None:
    """Refits the campaigns with new rows, and carries the others' results forward."""
    section = ctx.config.heterogeneity
    models = ctx.config.models
    refit = Refit(
        name="heterogeneity",
        tables=TABLES,
        fit=partial(_fit, section, models.learner, models.folds),
        failure=_failure,
        settings=[section.model_dump(), models.learner, models.folds],
        max_rows=section.max_rows,
    )
    refit_campaigns(ctx, refit)


def _fit(
    section: Heterogeneity, learner: str, folds: int, sample: pd.DataFrame, seed: int
) -> Tables:
    # Dropping the rows with no response would select on something that the campaign may have
    # changed.
    if "response" not in sample or sample["response"].isna().any():
        return _failure("no_response")
    is_binary = bool(sample["response"].isin((0, 1)).all())
    result = estimate_heterogeneity(
        **trial_arguments(sample),
        response=sample["response"],
        score=section.score,
        model=section.model,
        degree=section.degree,
        estimator=section.estimator,
        groups=section.groups,
        monotone=section.monotone and is_binary,
        learner=learner,
        predictions=predictions_of(sample),
        folds=folds,
        repeats=section.repeats,
        draws=section.draws,
        seed=seed,
    )
    terms = result.terms
    if section.monotone and not is_binary:
        unidentified = pd.DataFrame({"term": RESPONDER_STRATA, "status": "not_monotone"})
        terms = pd.concat([terms, unidentified])
    return {
        "heterogeneity": terms,
        "heterogeneity_curve": result.curve.assign(status=result.status),
        "heterogeneity_profiles": result.profiles,
    }


def _failure(status: Status) -> Tables:
    return {"heterogeneity": pd.DataFrame({"term": ["intercept", "slope"], "status": status})}
