"""One campaign's checked rows, as targeting and heterogeneity both need them."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from liftloop.errors import ParameterError, did_you_mean
from liftloop.methods.nuisance import assign_folds, cross_fit

Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]
Probability = ArrayLike | Literal["estimate"] | None

Z95 = 1.959963984540054
MIN_UNITS = 50
"""Fewer independent units in an arm than this cannot both fit models and test them."""


@dataclass(frozen=True)
class Trial:
    """Rows of an experiment. `unit` numbers the independent units from zero; a unit may have several rows."""

    covariates: pd.DataFrame
    outcome: Floats
    treated: Flags
    probability: Floats | None
    unit: NDArray[np.intp]
    ids: Any

    @classmethod
    def of(
        cls,
        covariates: pd.DataFrame,
        outcome: ArrayLike,
        treated: ArrayLike,
        probability: Probability = None,
        unit_ids: Any = None,
    ) -> "Trial":
        """Check a caller's arguments. No `probability` means one share for all; "estimate" leaves it to a model."""
        if not isinstance(covariates, pd.DataFrame):
            raise ParameterError(
                f"covariates must be a pandas DataFrame, not {type(covariates).__name__}."
            )
        rows = len(covariates)
        arm = flags("treated", treated, rows)
        chance: Floats | None
        if probability is None:
            chance = np.full(rows, arm.sum() / max(rows, 1))
        elif isinstance(probability, str):
            one_of("probability", probability, ["estimate"])
            chance = None
        else:
            chance = numbers("probability", probability, rows)
            if ((chance <= 0) | (chance >= 1)).any():
                raise ParameterError(
                    "probability must lie strictly between 0 and 1: every unit needs both chances."
                )
        ids = pd.Series(np.arange(rows) if unit_ids is None else unit_ids).reset_index(drop=True)
        if len(ids) != rows or ids.isna().any():
            raise ParameterError(
                f"unit_ids must hold one id for each of the {rows} rows, with none missing."
            )
        unit = pd.factorize(ids, sort=True)[0]
        return cls(
            covariates.reset_index(drop=True),
            numbers("outcome", outcome, rows),
            arm,
            chance,
            unit,
            ids,
        )

    @property
    def units(self) -> int:
        return int(self.unit.max(initial=-1)) + 1

    @property
    def weights(self) -> Floats | None:
        """Weights that make each arm look like the whole, or None if it already does given the covariates."""
        if self.probability is None or np.ptp(self.probability) == 0:
            return None
        share = self.treated.mean()
        return np.where(
            self.treated, share / self.probability, (1 - share) / (1 - self.probability)
        )

    def shortfall(self) -> str | None:
        """The status that says why nothing can be learned from these rows, if that is so."""
        smaller = min(len(np.unique(self.unit[arm])) for arm in (self.treated, ~self.treated))
        if smaller < MIN_UNITS:
            return "small_test" if smaller else "empty_arm"
        return None if self.covariates.nunique(dropna=False).gt(1).any() else "no_covariates"

    def folds(self, count: int, seed: int) -> NDArray[np.intp]:
        return np.asarray(assign_folds(self.ids, count, seed), np.intp)

    def scores(
        self,
        folds: NDArray[np.intp],
        learner: Any,
        predictions: tuple[ArrayLike, ArrayLike] | None = None,
    ) -> "Scores":
        """Doubly robust scores, from the given out-of-fold predictions or from models cross-fitted here."""
        chance = self.probability
        if predictions is None or chance is None:
            fit = cross_fit(
                self.covariates,
                self.outcome,
                self.treated,
                folds=folds,
                learner=learner,
                binary=is_binary(self.outcome),
                weights=self.weights,
                fit_propensity=chance is None,
            )
            chance = np.asarray(fit.propensity) if chance is None else chance
            predictions = (fit.mu0, fit.mu1) if predictions is None else predictions
        if len(predictions) != 2:
            raise ParameterError(
                "predictions must be a pair: out-of-fold outcomes under control and under treatment."
            )
        mean = np.stack(
            [numbers("predictions", values, len(self.outcome)) for values in predictions]
        )
        mean = np.clip(mean, self.outcome.min(), self.outcome.max())
        inverse = np.stack([~self.treated, self.treated]) / np.where(
            self.treated, chance, 1 - chance
        )
        poor_overlap = (
            self.probability is None and np.mean((chance < 0.01) | (chance > 0.99)) > 0.05
        )
        return Scores(mean, inverse, mean + inverse * (self.outcome - mean), bool(poor_overlap))

    def covariance(self, influence: Floats) -> Floats:
        """The covariance of the column means of centred `influence`, with each unit's rows taken together."""
        columns = influence.reshape(len(influence), -1)
        if self.units < len(columns):
            columns = np.column_stack([np.bincount(self.unit, column) for column in columns.T])
        result: Floats = columns.T @ columns / len(influence) ** 2 * self.units / (self.units - 1)
        return result

    def resample(self, rng: np.random.Generator) -> Floats:
        """Row weights of one Bayesian bootstrap draw over units. No row vanishes, so every model stays defined."""
        return rng.exponential(size=self.units)[self.unit]


@dataclass(frozen=True)
class Scores:
    """By arm (control first) and row: the predicted outcome, 1{in arm}/P(arm), and the doubly robust outcome."""

    mean: Floats
    inverse: Floats
    robust: Floats
    poor_overlap: bool

    @property
    def effect(self) -> Floats:
        result: Floats = self.robust[1] - self.robust[0]
        return result


def numbers(name: str, values: ArrayLike, rows: int) -> Floats:
    """`values` as one finite number a row. A single number stands for every row."""
    try:
        array = np.asarray(values, np.float64)
    except (TypeError, ValueError):
        raise ParameterError(f"{name} must hold numbers.") from None
    if array.ndim == 0:
        array = np.full(rows, array)
    if array.shape != (rows,):
        raise ParameterError(
            f"{name} must hold one value for each of the {rows} rows; its shape is {array.shape}."
        )
    if not np.isfinite(array).all():
        row = int(np.argmin(np.isfinite(array)))
        raise ParameterError(
            f"{name} is missing or infinite at position {row}. Fill or drop such rows."
        )
    return array


def flags(name: str, values: ArrayLike, rows: int) -> Flags:
    array = numbers(name, values, rows)
    if not is_binary(array):
        raise ParameterError(f"{name} must hold only 0 and 1, or True and False.")
    return array.astype(bool)


def is_binary(values: Floats) -> bool:
    return bool(((values == 0) | (values == 1)).all())


def one_of(name: str, value: str, known: Collection[str]) -> None:
    if value not in known:
        raise ParameterError(f"{name} cannot be {value!r}.{did_you_mean(str(value), known)}")


def at_least(name: str, value: int, bound: int) -> None:
    if not isinstance(value, int | np.integer) or value < bound:
        raise ParameterError(f"{name} must be a whole number of at least {bound}, not {value!r}.")


def with_interval(frame: pd.DataFrame, estimate: str = "estimate") -> pd.DataFrame:
    """`frame` with the 95% interval placed after its `se` column."""
    after = list(frame.columns).index("se") + 1
    frame.insert(after, "ci_low", frame[estimate] - Z95 * frame["se"])
    frame.insert(after + 1, "ci_high", frame[estimate] + Z95 * frame["se"])
    return frame


def ranks_within(folds: NDArray[np.intp], values: Floats) -> Floats:
    """Each value's place in its fold, from 0 to 1; ties share one place.

    Out-of-fold predictions from different folds are not comparable: a fold's level falls as its own outcomes rise.
    """
    ranks = np.empty(len(values))
    for fold in np.unique(folds):
        rows = folds == fold
        _, position, counts = np.unique(values[rows], return_inverse=True, return_counts=True)
        ranks[rows] = ((np.cumsum(counts) - counts / 2) / counts.sum())[position]
    return ranks
