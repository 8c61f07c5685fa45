"""Out-of-fold predictions for one campaign: no row is predicted by a model that saw its outcome or its arm."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from liftloop.errors import ParameterError
from liftloop.methods.nuisance.basis import CovariateBasis, check_frame
from liftloop.methods.nuisance.kernels import Floats
from liftloop.methods.nuisance.learners import choose_learners, fit_learner
from liftloop.methods.nuisance.model import check_vector, check_weights, fit_logistic, gram, sigmoid
from liftloop.methods.nuisance.ridge import solve_ridge
from liftloop.methods.results import Result
from liftloop.methods.seeds import derive_seed, hash_ids


@dataclass(frozen=True, repr=False, eq=False)
class Predictions(Result):
    """Each row's expected outcome without (`mu0`) and with (`mu1`) treatment, and its unclipped `propensity`."""

    mu0: Floats
    mu1: Floats
    propensity: Floats | None = None

    def to_pandas(self) -> pd.DataFrame:
        """A row for each input row."""
        return pd.DataFrame(
            {name: values for name, values in vars(self).items() if values is not None}
        )


def assign_folds(unit_ids: Any, folds: int = 5, seed: int = 0) -> NDArray[np.int64]:
    """A fold from 0 to `folds - 1` for each id. It depends on the id and the seed alone, so a unit has one fold."""
    if not isinstance(folds, int | np.integer) or folds < 2:
        raise ParameterError(f"folds must be a whole number of at least 2, not {folds!r}.")
    return (hash_ids(unit_ids, derive_seed(seed, "folds")) % np.uint64(folds)).astype(np.int64)


def cross_fit(
    covariates: pd.DataFrame,
    outcome: ArrayLike,
    treated: ArrayLike,
    *,
    folds: ArrayLike,
    learner: Any = "linear",
    binary: bool = False,
    weights: ArrayLike | None = None,
    fit_propensity: bool = False,
    propensity_learner: Any = None,
    seed: int = 0,
) -> Predictions:
    """Fits an outcome model for each arm, and optionally a propensity model, leaving out each fold in turn.

    Args:
        covariates: Numeric, categorical or missing values from before treatment. It may have no columns.
        outcome: A number for each row, between 0 and 1 if `binary`.
        treated: True or 1 for treated rows.
        folds: Each row's fold, as from `assign_folds`.
        learner: "linear" (ridge or logistic regression on splines), "boosting", or a scikit-learn estimator. A
            pipeline gets the frame as it is; any other estimator gets numbers with no gaps.
        binary: Whether the outcome is a probability.
        weights: Row weights for the outcome models.
        fit_propensity: Whether to predict the chance of treatment too.
        propensity_learner: As `learner`. By default the same if that is a name, and otherwise "linear".
        seed: Seeds learners that draw random numbers.

    Where a fold's training rows lack an arm, that arm borrows the other's model.
    """
    check_frame(covariates)
    rows = len(covariates)
    target = check_vector("outcome", outcome, rows, unit_interval=binary)
    arm = check_flags("treated", treated, rows)
    fold = check_folds(folds, rows)
    scaled = check_weights(weights, rows)
    learner, propensity_learner = choose_learners(learner, propensity_learner)

    needs_design = learner == "linear" or (fit_propensity and propensity_learner == "linear")
    design = (
        CovariateBasis.fit(covariates).transform(covariates)
        if needs_design
        else np.empty((rows, 0))
    )
    fitter = _FoldFitter(covariates, design, fold, seed)
    if learner == "linear" and not binary:
        mu0, mu1 = _cross_fit_ridge(design, target, arm, fold, scaled)
    else:
        mu0, mu1 = (fitter.predict(learner, target, side, scaled, binary) for side in (~arm, arm))
    if not fit_propensity:
        return Predictions(mu0, mu1)
    return Predictions(
        mu0,
        mu1,
        fitter.predict(propensity_learner, arm.astype(float), np.ones(rows, bool), None, True),
    )


def check_flags(name: str, values: ArrayLike, rows: int) -> NDArray[np.bool_]:
    """`values` as booleans, one for each row."""
    array = np.asarray(values)
    if array.dtype == bool and array.shape == (rows,):
        return array
    numbers = check_vector(name, values, rows)
    bad = (numbers != 0) & (numbers != 1)
    if bad.any():
        raise ParameterError(
            f"{name} must be 0 or 1, but position {bad.argmax()} holds {numbers[bad.argmax()]}."
        )
    return np.asarray(numbers == 1)


def check_folds(folds: ArrayLike, rows: int) -> NDArray[np.int64]:
    """Fold numbers, one for each row."""
    array = np.asarray(folds)
    if array.shape != (rows,) or (
        rows and (array.dtype.kind not in "iu" or array.min() < 0 or array.max() > 999)
    ):
        raise ParameterError(
            f"folds must give each of the {rows} rows a fold from 0 to 999, as assign_folds does."
        )
    return array.astype(np.int64, copy=False)


@dataclass(frozen=True)
class _FoldFitter:
    covariates: pd.DataFrame
    design: Floats
    fold: NDArray[np.int64]
    seed: int

    def predict(
        self,
        learner: Any,
        target: Floats,
        side: NDArray[np.bool_],
        weights: Floats | None,
        binary: bool,
    ) -> Floats:
        """Predictions for every row from models fitted on the rows of `side` in the other folds."""
        found = np.full(len(target), 0.5 if binary else 0.0)
        for fold in np.flatnonzero(np.bincount(self.fold)):
            held = self.fold == fold
            usable = ~held if weights is None else ~held & (weights > 0)
            train = usable & side if (usable & side).any() else usable
            if not train.any():
                continue
            own = None if weights is None else weights[train]
            if learner == "linear":
                found[held] = sigmoid(
                    self.design[held] @ fit_logistic(self.design[train], target[train], own)
                )
            else:
                model = fit_learner(
                    learner,
                    self.covariates[train],
                    target[train],
                    own,
                    binary=binary,
                    seed=self.seed,
                )
                found[held] = model(self.covariates[held])
        return found


def _cross_fit_ridge(
    design: Floats,
    target: Floats,
    arm: NDArray[np.bool_],
    fold: NDArray[np.int64],
    weights: Floats | None,
) -> Floats:
    """Both arms' predictions, from one Gram matrix for each fold and arm."""
    found = np.zeros((2, len(target)))
    if len(target) == 0 or fold.min() == fold.max():
        return found
    count, level = fold.max() + 1, target.mean()
    cell = (2 * fold + arm).astype(np.int16)
    cells = np.split(
        np.argsort(cell, kind="stable"), np.bincount(cell, minlength=2 * count).cumsum()[:-1]
    )
    designs = [design.take(rows, axis=0) for rows in cells]
    grams = np.array(
        [
            gram(own, target[rows] - level, None if weights is None else weights[rows])
            for own, rows in zip(designs, cells, strict=True)
        ]
    )
    training = np.tensordot(1 - np.eye(count), grams.reshape(count, 2, *grams.shape[1:]), 1)
    training = np.where(training[..., :1, :1] > 0, training, training[:, ::-1])
    coefficients = solve_ridge(training)
    coefficients[..., 0] += level
    ranges = np.array(
        [(target[rows].min(initial=np.inf), target[rows].max(initial=-np.inf)) for rows in cells]
    )
    for index, rows in enumerate(cells):
        others = ranges[np.arange(2 * count) // 2 != index // 2]
        found[:, rows] = np.clip(
            coefficients[index // 2] @ designs[index].T, others[:, 0].min(), others[:, 1].max()
        )
    return found
