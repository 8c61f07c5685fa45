"""Least-squares projection of each arm's mean outcome on a working model of the score."""

from collections.abc import Callable
from dataclasses import dataclass
from math import comb

import numpy as np

from liftloop.errors import ParameterError
from liftloop.methods.trial import Floats, numbers

ScoreFunction = Callable[[Floats, Floats], Floats]

SCORES: dict[str, ScoreFunction] = {
    "difference": lambda control, treated: treated - control,
    "treated": lambda control, treated: treated,
    "control": lambda control, treated: control,
}
MODELS = ("linear", "exponential", "polynomial")


def score_and_correction(
    function: ScoreFunction, predicted: Floats, response: Floats, inverse: Floats
) -> tuple[Floats, Floats]:
    """The score s = f(m0, m1), and Σ_a (∂f/∂m_a) w_a (M − m_a), whose mean given the covariates is its error."""
    try:
        with np.errstate(all="ignore"):
            score = numbers("score", function(*predicted), len(response))
            correction = np.zeros(len(response))
            for arm in (0, 1):
                step = np.zeros_like(predicted)
                step[arm] = 1e-5 * np.where(predicted[arm] == 0, 1e-3, np.abs(predicted[arm]))
                rise = numbers(
                    "score",
                    function(*(predicted + step)) - function(*(predicted - step)),
                    len(response),
                )
                correction += rise / (2 * step[arm]) * inverse[arm] * (response - predicted[arm])
    except ParameterError as error:
        raise ParameterError(
            "score must map two arrays, the predicted responses under control and under treatment, to one finite, "
            "differentiable value a row."
        ) from error
    return score, correction


@dataclass(frozen=True)
class WorkingModel:
    """η(s; β): a polynomial in the standardised score, or the exponential of one."""

    degree: int
    exponential: bool
    centre: float = 0.0
    scale: float = 1.0

    def evaluate(self, score: Floats, beta: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """η, its gradient g in β, ∂η/∂s and ∂g/∂s."""
        powers = np.vander((score - self.centre) / self.scale, self.degree + 1, increasing=True)
        rises = np.zeros_like(powers)
        rises[:, 1:] = powers[:, :-1] * np.arange(1, self.degree + 1) / self.scale
        index, rise = powers @ beta, rises @ beta
        if not self.exponential:
            return index, powers, rise, rises
        mean = np.exp(index)
        return (
            mean,
            mean[:, None] * powers,
            mean * rise,
            mean[:, None] * (rises + rise[:, None] * powers),
        )

    def to_raw(self) -> Floats:
        """The matrix that turns β into coefficients of the score's own powers."""
        size = self.degree + 1
        return np.array(
            [
                [
                    comb(k, j) * (-self.centre) ** (k - j) / self.scale**k if k >= j else 0.0
                    for k in range(size)
                ]
                for j in range(size)
            ]
        )


def estimating_function(
    model: WorkingModel,
    beta: Floats,
    score: Floats,
    mean: Floats,
    robust: Floats,
    correction: Floats,
) -> Floats:
    """One arm's efficient estimating function, by row. With `robust = mean` and no correction it is the moment one."""
    fitted, gradient, rise, gradient_rise = model.evaluate(score, beta)
    through_score = gradient_rise * (mean - fitted)[:, None] - gradient * rise[:, None]
    result: Floats = gradient * (robust - fitted)[:, None] + through_score * correction[:, None]
    return result


def project(
    model: WorkingModel,
    score: Floats,
    mean: Floats,
    robust: Floats,
    correction: Floats,
    weights: Floats | None = None,
) -> tuple[Floats, Floats] | None:
    """β and its influence values by Newton's method, or None if the equation has no root that is a minimum."""
    unit = float(np.abs(mean).mean() + np.abs(robust).mean()) / 2 or 1.0
    mean, robust = mean / unit, robust / unit
    share = np.full(len(score), 1 / len(score)) if weights is None else weights / weights.sum()

    def equation(beta: Floats) -> Floats:
        return share @ estimating_function(model, beta, score, mean, robust, correction)

    beta = np.zeros(model.degree + 1)
    if model.exponential:
        if share @ robust <= 0:
            return None
        beta[0] = np.log(share @ robust)
    for _ in range(50):
        curvature = (
            np.column_stack(
                [equation(beta - h) - equation(beta + h) for h in 1e-4 * np.eye(len(beta))]
            )
            / 2e-4
        )
        if not np.isfinite(curvature).all():
            return None
        convex = np.linalg.eigvalsh(curvature + curvature.T)[0] > 1e-10
        if not convex and not model.exponential:
            return None
        if convex:
            step = np.linalg.solve(curvature, equation(beta))
        else:
            gradient = model.evaluate(score, beta)[1]
            step = np.linalg.lstsq((gradient.T * share) @ gradient, equation(beta))[0]
        size = np.abs(step).max()
        beta = beta + (step / max(1.0, 2 * size) if model.exponential else step)
        if convex and (size < 1e-8 or not model.exponential):
            break
    else:
        return None
    influence = (
        estimating_function(model, beta, score, mean, robust, correction)
        @ np.linalg.inv(curvature).T
    )
    if model.exponential:
        beta[0] += np.log(unit)
        return beta, influence
    return beta * unit, influence * unit


def contrasts(
    model: WorkingModel, control: Floats, treated: Floats, grid: Floats
) -> tuple[Floats, Floats]:
    """The reported coefficients, then the effect at each grid point; and their gradients in (β0, β1)."""
    raw = model.to_raw()
    if model.exponential:
        terms = np.block([[raw, np.zeros_like(raw)], [np.zeros_like(raw), raw]])
    else:
        terms = np.hstack([-raw, raw])
    (low, low_gradient, _, _), (high, high_gradient, _, _) = (
        model.evaluate(grid, b) for b in (control, treated)
    )
    values = np.concatenate([terms @ np.concatenate([control, treated]), high - low])
    return values, np.vstack([terms, np.hstack([-low_gradient, high_gradient])])


def term_names(model: WorkingModel) -> list[str]:
    if model.exponential:
        return ["control_log_level", "control_rate", "treated_log_level", "treated_rate"]
    return ["intercept", "slope", *(f"power_{power}" for power in range(2, model.degree + 1))]
