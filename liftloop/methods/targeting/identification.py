"""Whether the covariates can tell an arm's two kinds of buyer apart.

The paper's condition asks that w, 1 − w and their products with q(A) be linearly independent, where
w is the always buyers' share of the buyers. Estimation noise makes any fitted w pass that. So what
is independent in them is measured against the noise in w, as a conditional first-stage F statistic
measures an instrument.
"""

from typing import NamedTuple

import numpy as np

from liftloop.methods.arrays import Flags, Floats
from liftloop.methods.targeting.model import CovariateMatrices, StrataModel
from liftloop.methods.targeting.shares import ALWAYS, OTHER_BUYERS, TINY
from liftloop.methods.targeting.spending import spending_precision

_LOGIT_DOUBT = 0.06
"""The log-odds of w are never trusted more closely than this, as their model is not exact."""
_RELATIVE_RIDGE = 1e-10  # only keeps the curvature invertible


class _AlwaysShare(NamedTuple):
    """Each buyer's w, and what the separable covariates add to it with the others held fixed."""

    total: Floats
    from_separable: Floats


class Identification:
    """Measures how strongly one arm's two stratum means are identified.

    Give `add_draw` each bootstrap draw of the purchase model, then ask for the `strength`.

    Args:
        model: The model.
        arm: The arm.
        buyers: The covariates of its buyers.
        purchases: The fitted coefficients of the purchase model.
    """

    def __init__(
        self, model: StrataModel, arm: int, buyers: CovariateMatrices, purchases: Floats
    ) -> None:
        self._model = model
        self._arm = arm
        self._buyers = buyers
        spline = np.where(model.separable_columns(), buyers.spline.mean(axis=0), buyers.spline)
        self._buyers_at_mean_separable = CovariateMatrices(
            spline=spline, linear=spline[:, model.linear_columns()]
        )
        self._fitted = self._always_share(purchases)
        self._squared_error_of_total = np.zeros(len(spline))
        self._squared_error_from_separable = np.zeros(len(spline))
        self._draws = 0

    def add_draw(self, purchases: Floats) -> None:
        """Notes how far one draw of the purchase model's coefficients moves w."""
        drawn = self._always_share(purchases)
        fitted = self._fitted
        self._squared_error_of_total += (drawn.total - fitted.total) ** 2
        self._squared_error_from_separable += (drawn.from_separable - fitted.from_separable) ** 2
        self._draws += 1

    def strength(
        self, fits: list[Floats], outcome: Floats, everyone: CovariateMatrices, chances: Floats
    ) -> float:
        """The ratio of signal to noise for the worse of the two stratum means.

        Args:
            fits: Pairs of spending coefficients. The least favourable counts.
            outcome: What each of the arm's buyers spent.
            everyone: The covariates of all rows, over which the stratum means are taken.
            chances: The strata's chances in all rows.
        """
        ratios = [self._separable_ratio()] if self._model.separable else []
        weights = spending_precision(self._buyers.linear, outcome)
        for pair in fits:
            ratios.extend(self._stratum_mean_ratios(pair, weights, everyone, chances))
        return float(min(ratios))

    def _always_share(self, purchases: Floats) -> _AlwaysShare:
        def share_among(rows: CovariateMatrices) -> Floats:
            return self._model.always_share(self._model.chances(purchases, rows), self._arm)

        total = share_among(self._buyers)
        without_separable = share_among(self._buyers_at_mean_separable)
        return _AlwaysShare(total=total, from_separable=total - without_separable)

    def _separable_ratio(self) -> float:
        """The ratio of signal to noise in what the separable covariates add to w."""
        signal = self._fitted.from_separable
        noise = self._squared_error_from_separable / self._draws
        return float(signal @ signal / max(noise.sum(), TINY))

    def _stratum_mean_ratios(
        self, pair: Floats, weights: Floats, everyone: CovariateMatrices, chances: Floats
    ) -> list[float]:
        """The ratio of signal to noise of each stratum's mean, at one pair of coefficients."""
        share = self._fitted.total
        sampling_variance = self._squared_error_of_total / self._draws
        share_variance = sampling_variance + (_LOGIT_DOUBT * share * (1 - share)) ** 2

        among_buyers = self._model.spending_model(self._buyers)
        of_separable = 0.0 if self._model.separable_effect == "shared" else 1.0
        free = among_buyers.freedom(of_separable) > 0
        other, always = _in_free_coefficients(among_buyers.gradients(pair), free)
        mixed = other + share * (always - other)
        curvature = (mixed * weights) @ mixed.T
        curvature += np.diag(_RELATIVE_RIDGE * curvature.diagonal() + TINY * curvature.max())

        # Up to a factor, the gradient of each stratum's mean over all rows, as one column.
        stratum_chances = chances[[OTHER_BUYERS[self._arm], ALWAYS], :, None]
        mean_gradients = self._model.spending_model(everyone).gradients(pair) @ stratum_chances

        ratios = []
        for mean_gradient in _in_free_coefficients(mean_gradients, free):
            direction = np.linalg.solve(curvature, mean_gradient[:, 0])
            signal = weights @ (direction @ mixed) ** 2
            noise = (weights * share_variance) @ (direction @ (always - other)) ** 2
            ratios.append(signal / noise if noise > 0 else 0.0)
        return ratios


def _in_free_coefficients(gradients: Floats, free: Flags) -> Floats:
    """Restates both strata's gradients in the coefficients that are fitted.

    Those are the other stratum's coefficients, then the always buyers' departures from the `free`
    ones among them. Both arrays are by stratum (other, always), coefficient and row.
    """
    only_always_buyers = np.array([0, 1])[:, None, None]
    return np.concatenate([gradients, gradients[:, free] * only_always_buyers], axis=1)
