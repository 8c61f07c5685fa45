"""The effect as a function of the empirical score, with repeated cross-fitting."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from liftloop.errors import ParameterError
from liftloop.methods.arguments import as_numbers_or_constant, require_count, require_one_of
from liftloop.methods.arrays import Floats
from liftloop.methods.heterogeneity.buyers import groups_with_few_buyers, has_few_buyers
from liftloop.methods.heterogeneity.curve import CurveEstimator, score_grid, score_strength
from liftloop.methods.heterogeneity.groups import (
    ScoreGroups,
    group_effects,
    group_profiles,
    no_profiles,
)
from liftloop.methods.heterogeneity.projection import WorkingModel
from liftloop.methods.heterogeneity.repeats import (
    CrossFitter,
    Repeat,
    TermEstimates,
    median_over_repeats,
)
from liftloop.methods.heterogeneity.responders import (
    RESPONDER_STRATA,
    refutes_monotonicity,
    responder_effects,
)
from liftloop.methods.heterogeneity.score import SCORES, ScoreFunction
from liftloop.methods.results import Result
from liftloop.methods.seeds import derive_rng, derive_seed
from liftloop.methods.threads import single_threaded
from liftloop.methods.trial import Probability, Trial, is_binary, with_interval
from liftloop.schemas.statuses import Status

MODELS = ("linear", "exponential", "polynomial")
ESTIMATORS = ("efficient", "moment")

MIN_STRENGTH = 2.0
"""A curve needs a score whose variance is this many standard errors above zero."""


@dataclass(frozen=True, repr=False, eq=False)
class Heterogeneity(Result):
    """How the effect varies with the score.

    Attributes:
        terms: The working model's coefficients, `group_1` (lowest scores) onwards, and any
            principal strata, each with `estimate`, `se`, a 95% interval and a `status`.
        curve: The projected effect with a pointwise 95% band, over the middle 95% of scores. Empty
            without a slope.
        profiles: Each group's `share` of rows, mean `score`, and every covariate's `mean` beside
            the `overall` one.
        score: Each row's out-of-fold score, averaged over the repeats.
        strength: The score's variance, net of estimation error, in standard errors. Under 2 the
            status is `weak_score`.
        status: `ok`, or why there is no curve or it cannot be trusted.
    """

    terms: pd.DataFrame
    curve: pd.DataFrame
    profiles: pd.DataFrame
    score: Floats
    strength: float
    status: Status

    def to_pandas(self) -> pd.DataFrame:
        """Shows the result as a table.

        Returns:
            A copy of `terms`.
        """
        return self.terms.copy()


@single_threaded
def estimate_heterogeneity(
    covariates: pd.DataFrame,
    outcome: ArrayLike,
    treated: ArrayLike,
    response: ArrayLike,
    *,
    probability: Probability = None,
    unit_ids: Any = None,
    score: Literal["difference", "treated", "control"] | ScoreFunction = "difference",
    model: Literal["linear", "exponential", "polynomial"] = "linear",
    degree: int = 2,
    estimator: Literal["efficient", "moment"] = "efficient",
    groups: int | Sequence[float] = 3,
    monotone: bool = False,
    learner: Any = "linear",
    predictions: tuple[ArrayLike, ArrayLike] | None = None,
    folds: int = 5,
    repeats: int = 5,
    draws: int = 100,
    seed: int = 0,
) -> Heterogeneity:
    """Estimates how the effect on `outcome` varies with the response that the covariates predict.

    Args:
        covariates: Columns measured before treatment; numeric or categorical, missing values
            allowed.
        outcome: The outcome (Y).
        treated: The arm (Z).
        response: A binary or continuous variable measured after treatment (M).
        probability: Each row's chance of treatment. By default all share one; "estimate" fits a
            propensity model.
        unit_ids: Rows with one id stay in one fold and count as one unit in standard errors.
        score: The predicted change in the response (m1 − m0), its prediction when "treated" (m1) or
            under "control" (m0), or a differentiable function of the arrays (m0, m1).
        model: The working model (η) of each arm's mean outcome given the score.
        degree: The degree of the "polynomial" model.
        estimator: "moment" trusts the fitted models, and gets its intervals from `draws` bootstrap
            refits.
        groups: A number of equal-sized groups, or the scores at which to cut.
        monotone: Assume that treatment stops nobody's binary response, and add the principal
            strata's effects.
        learner: The learner of the nuisance models, as in `liftloop.methods.nuisance.cross_fit`.
        predictions: Out-of-fold outcomes under control and under treatment, if you have them
            already.
        folds: The number of cross-fitting folds.
        repeats: How often to redraw the folds. Estimates are medians, and errors include the spread
            between repeats.
        draws: Bootstrap draws of the "moment" estimator.
        seed: Fixes the folds and the draws.

    Returns:
        The effect along the score and in groups of it, who is in each group, and a status.
    """
    trial = Trial.from_arguments(covariates, outcome, treated, probability, unit_ids)
    observed = as_numbers_or_constant("response", response, trial.row_count)
    score_function = _read_score(score)
    require_one_of("model", model, MODELS)
    require_one_of("estimator", estimator, ESTIMATORS)
    require_count("degree", degree, minimum=1)
    require_count("folds", folds, minimum=2)
    require_count("repeats", repeats, minimum=1)
    require_count("draws", draws, minimum=10)
    if monotone and not is_binary(observed):
        raise ParameterError(
            "monotone needs a response of 0 and 1: principal strata are not identified otherwise."
        )
    score_groups = ScoreGroups.from_argument(groups)
    working_model = WorkingModel(
        degree=degree if model == "polynomial" else 1, exponential=model == "exponential"
    )

    status = _status_of_rows(trial, observed)
    if status != "ok":
        names = [*working_model.term_names(), *score_groups.names()]
        if monotone:
            names.extend(RESPONDER_STRATA)
        return _without_estimates(names, status, trial.row_count)

    # Score the rows, once for each draw of the folds.
    fitter = CrossFitter(trial, observed, score_function, learner)
    fits = []
    for repeat in range(repeats):
        fold_of_row = trial.draw_folds(folds, derive_seed(seed, "heterogeneity", repeat))
        fits.append(fitter.fit(fold_of_row, predictions))
    mean_score = np.mean([fit.score for fit in fits], axis=0)
    strength = score_strength(trial, fits)
    if any(fit.outcomes.poor_overlap for fit in fits):
        status = "poor_overlap"
    elif has_few_buyers(trial, fits[0], np.ones(trial.row_count, bool)):
        status = "few_buyers"

    # Estimate the effect along the score.
    working_model = replace(working_model, centre=mean_score.mean(), scale=mean_score.std() or 1.0)
    curve = CurveEstimator(trial=trial, model=working_model, grid=score_grid(mean_score))
    along_score = TermEstimates.unknown(curve.size)
    if strength >= MIN_STRENGTH:
        along_score = curve.estimate(fits, efficient=estimator == "efficient")
        if estimator == "moment" and np.isfinite(along_score.values).all():
            rng = derive_rng(seed, "moment")
            errors = curve.bootstrap_errors(fitter, fits[0].folds, draws, rng)
            along_score = along_score._replace(errors=errors)
    curve_status: Status = status
    if not np.isfinite(along_score.values + along_score.errors).all():
        curve_status = "weak_score" if strength < MIN_STRENGTH else "unstable_curve"
        along_score = along_score._replace(values=np.full(curve.size, np.nan))
    coefficient_terms, curve_table = _curve_tables(curve, along_score, curve_status)

    # Estimate the effect in each group and principal stratum, which needs no working model.
    assignments = [score_groups.assign(fit) for fit in fits]
    by_repeat = [
        group_effects(trial, fit, group, score_groups.count)
        for fit, group in zip(fits, assignments, strict=True)
    ]
    in_groups = median_over_repeats(by_repeat)
    group_terms = _terms(score_groups.names(), in_groups, status, if_unknown="small_score_group")
    is_thin = groups_with_few_buyers(trial, fits, assignments, score_groups.count)
    group_terms.loc[is_thin & (group_terms["status"] == "ok"), "status"] = "few_buyers"
    terms = [coefficient_terms, group_terms]
    if monotone:
        terms.append(_responder_terms(trial, fits, observed, status))

    return Heterogeneity(
        terms=with_interval(pd.concat(terms, ignore_index=True)),
        curve=with_interval(curve_table),
        profiles=group_profiles(trial.covariates, mean_score, score_groups, assignments),
        score=mean_score,
        strength=strength,
        status=curve_status,
    )


def _read_score(score: str | ScoreFunction) -> ScoreFunction:
    if callable(score):
        return score
    require_one_of("score", score, SCORES)
    return SCORES[score]


def _status_of_rows(trial: Trial, response: Floats) -> Status:
    status = trial.status()
    if status != "ok":
        return status
    if np.ptp(response) == 0:
        return "no_response"
    if np.ptp(trial.outcome) == 0:
        return "no_variation"
    return "ok"


def _without_estimates(names: list[str], status: Status, rows: int) -> Heterogeneity:
    terms = pd.DataFrame({"term": names, "estimate": np.nan, "se": np.nan, "status": status})
    curve = pd.DataFrame(columns=["score", "estimate", "se"], dtype=float)
    return Heterogeneity(
        terms=with_interval(terms),
        curve=with_interval(curve),
        profiles=no_profiles(),
        score=np.full(rows, np.nan),
        strength=np.nan,
        status=status,
    )


def _curve_tables(
    curve: CurveEstimator, estimates: TermEstimates, status: Status
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Splits the curve's estimates into the terms of its coefficients, and its known points."""
    names = curve.model.term_names()
    coefficients, effects = np.split(estimates.values, [len(names)])
    coefficient_errors, effect_errors = np.split(estimates.errors, [len(names)])
    terms = pd.DataFrame(
        {"term": names, "estimate": coefficients, "se": coefficient_errors, "status": status}
    )
    points = pd.DataFrame({"score": curve.grid, "estimate": effects, "se": effect_errors})
    return terms, points.dropna()


def _responder_terms(
    trial: Trial, fits: list[Repeat], response: Floats, status: Status
) -> pd.DataFrame:
    if refutes_monotonicity(trial, fits, response):
        unknown = TermEstimates.unknown(len(RESPONDER_STRATA))
        return _terms(RESPONDER_STRATA, unknown, status, if_unknown="not_monotone")
    estimates = median_over_repeats([responder_effects(trial, fit, response) for fit in fits])
    return _terms(RESPONDER_STRATA, estimates, status, if_unknown="rare_stratum")


def _terms(
    names: Sequence[str], estimates: TermEstimates, status: Status, *, if_unknown: Status
) -> pd.DataFrame:
    """Rows of `Heterogeneity.terms`. One without an estimate has the status `if_unknown`."""
    return pd.DataFrame(
        {
            "term": names,
            "estimate": estimates.values,
            "se": estimates.errors,
            "status": np.where(np.isnan(estimates.values), if_unknown, status),
        }
    )
