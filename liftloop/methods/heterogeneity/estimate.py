"""The effect as a function of the empirical score, with repeated cross-fitting."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from liftloop.errors import ParameterError
from liftloop.methods.heterogeneity import groups as grouping
from liftloop.methods.heterogeneity.projection import (
    MODELS,
    SCORES,
    ScoreFunction,
    WorkingModel,
    contrasts,
    project,
    score_and_correction,
    term_names,
)
from liftloop.methods.heterogeneity.response import ResponseModel
from liftloop.methods.nuisance import cross_fit
from liftloop.methods.results import Result
from liftloop.methods.seeds import derive_rng, derive_seed
from liftloop.methods.threads import single_threaded
from liftloop.methods.trial import (
    Floats,
    Probability,
    Scores,
    Trial,
    at_least,
    is_binary,
    numbers,
    one_of,
    ranks_within,
    with_interval,
)

GRID_POINTS = 21
MIN_STRENGTH = 2.0


@dataclass(frozen=True, repr=False, eq=False)
class Heterogeneity(Result):
    """How the effect varies with the score.

    Attributes:
        terms: the working model's coefficients, `group_1` (lowest scores) onwards, and any principal strata, each
            with `estimate`, `se`, a 95% interval and a `status`.
        curve: the projected effect with a pointwise 95% band, over the middle 95% of scores. Empty without a slope.
        profiles: each group's `share` of rows, mean `score`, and every covariate's `mean` beside the `overall` one.
        score: each row's out-of-fold score, averaged over the repeats.
        strength: the score's variance, net of estimation error, in standard errors. Under 2 it is `weak_score`.
        status: `ok`, or why there is no curve or it cannot be trusted.
    """

    terms: pd.DataFrame
    curve: pd.DataFrame
    profiles: pd.DataFrame
    score: Floats
    strength: float
    status: str

    def to_pandas(self) -> pd.DataFrame:
        return self.terms.copy()


@dataclass(frozen=True)
class _Split:
    folds: NDArray[np.intp]
    scores: Scores
    predicted: Floats
    score: Floats
    correction: Floats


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
    """Estimate how the effect on `outcome` varies with the response that the covariates predict.

    Args:
        covariates: columns measured before treatment; numeric or categorical, missing values allowed.
        outcome: the outcome (Y).
        treated: the arm (Z).
        response: a binary or continuous variable measured after treatment (M).
        probability: each row's chance of treatment. By default all share one; "estimate" fits a propensity model.
        unit_ids: rows with one id stay in one fold and count as one unit in standard errors.
        score: the predicted change in the response (m1 − m0), its prediction when "treated" (m1) or under "control"
            (m0), or a differentiable function of the arrays (m0, m1).
        model: the working model (η) of each arm's mean outcome given the score.
        degree: the degree of the "polynomial" model.
        estimator: "moment" trusts the fitted models, and gets its intervals from `draws` bootstrap refits.
        groups: a number of equal-sized groups, or the scores at which to cut.
        monotone: assume that treatment stops nobody's binary response, and add the principal strata's effects.
        learner: the learner of the nuisance models, as in `liftloop.methods.nuisance.cross_fit`.
        predictions: out-of-fold outcomes under control and under treatment, if you have them already.
        folds: the number of cross-fitting folds.
        repeats: how often to redraw the folds. Estimates are medians, and errors include the spread between repeats.
        draws: bootstrap draws of the "moment" estimator.
        seed: fixes the folds and the draws.
    """
    trial = Trial.of(covariates, outcome, treated, probability, unit_ids)
    observed = numbers("response", response, len(covariates))
    if not callable(score):
        one_of("score", score, SCORES)
    one_of("model", model, MODELS)
    one_of("estimator", estimator, ("efficient", "moment"))
    for name, value, bound in (
        ("degree", degree, 1),
        ("folds", folds, 2),
        ("repeats", repeats, 1),
        ("draws", draws, 10),
    ):
        at_least(name, value, bound)
    if monotone and not is_binary(observed):
        raise ParameterError(
            "monotone needs a response of 0 and 1: principal strata are not identified otherwise."
        )
    cuts = _cuts(groups)
    count = groups if isinstance(groups, int | np.integer) else len(groups) + 1
    function = score if callable(score) else SCORES[score]
    shape = (degree if model == "polynomial" else 1, model == "exponential")
    coefficients = term_names(WorkingModel(*shape))
    names = [
        *coefficients,
        *(f"group_{index + 1}" for index in range(count)),
        *(grouping.STRATA if monotone else ()),
    ]
    constant = {"no_response": observed, "no_variation": trial.outcome}
    if reason := trial.shortfall() or next(
        (name for name, values in constant.items() if not np.ptp(values)), None
    ):
        return _without_estimates(names, reason, len(observed))

    responses = ResponseModel(trial, observed, learner)
    splits = []
    for repeat in range(repeats):
        fold = trial.folds(folds, derive_seed(seed, "heterogeneity", repeat))
        scores = trial.scores(fold, learner, predictions)
        predicted = responses.cross_fit(fold, trial.weights)
        splits.append(
            _Split(
                fold,
                scores,
                predicted,
                *score_and_correction(function, predicted, observed, scores.inverse),
            )
        )
    mean_score = np.mean([split.score for split in splits], axis=0)
    working = WorkingModel(*shape, centre=mean_score.mean(), scale=mean_score.std() or 1.0)
    grid = np.linspace(np.quantile(mean_score, 0.025), np.quantile(mean_score, 0.975), GRID_POINTS)
    strength = float(np.median([_strength(trial, split) for split in splits]))
    trusted = "poor_overlap" if any(split.scores.poor_overlap for split in splits) else "ok"

    values, errors = np.full((2, len(coefficients) + GRID_POINTS), np.nan)
    if strength >= MIN_STRENGTH:
        values, errors = _median(
            [_curve(trial, working, split, grid, estimator == "efficient") for split in splits]
        )
        if estimator == "moment" and np.isfinite(values).all():
            errors = _bootstrap(
                trial, responses, function, working, splits[0].folds, grid, learner, draws, seed
            )
    solved = bool(np.isfinite(values + errors).all())
    status = trusted if solved else "weak_score" if strength < MIN_STRENGTH else "unstable_curve"
    values = values if solved else np.full_like(values, np.nan)

    size = len(coefficients)
    blocks = [(values[:size], errors[:size], status)]
    members = [
        (ranks_within(split.folds, split.score) * count).astype(np.intp)
        if cuts is None
        else np.searchsorted(cuts, split.score)
        for split in splits
    ]
    by_group = [
        grouping.group_effects(trial, s.scores.effect, m, count)
        for s, m in zip(splits, members, strict=True)
    ]
    blocks.append((*_median(by_group), "small_score_group"))
    if monotone:
        by_stratum = _median(
            [grouping.stratum_effects(trial, s.scores, s.predicted, observed) for s in splits]
        )
        if (
            np.median(
                [grouping.monotonicity_z(trial, s.scores, s.predicted, observed) for s in splits]
            )
            < -2.5
        ):
            blocks.append((by_stratum[0] * np.nan, by_stratum[1] * np.nan, "not_monotone"))
        else:
            blocks.append((*by_stratum, "rare_stratum"))
    terms = pd.DataFrame(
        {
            "term": names,
            "estimate": np.concatenate([block[0] for block in blocks]),
            "se": np.concatenate([block[1] for block in blocks]),
            "status": np.concatenate(
                [np.where(np.isnan(block[0]), block[2], trusted) for block in blocks]
            ),
        }
    )
    curve = pd.DataFrame({"score": grid, "estimate": values[size:], "se": errors[size:]}).dropna()
    profiles = grouping.profiles(trial.covariates, mean_score, members, count)
    return Heterogeneity(
        with_interval(terms), with_interval(curve), profiles, mean_score, strength, status
    )


def _cuts(groups: int | Sequence[float]) -> Floats | None:
    if np.ndim(groups) == 0:
        at_least("groups", groups, 1)  # type: ignore[arg-type]
        return None
    cuts = numbers("groups", groups, np.size(groups))
    if any(low >= high for low, high in pairwise(cuts)):
        raise ParameterError(
            f"groups must be a number of groups, or scores in rising order, not {groups!r}."
        )
    return cuts


def _without_estimates(names: list[str], status: str, rows: int) -> Heterogeneity:
    terms = pd.DataFrame({"term": names, "estimate": np.nan, "se": np.nan, "status": status})
    curve = pd.DataFrame(columns=["score", "estimate", "se"], dtype=float)
    profiles = grouping.profiles(pd.DataFrame(), np.empty(0), [np.empty(0, np.intp)], 1)
    return Heterogeneity(
        with_interval(terms), with_interval(curve), profiles, np.full(rows, np.nan), np.nan, status
    )


def _strength(trial: Trial, split: _Split) -> float:
    """The z-score of var(s) + 2 cov(s, correction): the linear model's Jacobian, which the slope is divided by."""
    centred = split.score - split.score.mean()
    spread = centred * (centred + 2 * split.correction)
    error = np.sqrt(trial.covariance(spread - spread.mean()).item())
    return (
        float(spread.mean() / error)
        if error > 0 and centred.std() > 1e-9 * np.abs(split.score).max()
        else 0.0
    )


def _curve(
    trial: Trial, model: WorkingModel, split: _Split, grid: Floats, efficient: bool
) -> tuple[Floats, Floats]:
    """One repeat's coefficients and curve, and their sandwich variances."""
    mean = split.scores.mean
    robust, correction = (
        (split.scores.robust, split.correction) if efficient else (mean, 0 * split.correction)
    )
    control, treated = (
        project(model, split.score, mean[arm], robust[arm], correction) for arm in (0, 1)
    )
    if control is None or treated is None:
        missing = np.full(len(term_names(model)) + len(grid), np.nan)
        return missing, missing
    values, gradients = contrasts(model, control[0], treated[0], grid)
    covariance = trial.covariance(np.hstack([control[1], treated[1]]))
    return values, np.maximum(np.einsum("ij,jk,ik->i", gradients, covariance, gradients), 0)


def _median(repeats: list[tuple[Floats, Floats]]) -> tuple[Floats, Floats]:
    """Median estimates, and errors that include the spread between repeats; NaN unless most repeats gave one."""
    estimates, variances = np.array(repeats).transpose(1, 0, 2)
    usable = np.isfinite(estimates).mean(0) > 0.5
    centre, error = np.full((2, len(usable)), np.nan)
    if usable.any():
        centre[usable] = np.nanmedian(estimates[:, usable], axis=0)
        error[usable] = np.sqrt(
            np.nanmedian((variances + (estimates - centre) ** 2)[:, usable], axis=0)
        )
    return centre, error


def _bootstrap(
    trial: Trial,
    responses: ResponseModel,
    function: ScoreFunction,
    model: WorkingModel,
    folds: NDArray[np.intp],
    grid: Floats,
    learner: Any,
    draws: int,
    seed: int,
) -> Floats:
    """The moment estimator's standard errors. All of its noise is in the nuisance models, so each draw refits them."""
    rng = derive_rng(seed, "moment")
    results = []
    for _ in range(draws):
        counts = trial.resample(rng)
        weights = counts if trial.weights is None else counts * trial.weights
        fit = cross_fit(
            trial.covariates,
            trial.outcome,
            trial.treated,
            folds=folds,
            learner=learner,
            binary=is_binary(trial.outcome),
            weights=weights,
        )
        score = function(*responses.cross_fit(folds, weights))
        control, treated = (
            project(model, score, mean, mean, 0 * score, counts) for mean in (fit.mu0, fit.mu1)
        )
        if control is not None and treated is not None:
            results.append(contrasts(model, control[0], treated[0], grid)[0])
    if len(results) < 0.9 * draws:
        return np.full(len(term_names(model)) + len(grid), np.nan)
    return np.asarray(np.std(results, axis=0, ddof=1))
