"""Ridge logistic regressions for many campaigns and folds, advanced together pass by pass.

A pass over the rows costs two matrix products whatever the number of campaigns. Steps are L-BFGS
steps, preconditioned by a Hessian built from the arms' Gram matrices. One model per campaign is
fitted to all rows first, which is several times cheaper, and each fold's model is then run to
convergence from it. Campaigns that are slow to converge, as sharply targeted ones are, get their
exact Hessian every few passes.

A rare campaign is fitted to all its exposed units and a sample of the rest (a case-control sample),
and its intercept is corrected for the sampling rate.

`lbfgs` explains *points* and their *terms*.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from liftloop.methods.arrays import Codes, Flags, Floats
from liftloop.methods.nuisance.lbfgs import LbfgsSearch, penalise
from liftloop.methods.nuisance.logistic_sums import sum_hessians, sum_terms
from liftloop.methods.nuisance.ridge import diagonals, logistic_penalty
from liftloop.methods.nuisance.rows import PartitionedLogs
from liftloop.methods.nuisance.survey import Survey

# Tolerances are of the Newton decrement. Sampling error on that scale is one for each coefficient.
TOLERANCE = 0.02
MAX_PASSES = 40
WARM_TOLERANCE = 0.1
WARM_PASSES = 4

# The case-control sample has at least this many unexposed units: for each exposed one, and in all.
CONTROLS_PER_EXPOSED = 20
MIN_CONTROLS = 10_000

STEADY_ROWS = 10  # for each coefficient: a group of this size has half the say in its own spread

_JITTER = 1e-9  # keeps an exact Hessian invertible, though the intercept has no penalty


@dataclass(frozen=True, eq=False)
class LogisticProblems:
    """What the Gram matrices say about each campaign's logistic regression.

    Attributes:
        sampling_rate: Shape (campaigns,): the share of the unexposed units that is used.
        exposed_share: Shape (campaigns,): the share of the used units that are exposed.
        exposed_sums: Shape (campaigns, folds, width): the sum of the exposed design rows.
        unexposed_sums: Shape (campaigns, width): the expected sum of the unexposed rows used.
        penalty: Shape (campaigns, folds): the slopes' penalty, chosen without that fold.
        inverse_hessian: Shape (campaigns, width, width): an approximation, for all folds together.
    """

    sampling_rate: Floats
    exposed_share: Floats
    exposed_sums: Floats
    unexposed_sums: Floats
    penalty: Floats
    inverse_hessian: Floats

    @classmethod
    def of(cls, everyone_by_fold: Floats, exposed_by_fold: Floats) -> Self:
        """Sets up the problems from Gram matrices of the design.

        The first row of such a matrix is the sum of its design rows, and starts with their number.

        Args:
            everyone_by_fold: Shape (campaigns or 1, folds, width, width): of all rows compared.
            exposed_by_fold: Shape (campaigns, folds, width, width): of each campaign's exposed.
        """
        everyone = everyone_by_fold.sum(axis=1)
        exposed = exposed_by_fold.sum(axis=1)
        exposed_sums = exposed_by_fold[:, :, 0].copy()
        penalty = logistic_penalty(
            total=everyone[:, None] - everyone_by_fold, positives=exposed[:, :1] - exposed_sums
        )

        exposed_units = exposed[:, 0, 0]
        unexposed_units = everyone[:, 0, 0] - exposed_units
        rate = _sampling_rates(exposed_units, unexposed_units)
        share = exposed_units / (exposed_units + rate * unexposed_units)

        hessian = ((1 - share) ** 2)[:, None, None] * _shrink_spread(exposed, everyone)
        hessian += (rate * share**2)[:, None, None] * _shrink_spread(everyone - exposed, everyone)
        diagonals(hessian)[:, 1:] += penalty.mean(axis=1, keepdims=True)
        return cls(
            sampling_rate=rate,
            exposed_share=share,
            exposed_sums=exposed_sums,
            unexposed_sums=rate[:, None] * (everyone[:, 0] - exposed[:, 0]),
            penalty=penalty,
            inverse_hessian=np.linalg.inv(hessian),
        )

    @classmethod
    def join(cls, blocks: Sequence[Self]) -> Self:
        """The problems of all the blocks' campaigns, in order."""
        joined = {
            field.name: np.concatenate([getattr(block, field.name) for block in blocks])
            for field in fields(cls)
        }
        return cls(**joined)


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
    converged = search.run(
        loss.on_other_folds, tolerance, MAX_PASSES, exact_inverse_hessian=loss.inverse_hessian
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


def _sampling_rates(exposed_units: Floats, unexposed_units: Floats) -> Floats:
    """The share of its unexposed units that each campaign uses.

    Rates are rounded up to a power of two, so that many campaigns share one matrix product.
    """
    wanted = np.maximum(CONTROLS_PER_EXPOSED * exposed_units, MIN_CONTROLS)
    return np.minimum(1, 2 ** np.ceil(np.log2(wanted / unexposed_units)))


def _any_sampled(sampling_rates: Floats) -> bool:
    """Whether a pass needs the exposures, which only tell it the rows outside a sample to use."""
    return bool((sampling_rates < 1).any())


def _shrink_spread(groups: Floats, everyone: Floats) -> Floats:
    """Shrinks the spread in the groups' Gram matrices toward that of all rows.

    A small group's own is close to singular. Each group keeps its size and its means.
    """
    all_rows = everyone[:, :1, :1]
    covariance = (everyone - everyone[:, :, :1] * everyone[:, :1] / all_rows) / all_rows
    group_rows = groups[:, :1, :1]
    products_of_sums = groups[:, :, :1] * groups[:, :1]
    with_common_spread = group_rows * covariance + products_of_sums / group_rows
    own_weight = group_rows / (group_rows + STEADY_ROWS * everyone.shape[-1])
    return with_common_spread + (groups - with_common_spread) * own_weight
