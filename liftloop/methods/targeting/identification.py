"""Whether the covariates can tell an arm's two kinds of buyer apart.

The paper's condition asks that w, 1 − w and their products with q(A) be linearly independent, where w is the always
buyers' share of the buyers. Estimation noise makes any fitted w pass that. So what is independent in them is measured
against the noise in w, as a conditional first-stage F statistic measures an instrument.
"""

import numpy as np

from liftloop.methods.targeting.model import OTHER_BUYERS, Design, Form
from liftloop.methods.targeting.shares import ALWAYS, TINY
from liftloop.methods.targeting.spending import precision
from liftloop.methods.trial import Flags, Floats

MIN_STRENGTH = 10.0
LOGIT_DOUBT = 0.06
"""However many rows there are, the log-odds of w are trusted no more closely than this: their model is not exact."""


class Identification:
    """Collects bootstrap draws of one arm's purchase model, then gives the `strength` of its identification."""

    def __init__(self, form: Form, arm: int, buyers: Design, purchases: Floats) -> None:
        self._form, self._arm, self._buyers = form, arm, buyers
        straight, separable = form.columns()
        levelled = np.where(separable, buyers.spline.mean(0), buyers.spline)
        self._levelled = Design(levelled, levelled[:, straight])
        self._signal = self._shares(purchases)
        self._squares = np.zeros_like(self._signal)
        self._draws = 0

    def _shares(self, purchases: Floats) -> Floats:
        """w, and what the separable covariates add to it with the others held fixed."""
        share, levelled = (
            self._form.always_share(self._form.chances(purchases, rows), self._arm)
            for rows in (self._buyers, self._levelled)
        )
        return np.stack([share, share - levelled])

    def add(self, purchases: Floats) -> None:
        self._draws += 1
        self._squares += (self._shares(purchases) - self._signal) ** 2

    def strength(
        self, fits: list[Floats], outcome: Floats, everyone: Design, chances: Floats
    ) -> float:
        """The ratio of signal to noise for the worse of the two stratum means, at the least favourable of `fits`."""
        form, (share, moved), noise = self._form, self._signal, self._squares / self._draws
        ratios = [moved @ moved / max(noise[1].sum(), TINY)] if form.separable else []
        doubt = noise[0] + (LOGIT_DOUBT * share * (1 - share)) ** 2
        weights = precision(self._buyers.linear, outcome)
        among_buyers, among_all = form.spending(self._buyers), form.spending(everyone)
        free = among_buyers.freedom(form.separable_effect != "shared") > 0
        for pair in fits:
            other, always = _in_free_coefficients(among_buyers.gradients(pair), free)
            mixed = other + share * (always - other)
            curvature = (mixed * weights) @ mixed.T
            curvature += np.diag(1e-10 * curvature.diagonal() + TINY * curvature.max())
            strata = chances[[OTHER_BUYERS[self._arm], ALWAYS], :, None]
            for target in _in_free_coefficients(among_all.gradients(pair) @ strata, free):
                direction = np.linalg.solve(curvature, target[:, 0])
                shaken = (weights * doubt) @ (direction @ (always - other)) ** 2
                ratios.append(weights @ (direction @ mixed) ** 2 / shaken if shaken > 0 else 0.0)
        return float(min(ratios))


def _in_free_coefficients(gradients: Floats, free: Flags) -> Floats:
    """Both strata's gradients in the other stratum's coefficients and the always buyers' free departures from them."""
    return np.concatenate([gradients, gradients[:, free] * np.array([0, 1])[:, None, None]], axis=1)
