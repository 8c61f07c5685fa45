"""Ridge logistic regressions for many campaigns and folds, advanced together pass by pass.

A pass over the rows costs two matrix products whatever the number of campaigns. Steps are L-BFGS
steps, preconditioned by a Hessian built from the arms' Gram matrices. One model per campaign is
fitted to all rows first, which is several times cheaper, and each fold's model is then run to
convergence from it. Campaigns that are slow to converge, as sharply targeted ones are, get their
exact Hessian every few passes. A broad campaign starts so near its fit that one step usually brings
every fold's model there: one of them is checked, and the rest only if it falls short or the folds
are not alike.

A rare campaign is fitted to all its exposed units and a sample of the rest (a case-control sample),
and its intercept is corrected for the sampling rate.

`lbfgs` explains *points* and their *terms*.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from liftloop.methods.arrays import Codes, Flags, Floats
from liftloop.methods.nuisance.lbfgs import LbfgsSearch, penalise
from liftloop.methods.nuisance.logistic_problems import LogisticProblems
from liftloop.methods.nuisance.logistic_sums import sum_hessians, sum_terms
from liftloop.methods.nuisance.ridge import diagonals
from liftloop.methods.nuisance.rows import PartitionedLogs
from liftloop.methods.nuisance.survey import Survey

# Tolerances are of the Newton decrement. Sampling error on that scale is one for each coefficient.
TOLERANCE = 0.02
MAX_PASSES = 40
WARM_TOLERANCE = 0.1
WARM_PASSES = 4
PROBE_COEFFICIENTS = 20  # a model that is judged by another's step gets the tolerance for each 20

_JITTER = 1e-9  # keeps an exact Hessian invertible, though the intercept has no penalty


class PropensityModels(NamedTuple):
    """Log-odds coefficients of shape (campaigns, folds, width), and which campaigns converged."""

    coefficients: Floats
    converged: Flags


def fit_propensities(
    logs: PartitionedLogs,
    survey: Survey,
    campaigns: Codes,
    problems: LogisticProblems,
    tolerance: float,
) -> PropensityModels:
    """Fits each campaign's propensity model without each fold in turn.

    Args:
        logs: The round's logs.
        survey: What the first pass over them found.
        campaigns: Columns of the exposures.
        problems: What the Gram matrices say about those campaigns.
        tolerance: The Newton decrement at which a fit has converged.
    """
    if survey.basis.width == 1:
        return _fit_intercepts(survey.compared[campaigns], problems)
    folds = survey.folds
    loss = _LogisticLoss(logs, survey, campaigns, problems)
    warm_start = _WarmStart(loss, problems)
    warm_search = warm_start.run()

    by_fold = warm_start.terms_by_fold
    search = LbfgsSearch(
        point=warm_start.best_point.repeat(folds, axis=1),
        terms=by_fold.sum(axis=1, keepdims=True) - by_fold,
        penalty=loss.penalty,
        inverse_hessian=problems.inverse_hessian,
        row_share=1 - 1 / folds,
        earlier=warm_search,
    )
    probe = int(survey.units.argmax())
    one_step_away = search.probe(
        partial(loss.without_fold, probe),
        np.flatnonzero(problems.is_broad & problems.has_like_folds),
        probe,
        tolerance * survey.basis.width / PROBE_COEFFICIENTS,
    )
    converged = search.run(
        loss.on_other_folds,
        tolerance,
        MAX_PASSES,
        finished=one_step_away,
        exact_inverse_hessian=loss.inverse_hessian,
    )
    # A campaign converges when its next step should be the last, so that step is taken unchecked.
    coefficients = search.point
    coefficients[converged] += search.step[converged]
    coefficients[..., 0] += np.log(problems.sampling_rate)[:, None]
    return PropensityModels(coefficients=coefficients, converged=converged)


class _LogisticLoss:
    """Evaluates the campaigns' losses. Each call is one pass over the logs.

    Methods take `active`, the positions of some of the campaigns, and a point that has a model for
    each fold.
    """

    def __init__(
        self, logs: PartitionedLogs, survey: Survey, campaigns: Codes, problems: LogisticProblems
    ) -> None:
        self._logs = logs
        self._survey = survey
        self._campaigns = campaigns
        self._problems = problems
        self._own_fold = np.eye(survey.folds, dtype=bool)
        is_slope = np.arange(survey.basis.width) > 0
        self.penalty = np.where(is_slope, problems.penalty[..., None], 0.0)

    def on_own_fold(self, active: Codes, point: Floats) -> Floats:
        """The terms of each fold's model on that fold alone."""
        return self._terms(active, point, self._own_fold)

    def on_other_folds(self, active: Codes, point: Floats) -> Floats:
        """The terms of each fold's model on its training rows."""
        return self._terms(active, point, ~self._own_fold)

    def without_fold(self, fold: int, active: Codes, point: Floats) -> Floats:
        """The terms of one fold's model, which is the point's only one, on its training rows."""
        return self._terms(active, point, ~self._own_fold[[fold]])

    def inverse_hessian(self, active: Codes, point: Floats) -> Floats:
        """The exact inverse Hessian on all rows, at the mean of each campaign's models."""
        folds = self._survey.folds
        rates = self._problems.sampling_rate[active]
        sum_part = partial(
            sum_hessians, self._survey, self._campaigns[active], rates, point.mean(axis=1)
        )
        hessian = self._logs.total(sum_part, with_exposures=_any_sampled(rates))
        # The search scales this to one model's share of the rows, and the penalty must survive it.
        penalty = self.penalty[active].mean(axis=1) * folds / (folds - 1)
        diagonals(hessian)[...] += penalty + _JITTER
        return np.asarray(np.linalg.inv(hessian), np.float64)

    def _terms(self, active: Codes, point: Floats, uses_fold: Flags) -> Floats:
        rates = self._problems.sampling_rate[active]
        sum_part = partial(
            sum_terms, self._survey, self._campaigns[active], rates, point, uses_fold
        )
        sums = self._logs.total(sum_part, with_exposures=_any_sampled(rates))
        # Who was exposed enters the loss through the sum of their design rows alone.
        exposed_sums = uses_fold @ self._problems.exposed_sums[active]
        exposed_log_odds = np.vecdot(exposed_sums, point)
        return sums - np.concatenate([exposed_sums, exposed_log_odds[..., None]], axis=-1)


class _WarmStart:
    """Fits one model for each campaign to all rows, roughly.

    It keeps the best point's terms by fold, from which each fold's own search can start without a
    pass.
    """

    def __init__(self, loss: _LogisticLoss, problems: LogisticProblems) -> None:
        count, folds, width = problems.exposed_sums.shape
        self._loss = loss
        self._problems = problems
        self._penalty = loss.penalty.mean(axis=1, keepdims=True)
        self._lowest_loss = np.full(count, np.inf)
        self.best_point = np.zeros((count, 1, width))
        self.terms_by_fold = np.zeros((count, folds, width + 1))

    def run(self) -> LbfgsSearch:
        """Searches from the model with an intercept alone, whose terms take no pass to guess."""
        problems = self._problems
        share = problems.exposed_share
        intercept = np.log(share / (1 - share))
        start = np.zeros_like(self.best_point)
        start[:, 0, 0] = intercept

        exposed_sums = problems.exposed_sums.sum(axis=1)
        used_sums = exposed_sums + problems.unexposed_sums
        gradient = share[:, None] * used_sums - exposed_sums
        loss = -used_sums[:, 0] * np.log1p(-share) - exposed_sums[:, 0] * intercept
        terms = np.column_stack([gradient, loss])[:, None]

        search = LbfgsSearch(start, terms, self._penalty, problems.inverse_hessian, row_share=1.0)
        broad = problems.is_broad
        search.step[broad] = problems.discriminant[broad, None] - start[broad]
        search.run(self._evaluate, WARM_TOLERANCE, WARM_PASSES, start_is_guessed=True)
        return search

    def _evaluate(self, active: Codes, point: Floats) -> Floats:
        """The terms on all rows. Those by fold are kept wherever the point is the best so far."""
        folds = self.terms_by_fold.shape[1]
        by_fold = self._loss.on_own_fold(active, point.repeat(folds, axis=1))
        terms = by_fold.sum(axis=1, keepdims=True)
        loss = penalise(point, terms, self._penalty[active]).loss[:, 0]
        is_best = loss < self._lowest_loss[active]
        improved = active[is_best]
        self.best_point[improved] = point[is_best]
        self.terms_by_fold[improved] = by_fold[is_best]
        self._lowest_loss[improved] = loss[is_best]
        return terms


def _fit_intercepts(units_by_fold: Floats, problems: LogisticProblems) -> PropensityModels:
    """The models without covariates: the log-odds of exposure in the other folds."""
    exposed = problems.exposed_sums.sum(axis=1, keepdims=True) - problems.exposed_sums
    units = (units_by_fold.sum(axis=1, keepdims=True) - units_by_fold)[..., None]
    return PropensityModels(
        coefficients=np.log(exposed / (units - exposed)), converged=np.ones(len(exposed), bool)
    )


def _any_sampled(sampling_rates: Floats) -> bool:
    """Whether a pass needs the exposures, which only tell it the rows outside a sample to use."""
    return bool((sampling_rates < 1).any())
