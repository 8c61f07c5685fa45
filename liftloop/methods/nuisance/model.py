"""One regularised linear or logistic model on a spline basis, which can be stored as plain data."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from liftloop.errors import ParameterError
from liftloop.methods.arguments import as_numbers
from liftloop.methods.arrays import Floats
from liftloop.methods.nuisance.basis import CovariateBasis, require_covariates
from liftloop.methods.nuisance.logistic import fit_logistic, sigmoid
from liftloop.methods.nuisance.ridge import gram, solve_ridge
from liftloop.methods.results import Result


@dataclass(frozen=True, repr=False, eq=False)
class Model(Result):
    """A fitted model of one target, as `fit_model` returns it.

    Attributes:
        basis: Turns covariates into the design matrix.
        coefficients: One for each design column, intercept first.
        binary: Whether the model is logistic, so that the coefficients give log-odds.
        low: The smallest target that it was fitted to. No prediction is lower.
        high: The largest target that it was fitted to. No prediction is higher.
    """

    basis: CovariateBasis
    coefficients: Floats
    binary: bool
    low: float
    high: float

    def predict(self, covariates: pd.DataFrame) -> Floats:
        """Predicts the target.

        Args:
            covariates: Rows with the covariates that the model uses. Missing values and new
                categories are allowed.

        Returns:
            The expected target of each row: a probability if the model is binary.
        """
        linear = self.basis.transform(covariates) @ self.coefficients
        expected = sigmoid(linear) if self.binary else linear
        return np.clip(expected, self.low, self.high)

    def to_dict(self) -> dict[str, Any]:
        """Describes the model for storage.

        Returns:
            Plain data, fit for JSON, which `from_dict` reads.
        """
        return {
            "basis": self.basis.to_dict(),
            "coefficients": self.coefficients.tolist(),
            "binary": self.binary,
            "low": self.low,
            "high": self.high,
        }

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> Self:
        """Restores a stored model.

        Args:
            data: What `to_dict` returned.

        Returns:
            A model that makes the same predictions.
        """
        return cls(
            basis=CovariateBasis.from_dict(data["basis"]),
            coefficients=np.array(data["coefficients"]),
            binary=data["binary"],
            low=data["low"],
            high=data["high"],
        )


def fit_model(
    covariates: pd.DataFrame,
    target: ArrayLike,
    *,
    binary: bool = False,
    weights: ArrayLike | None = None,
) -> Model:
    """Fits a ridge or logistic regression on a spline basis. The data choose the penalty.

    Args:
        covariates: Numeric, categorical or missing values. It may have no columns.
        target: A number for each row, between 0 and 1 if `binary`.
        binary: Whether the target is a probability, which makes the model logistic.
        weights: Row weights, in any unit. By default equal.

    Returns:
        The fitted model.
    """
    require_covariates(covariates)
    if len(covariates) == 0:
        raise ParameterError("covariates has no rows: a model needs at least one.")
    values = as_target("target", target, len(covariates), binary=binary)
    row_weights = as_weights(weights, len(values))
    basis = CovariateBasis.fit(covariates)
    design = basis.transform(covariates)
    if binary:
        coefficients = fit_logistic(design, values, row_weights)
    else:
        mean = values.mean()  # taken off before squares are summed, to keep their digits
        coefficients = solve_ridge(gram(design, values - mean, row_weights))
        coefficients[0] += mean
    return Model(
        basis=basis,
        coefficients=coefficients,
        binary=binary,
        low=float(values.min()),
        high=float(values.max()),
    )


def as_target(name: str, values: ArrayLike, rows: int, *, binary: bool) -> Floats:
    """Reads the argument `name` as a finite number for each row, between 0 and 1 if `binary`."""
    target = _as_uncopied_numbers(name, values, rows)
    if binary:
        outside = (target < 0) | (target > 1)
        if outside.any():
            position = outside.argmax()
            raise ParameterError(
                f"{name} must be between 0 and 1, but position {position} holds {target[position]}."
            )
    return target


def as_weights(weights: ArrayLike | None, rows: int) -> Floats | None:
    """Reads row weights, if there are any, and scales them to sum to their effective sample size.

    Their unit then does not change the penalty.
    """
    if weights is None or rows == 0:
        return None
    array = _as_uncopied_numbers("weights", weights, rows)
    if array.min() < 0 or array.max() == 0:
        raise ParameterError(
            f"weights must be at least 0 and not all 0, but the smallest is {array.min()}."
        )
    return array * (array.sum() / (array @ array))


def _as_uncopied_numbers(name: str, values: ArrayLike, rows: int) -> Floats:
    """Checks an argument as `as_numbers` does, but keeps its layout in memory.

    BLAS adds up a contiguous copy of a strided column in another order, which changes last digits.
    """
    as_numbers(name, values, rows)
    return np.asarray(values, np.float64)
