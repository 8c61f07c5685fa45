"""One regularised linear or logistic model on a spline basis, which can be stored as plain data."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from liftloop.errors import ParameterError
from liftloop.methods.nuisance.basis import CovariateBasis, check_frame
from liftloop.methods.nuisance.kernels import Floats
from liftloop.methods.nuisance.ridge import logistic_penalty, solve_ridge
from liftloop.methods.results import Result


@dataclass(frozen=True, repr=False, eq=False)
class Model(Result):
    """A fitted model. Predictions stay between `low` and `high`, the range of the target it was fitted to."""

    basis: CovariateBasis
    coefficients: Floats
    binary: bool
    low: float
    high: float

    def predict(self, covariates: pd.DataFrame) -> Floats:
        """The expected target of each row: a probability if the model is binary."""
        linear = self.basis.transform(covariates) @ self.coefficients
        return np.clip(sigmoid(linear) if self.binary else linear, self.low, self.high)

    def to_dict(self) -> dict[str, Any]:
        """The model as plain data, fit for JSON."""
        return {
            **vars(self),
            "basis": self.basis.to_dict(),
            "coefficients": self.coefficients.tolist(),
        }

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> Self:
        """The model that `to_dict` described."""
        return cls(
            **{
                **data,
                "basis": CovariateBasis.from_dict(data["basis"]),
                "coefficients": np.array(data["coefficients"]),
            }
        )


def fit_model(
    covariates: pd.DataFrame,
    target: ArrayLike,
    *,
    binary: bool = False,
    weights: ArrayLike | None = None,
) -> Model:
    """Fits a ridge regression on a spline basis, or a logistic one if `binary`. The data choose the penalty.

    Covariates may be numeric, categorical or missing, and there may be none. A binary target lies in [0, 1].
    """
    check_frame(covariates)
    if len(covariates) == 0:
        raise ParameterError("covariates has no rows: a model needs at least one.")
    values = check_vector("target", target, len(covariates), unit_interval=binary)
    scaled = check_weights(weights, len(values))
    basis = CovariateBasis.fit(covariates)
    design = basis.transform(covariates)
    if binary:
        coefficients = fit_logistic(design, values, scaled)
    else:
        level = values.mean()
        coefficients = solve_ridge(gram(design, values - level, scaled))
        coefficients[0] += level
    return Model(basis, coefficients, binary, float(values.min()), float(values.max()))


def gram(design: Floats, target: Floats, weights: Floats | None) -> Floats:
    """The weighted Gram matrix of the design with the target as a last column."""
    stacked = np.column_stack([design, target])
    if weights is not None:
        stacked *= np.sqrt(weights)[:, None]
    return stacked.T @ stacked


def fit_logistic(design: Floats, target: Floats, weights: Floats | None) -> Floats:
    """Ridge logistic regression by Newton's method, halving any step that raises the loss."""
    weights = np.ones(len(target)) if weights is None else weights
    coefficients = np.zeros(design.shape[1])
    share = weights @ target / weights.sum() if weights.any() else 0.5
    if not 1e-12 < share < 1 - 1e-12:
        coefficients[0] = 40 * np.sign(share - 0.5)
        return coefficients
    coefficients[0] = np.log(share / (1 - share))
    moments = gram(design, target, weights)
    penalty = np.full(len(coefficients), logistic_penalty(moments[:-1, :-1], moments[-1, :-1]))
    penalty[0] = 0

    def evaluate(at: Floats) -> tuple[float, Floats]:
        linear = design @ at
        losses = np.maximum(linear, 0) + np.log1p(np.exp(-np.abs(linear))) - target * linear
        return float(weights @ losses + penalty @ at**2 / 2), sigmoid(linear)

    loss, fitted = evaluate(coefficients)
    for _ in range(100):
        gradient = (weights * (target - fitted)) @ design - penalty * coefficients
        scaled = design.T * np.sqrt(weights * fitted * (1 - fitted))
        step = np.linalg.solve(scaled @ scaled.T + np.diag(penalty + 1e-12), gradient)
        if gradient @ step < 1e-4:
            return coefficients + step
        while (trial := evaluate(coefficients + step))[0] > loss:
            step /= 2
        coefficients, (loss, fitted) = coefficients + step, trial
    return coefficients


def sigmoid(linear: Floats) -> Floats:
    """The probability that goes with some log-odds."""
    return 1 / (1 + np.exp(-np.maximum(linear, -700)))


def check_vector(name: str, values: ArrayLike, rows: int, *, unit_interval: bool = False) -> Floats:
    """`values` as finite floats, one for each row."""
    try:
        array = np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ParameterError(f"{name} must hold numbers only: {error}.") from error
    if array.shape != (rows,):
        raise ParameterError(
            f"{name} must have one value for each of the {rows} rows, but its shape is {array.shape}."
        )
    bad = ~((array >= 0) & (array <= 1)) if unit_interval else ~np.isfinite(array)
    if bad.any():
        rule = "between 0 and 1" if unit_interval else "finite"
        raise ParameterError(
            f"{name} must be {rule}, but position {bad.argmax()} holds {array[bad.argmax()]}."
        )
    return array


def check_weights(weights: ArrayLike | None, rows: int) -> Floats | None:
    """Weights scaled to sum to their effective sample size, so that their unit does not change the penalty."""
    if weights is None or rows == 0:
        return None
    array = check_vector("weights", weights, rows)
    if array.min() < 0 or array.max() == 0:
        raise ParameterError(
            f"weights must be at least 0 and not all 0, but the smallest is {array.min()}."
        )
    return array * (array.sum() / (array @ array))
