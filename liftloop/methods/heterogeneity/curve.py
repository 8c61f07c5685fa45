"""The effect along the score under a working model, and whether the score can support one."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from liftloop.methods.arrays import Codes, Floats
from liftloop.methods.heterogeneity.projection import PseudoRows, WorkingModel, project
from liftloop.methods.heterogeneity.repeats import (
    CrossFitter,
    Repeat,
    RepeatEstimates,
    TermEstimates,
    median_over_repeats,
)
from liftloop.methods.trial import ARMS, Trial

GRID_POINTS = 21
_GRID_QUANTILES = (0.025, 0.975)  # the grid spans the middle 95% of the scores
_ROUNDING_SPREAD = 1e-9  # scores whose relative spread is smaller are all the same
_MIN_SOLVED_DRAWS = 0.9  # as a share: the spread of fewer would leave out the worst


def score_strength(trial: Trial, repeats: Sequence[Repeat]) -> float:
    """The score's variance, net of estimation error, in standard errors: the repeats' median.

    That variance is var(s) + 2 cov(s, correction): the linear model's Jacobian, which the slope is
    divided by.
    """
    return float(np.median([_strength(trial, repeat) for repeat in repeats]))


def score_grid(score: Floats) -> Floats:
    """Evenly spaced scores at which to report the effect."""
    low, high = (np.quantile(score, quantile) for quantile in _GRID_QUANTILES)
    return np.linspace(low, high, GRID_POINTS)


@dataclass(frozen=True)
class CurveEstimator:
    """Estimates a working model's coefficients, then the effect at each point of a grid.

    Attributes:
        trial: The rows.
        model: The working model.
        grid: The scores at which to estimate the effect.
    """

    trial: Trial
    model: WorkingModel
    grid: Floats

    @property
    def size(self) -> int:
        """The number of estimates: the coefficients and the grid points."""
        return len(self.model.term_names()) + len(self.grid)

    def estimate(self, repeats: Sequence[Repeat], *, efficient: bool) -> TermEstimates:
        """Takes the median over the repeats, with sandwich errors.

        Args:
            repeats: The cross-fitted predictions.
            efficient: Whether to correct for the errors of the fitted models. The moment estimator
                does not, and needs `bootstrap_errors` in place of these errors.
        """
        return median_over_repeats([self._one_repeat(repeat, efficient) for repeat in repeats])

    def bootstrap_errors(
        self, fitter: CrossFitter, folds: Codes, draws: int, rng: np.random.Generator
    ) -> Floats:
        """Bootstraps the moment estimator's standard errors; NaN if too many draws have no root.

        All of its noise is in the nuisance models, so each draw refits them on the same `folds`.
        """
        no_correction = np.zeros(self.trial.row_count)
        solved = []
        for _ in range(draws):
            weights = self.trial.bootstrap_weights(rng)
            fit = fitter.refit(folds, weights)
            control, treated = (
                project(self.model, fit.score, predicted, predicted, no_correction, weights)
                for predicted in fit.predicted_outcomes
            )
            if control is None or treated is None:
                continue
            contrasts = self.model.contrasts(control.coefficients, treated.coefficients, self.grid)
            solved.append(contrasts.values)
        if len(solved) < _MIN_SOLVED_DRAWS * draws:
            return np.full(self.size, np.nan)
        return np.asarray(np.std(solved, axis=0, ddof=1))

    def _one_repeat(self, repeat: Repeat, efficient: bool) -> RepeatEstimates:
        """Solves the equation, with the jackknife's correction if there is one.

        The jackknife sees the models' noise but not their misfit, which biases the estimate at the
        same order. The square of the correction is added to the variance to allow for that.
        """
        plain = self._solve(repeat, efficient, [None] * len(ARMS))
        if not efficient or repeat.bias_rows is None:
            return plain
        corrected = self._solve(repeat, efficient, repeat.bias_rows)
        shift = corrected.values - plain.values
        return RepeatEstimates(
            values=np.where(np.isfinite(shift), corrected.values, np.nan),
            variances=corrected.variances + shift**2,
        )

    def _solve(
        self, repeat: Repeat, efficient: bool, extra: Sequence[PseudoRows | None]
    ) -> RepeatEstimates:
        predicted = repeat.outcomes.predicted
        robust = repeat.outcomes.robust if efficient else predicted
        correction = repeat.correction if efficient else np.zeros_like(repeat.correction)
        control, treated = (
            project(
                self.model, repeat.score, predicted[arm], robust[arm], correction, extra=extra[arm]
            )
            for arm in ARMS
        )
        if control is None or treated is None:
            return RepeatEstimates.unknown(self.size)
        contrasts = self.model.contrasts(control.coefficients, treated.coefficients, self.grid)
        covariance = self.trial.covariance(np.hstack([control.influence, treated.influence]))
        variances = np.einsum("ij,jk,ik->i", contrasts.gradients, covariance, contrasts.gradients)
        return RepeatEstimates(values=contrasts.values, variances=np.maximum(variances, 0))


def _strength(trial: Trial, repeat: Repeat) -> float:
    centred = repeat.score - repeat.score.mean()
    by_row = centred * (centred + 2 * repeat.correction)
    net_variance = by_row.mean()
    se = np.sqrt(trial.variance(by_row - net_variance))
    score_varies = centred.std() > _ROUNDING_SPREAD * np.abs(repeat.score).max()
    return float(net_variance / se) if se > 0 and score_varies else 0.0
