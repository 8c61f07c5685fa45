"""What each stratum spends when it buys, from the moment conditions on one arm's buyers.

An arm's buyers mix always buyers with one other stratum, so E[Y | X] = w L_always(X) + (1 − w) L_other(X), where w is
the always buyers' share of them. The instruments B(X) are the gradient of that mean over the typical spending at X:
spending varies more where it is high, and otherwise a few large orders would decide the fit.

Coefficients come as a pair: the other stratum's, then the always buyers'. `freedom` says, for each coefficient, how
far the two may differ: 0 ties them.
"""

from dataclasses import dataclass

import numpy as np

from liftloop.methods.nuisance.model import gram
from liftloop.methods.nuisance.ridge import solve_ridge
from liftloop.methods.trial import Flags, Floats

MODELS = ("linear", "spline", "exponential")
LEVEL_SCALE = 3.0
"""When shrinking, two strata's levels may differ by this many times what a covariate typically moves."""


def precision(design: Floats, outcome: Floats) -> Floats:
    """One over each buyer's typical spending, from a log-linear fit."""
    size = np.abs(outcome)
    if not size.any():
        return np.ones(len(size))
    logs = np.log(size / size.mean() + 0.1)
    return np.asarray(
        np.exp(-np.clip(design @ solve_ridge(gram(design, logs, None)), logs.min(), logs.max()))
    )


def second_step_weights(means: Floats, always: Floats, outcome: Floats) -> Floats:
    """Factors that turn the instruments into the gradient over Var(Y | X), given a first fit's two `means`.

    That variance is w(1 − w)(L_always − L_other)² from not knowing the stratum, plus a share of the squared mean.
    """
    fitted = means[0] + always * (means[1] - means[0])
    size = (
        np.maximum(fitted, 0.1 * np.abs(outcome).mean()) if outcome.any() else np.ones(len(outcome))
    )
    between = always * (1 - always) * ((means[1] - means[0]) / size) ** 2
    within = max(np.mean(((outcome - fitted) / size) ** 2 - between), 0.25 * between.mean(), 1e-6)
    factors = 1 / (size * (between + within))
    return np.asarray(factors / factors.mean())


@dataclass(frozen=True)
class Additive:
    """Spending that is linear in the columns of `design`."""

    design: Floats
    separable: Flags

    def freedom(self, of_separable: float) -> Floats:
        return np.r_[LEVEL_SCALE, np.where(self.separable[1:], of_separable, 1.0)]

    def predict(self, pair: Floats) -> Floats:
        return pair @ self.design.T

    def gradients(self, pair: Floats) -> Floats:
        """∂L/∂β by stratum, coefficient and row."""
        return np.stack([self.design.T] * 2)

    def fit(
        self,
        outcome: Floats,
        always: Floats,
        weights: Floats,
        freedom: Floats,
        shrink: bool,
        start: Floats | None,
    ) -> Floats:
        width = self.design.shape[1]
        if weights.sum() <= 0:
            return np.zeros((2, width))
        weights = weights * precision(self.design, outcome)
        centre, level = np.average(always, weights=weights), np.average(outcome, weights=weights)
        both = np.hstack([self.design, self.design * freedom * (always - centre)[:, None]])
        moments = gram(both, outcome - level, weights * (weights.sum() / (weights @ weights)))
        if shrink:
            solution = solve_ridge(moments)
        else:
            solution = np.asarray(
                np.linalg.solve(moments[:-1, :-1] + 1e-4 * np.eye(2 * width), moments[:-1, -1])
            )
        shared, difference = solution[:width], solution[width:] * freedom
        shared[0] += level
        return np.stack([shared - centre * difference, shared + (1 - centre) * difference])


class Exponential:
    """The paper's exp(β0 + βA·A) + exp(β1 + βC·C). It fixes βA at 1, which would tie the model to the unit of A."""

    def __init__(self, design: Floats, separable: Flags) -> None:
        self._terms = (design.T[np.r_[True, separable[1:]]], design.T[~separable])
        self._split = len(self._terms[0])

    def freedom(self, of_separable: float) -> Floats:
        return np.r_[np.full(self._split, of_separable), np.ones(len(self._terms[1]))]

    def _parts(self, pair: Floats) -> Floats:
        """By term, stratum and row."""
        indices = np.stack(
            [pair[:, : self._split] @ self._terms[0], pair[:, self._split :] @ self._terms[1]]
        )
        return np.exp(np.clip(indices, -50, 50))

    def predict(self, pair: Floats) -> Floats:
        return np.asarray(self._parts(pair).sum(0))

    def gradients(self, pair: Floats) -> Floats:
        """∂L/∂β by stratum, coefficient and row."""
        return self._spread(self._parts(pair))

    def _spread(self, parts: Floats) -> Floats:
        return np.concatenate(
            [term * part[:, None] for term, part in zip(self._terms, parts, strict=True)], axis=1
        )

    def fit(
        self,
        outcome: Floats,
        always: Floats,
        weights: Floats,
        freedom: Floats,
        shrink: bool,
        start: Floats | None,
    ) -> Floats:
        """Damped Gauss-Newton on the quasi-Poisson loss, in the pair's mean and its difference over `freedom`."""
        width = len(freedom)
        level = np.average(outcome, weights=weights) if weights.sum() > 0 else 0.0
        centre = np.zeros(2 * width)
        centre[[0, self._split]] = np.log(level / 2) if level > 0 else -50
        to_pair = np.block(
            [[np.eye(width), np.diag(-freedom / 2)], [np.eye(width), np.diag(freedom / 2)]]
        )
        if level <= 0:
            return (to_pair @ centre).reshape(2, -1)
        mix = np.stack([1 - always, always])
        weights = weights / (level * weights.mean())
        penalty = 0.5 if shrink else 0.01

        def evaluate(at: Floats) -> tuple[float, Floats, Floats]:
            parts = self._parts((to_pair @ at).reshape(2, -1)) * mix
            mean = parts.sum((0, 1))
            loss = (
                weights @ (mean - outcome * np.log(mean))
                + penalty * (at - centre) @ (at - centre) / 2
            )
            return float(loss), parts, mean

        def descend(beta: Floats, damping: float) -> tuple[float, Floats]:
            loss, parts, mean = evaluate(beta)
            for _ in range(50):
                slope = self._spread(parts).reshape(2 * width, -1)
                gradient = slope @ (weights * (outcome / mean - 1)) @ to_pair - penalty * (
                    beta - centre
                )
                slope *= np.sqrt(weights / mean)
                curvature = to_pair.T @ (slope @ slope.T) @ to_pair + penalty * np.eye(2 * width)
                if gradient @ np.linalg.solve(curvature, gradient) < 1e-3:
                    break
                for _ in range(20):
                    step = np.linalg.solve(
                        curvature + damping * np.diag(curvature.diagonal()), gradient
                    )
                    if (state := evaluate(beta + step))[0] <= loss:
                        break
                    damping *= 10
                else:
                    break
                beta, (loss, parts, mean), damping = beta + step, state, damping / 10
            return loss, beta

        if start is not None:
            return (to_pair @ descend(np.linalg.lstsq(to_pair, start.ravel())[0], 1e-5)[1]).reshape(
                2, -1
            )
        found = [descend(centre, 1e-2)]
        if not shrink:
            # The loss has several optima: also start with the two strata's slopes in C opposed, either way round.
            slopes = found[0][1][self._split + 1 : width]
            for sign in (-2, 2):
                opposed = centre.copy()
                opposed[width + self._split + 1 :] = sign * slopes / (np.linalg.norm(slopes) or 1.0)
                found.append(descend(opposed, 1e-2))
        return (to_pair @ min(found, key=lambda fit: fit[0])[1]).reshape(2, -1)
