"""Out-of-fold predictions for one campaign.

No row is predicted by a model that saw its outcome or its arm.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from liftloop.errors import ParameterError
from liftloop.methods.arguments import as_flags, require_count
from liftloop.methods.arrays import Codes, Flags, Floats
from liftloop.methods.nuisance.basis import CovariateBasis, require_covariates
from liftloop.methods.nuisance.learners import choose_learners, fit_learner
from liftloop.methods.nuisance.logistic import fit_logistic, sigmoid
from liftloop.methods.nuisance.model import as_target, as_weights
from liftloop.methods.nuisance.ridge import gram, solve_ridge
from liftloop.methods.results import Result
from liftloop.methods.seeds import derive_seed, hash_ids

_MAX_FOLD = 999
_ARMS = 2  # control, then treated


@dataclass(frozen=True, repr=False, eq=False)
class Predictions(Result):
    """Out-of-fold predictions, as `cross_fit` returns them.

    Attributes:
        mu0: Each row's expected outcome without treatment.
        mu1: Each row's expected outcome with treatment.
        propensity: Each row's chance of treatment, unclipped. None unless it was asked for.
    """

    mu0: Floats
    mu1: Floats
    propensity: Floats | None = None

    def to_pandas(self) -> pd.DataFrame:
        """Puts the predictions in a frame.

        Returns:
            A row for each input row, with `mu0`, `mu1` and, if it was fitted, `propensity`.
        """
        columns = {"mu0": self.mu0, "mu1": self.mu1}
        if self.propensity is not None:
            columns["propensity"] = self.propensity
        return pd.DataFrame(columns)


def assign_folds(unit_ids: Any, folds: int = 5, seed: int = 0) -> NDArray[np.int64]:
    """Gives each id a fold. It depends on the id and the seed alone, so a unit has one fold.

    Args:
        unit_ids: Each row's unit id, or its cluster id.
        folds: How many folds there are, at least 2.
        seed: Another seed gives another split.

    Returns:
        A fold from 0 to `folds - 1` for each id.
    """
    require_count("folds", folds, 2)
    hashes = hash_ids(unit_ids, derive_seed(seed, "folds"))
    return (hashes % np.uint64(folds)).astype(np.int64)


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
    """Fits each arm's outcome model, and optionally a propensity model, without each fold in turn.

    Where a fold's training rows lack an arm, that arm borrows the other's model.

    Args:
        covariates: Numeric, categorical or missing values from before treatment. It may have no
            columns.
        outcome: A number for each row, between 0 and 1 if `binary`.
        treated: True or 1 for treated rows.
        folds: Each row's fold, as from `assign_folds`.
        learner: "linear" (ridge or logistic regression on splines), "boosting", or a scikit-learn
            estimator. A pipeline gets the frame as it is; any other estimator gets numbers with
            no gaps.
        binary: Whether the outcome is a probability.
        weights: Row weights for the outcome models.
        fit_propensity: Whether to predict the chance of treatment too.
        propensity_learner: As `learner`. By default the same if that is a name, and otherwise
            "linear".
        seed: Seeds learners that draw random numbers.

    Returns:
        Each row's predictions, from the models that were fitted without its fold.
    """
    require_covariates(covariates)
    rows = len(covariates)
    target = as_target("outcome", outcome, rows, binary=binary)
    is_treated = as_flags("treated", treated, rows)
    fold = as_folds(folds, rows)
    row_weights = as_weights(weights, rows)
    learners = choose_learners(learner, propensity_learner)

    if learners.outcome == "linear" or (fit_propensity and learners.propensity == "linear"):
        design = CovariateBasis.fit(covariates).transform(covariates)
    else:
        design = np.empty((rows, 0))
    fitter = _FoldFitter(covariates=covariates, design=design, fold=fold, seed=seed)

    if learners.outcome == "linear" and not binary:
        mu0, mu1 = _cross_fit_ridge(design, target, is_treated, fold, row_weights)
    else:
        mu0 = fitter.predict(learners.outcome, target, ~is_treated, row_weights, binary=binary)
        mu1 = fitter.predict(learners.outcome, target, is_treated, row_weights, binary=binary)
    propensity = None
    if fit_propensity:
        everyone = np.ones(rows, bool)
        propensity = fitter.predict(
            learners.propensity, is_treated.astype(float), everyone, weights=None, binary=True
        )
    return Predictions(mu0=mu0, mu1=mu1, propensity=propensity)


def arm_weights(treated: Flags, probability: Floats) -> Floats | None:
    """Row weights under which each arm of an experiment stands for all of its units.

    Args:
        treated: Whether each row was treated.
        probability: Each row's chance of treatment, or NaN where it is unknown.

    Returns:
        The inverse chance of each row's own arm. None if all chances are equal, or if any weight
        would not be finite.
    """
    weights = 1 / np.where(treated, probability, 1 - probability)
    if np.isfinite(weights).all() and np.ptp(probability) > 0:
        return weights
    return None


def as_folds(folds: ArrayLike, rows: int) -> NDArray[np.int64]:
    """Reads the argument `folds` as a fold number for each row."""
    array = np.asarray(folds)
    if array.shape != (rows,) or not _are_fold_numbers(array):
        raise ParameterError(
            f"folds must give each of the {rows} rows a fold from 0 to {_MAX_FOLD}, "
            "as assign_folds does."
        )
    return array.astype(np.int64, copy=False)


def _are_fold_numbers(array: NDArray[Any]) -> bool:
    if len(array) == 0:
        return True
    are_integers = array.dtype.kind in "iu"
    return bool(are_integers and array.min() >= 0 and array.max() <= _MAX_FOLD)


@dataclass(frozen=True)
class _FoldFitter:
    """Fits one model for each fold. "linear" means logistic here, and it alone reads `design`."""

    covariates: pd.DataFrame
    design: Floats
    fold: NDArray[np.int64]
    seed: int

    def predict(
        self, learner: Any, target: Floats, group: Flags, weights: Floats | None, *, binary: bool
    ) -> Floats:
        """Predicts every row, from a model of the rows of `group` in the other folds.

        If the other folds have none of the group, all their rows are used.
        """
        uninformed = 0.5 if binary else 0.0
        predictions = np.full(len(target), uninformed)
        for fold in np.flatnonzero(np.bincount(self.fold)):
            held_out = self.fold == fold
            usable = ~held_out
            if weights is not None:
                usable &= weights > 0
            train = usable & group
            if not train.any():
                train = usable
            if not train.any():
                continue
            train_weights = None if weights is None else weights[train]
            if learner == "linear":
                coefficients = fit_logistic(self.design[train], target[train], train_weights)
                predictions[held_out] = sigmoid(self.design[held_out] @ coefficients)
            else:
                predict = fit_learner(
                    learner,
                    self.covariates[train],
                    target[train],
                    train_weights,
                    binary=binary,
                    seed=self.seed,
                )
                predictions[held_out] = predict(self.covariates[held_out])
        return predictions


def _cross_fit_ridge(
    design: Floats, target: Floats, treated: Flags, fold: NDArray[np.int64], weights: Floats | None
) -> Floats:
    """Both arms' predictions, of shape (2, rows), from one Gram matrix for each cell.

    A cell is one arm of one fold. Predictions stay within the other folds' range of the target.
    """
    predictions = np.zeros((_ARMS, len(target)))
    if len(target) == 0 or fold.min() == fold.max():
        return predictions
    cells = _rows_by_cell(fold, treated)
    cell_designs = [design.take(rows, axis=0) for rows in cells]
    coefficients = _solve_cells(cells, cell_designs, target, weights)

    cell_folds = np.arange(len(cells)) // _ARMS
    lows = np.array([target[rows].min(initial=np.inf) for rows in cells])
    highs = np.array([target[rows].max(initial=-np.inf) for rows in cells])
    for rows, cell_design, held_out in zip(cells, cell_designs, cell_folds, strict=True):
        training = cell_folds != held_out
        unclipped = coefficients[held_out] @ cell_design.T
        predictions[:, rows] = np.clip(unclipped, lows[training].min(), highs[training].max())
    return predictions


def ridge_by_fold(
    design: Floats, target: Floats, treated: Flags, fold: Codes, weights: Floats | None
) -> Floats:
    """The coefficients behind `cross_fit`'s linear predictions, by fold, arm and design column."""
    cells = _rows_by_cell(fold, treated)
    cell_designs = [design.take(rows, axis=0) for rows in cells]
    return _solve_cells(cells, cell_designs, target, as_weights(weights, len(target)))


def _solve_cells(
    cells: list[Codes], cell_designs: list[Floats], target: Floats, weights: Floats | None
) -> Floats:
    mean = target.mean()  # taken off before squares are summed, to keep their digits
    grams = []
    for rows, cell_design in zip(cells, cell_designs, strict=True):
        cell_weights = None if weights is None else weights[rows]
        grams.append(gram(cell_design, target[rows] - mean, cell_weights))
    coefficients = solve_ridge(_training_grams(np.array(grams), len(cells) // _ARMS))
    coefficients[..., 0] += mean
    return coefficients


def _rows_by_cell(fold: NDArray[np.int64], treated: Flags) -> list[Codes]:
    """The rows of fold 0's control arm, of its treated arm, of fold 1's control arm, and so on."""
    cell = (_ARMS * fold).astype(np.int16)  # numpy sorts 16-bit integers in linear time
    cell += treated.astype(np.int16)
    ends = np.bincount(cell, minlength=_ARMS * (fold.max() + 1)).cumsum()
    return np.split(np.argsort(cell, kind="stable"), ends[:-1])


def _training_grams(cell_grams: Floats, fold_count: int) -> Floats:
    """For each fold and arm, the Gram matrix of that arm in the other folds.

    An arm that has no rows there borrows the other arm's.
    """
    by_fold = cell_grams.reshape(fold_count, _ARMS, *cell_grams.shape[1:])
    other_folds = 1 - np.eye(fold_count)
    training = np.tensordot(other_folds, by_fold, 1)
    has_rows = training[..., :1, :1] > 0
    return np.where(has_rows, training, np.flip(training, axis=1))
