"""One campaign's checked rows, as targeting and heterogeneity both need them."""

from dataclasses import dataclass
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from liftloop.errors import ParameterError
from liftloop.methods.arguments import (
    as_flags,
    as_numbers_or_constant,
    require_frame,
    require_one_of,
)
from liftloop.methods.arrays import Codes, Flags, Floats
from liftloop.methods.intervals import Z95
from liftloop.methods.nuisance import assign_folds, cross_fit
from liftloop.schemas.statuses import Status

Probability = ArrayLike | Literal["estimate"] | None

# The positions of the arms, in every array that has an axis for them.
CONTROL = 0
TREATED = 1
ARMS = (CONTROL, TREATED)

MIN_UNITS = 50
"""Fewer independent units in an arm than this cannot both fit models and test them."""

# Overlap is poor when more than this share of the rows have a fitted chance of treatment outside
# these bounds: their large weights then decide the estimates.
_MAX_EXTREME_SHARE = 0.05
_LOWEST_CHANCE = 0.01
_HIGHEST_CHANCE = 0.99


@dataclass(frozen=True)
class RobustOutcomes:
    """Each row's doubly robust outcome in both arms. The arrays are by arm and row.

    Attributes:
        predicted: The out-of-fold prediction of the outcome.
        inverse_chance: One over the chance of the arm for the rows in it, and zero for the others.
        robust: The prediction, plus its residual times `inverse_chance`.
        poor_overlap: Whether many fitted chances of treatment are close to 0 or 1.
    """

    predicted: Floats
    inverse_chance: Floats
    robust: Floats
    poor_overlap: bool

    @property
    def effect(self) -> Floats:
        """Each row's doubly robust effect of treatment."""
        effect: Floats = self.robust[TREATED] - self.robust[CONTROL]
        return effect


@dataclass(frozen=True)
class Trial:
    """The rows of an experiment. A unit may have several rows.

    Attributes:
        covariates: Columns measured before treatment.
        outcome: Each row's outcome.
        treated: Each row's arm.
        probability: Each row's chance of treatment, or None if a model is to estimate it.
        unit: Each row's independent unit, numbered from zero.
        unit_ids: Each row's unit as the caller named it. The folds are drawn from these.
    """

    covariates: pd.DataFrame
    outcome: Floats
    treated: Flags
    probability: Floats | None
    unit: Codes
    unit_ids: pd.Series

    @classmethod
    def from_arguments(
        cls,
        covariates: pd.DataFrame,
        outcome: ArrayLike,
        treated: ArrayLike,
        probability: Probability = None,
        unit_ids: Any = None,
    ) -> Self:
        """Checks a caller's arguments. A single value stands for every row.

        Args:
            covariates: Columns measured before treatment.
            outcome: Each row's outcome.
            treated: Each row's arm.
            probability: Each row's chance of treatment. None gives every row the treated share,
                and "estimate" leaves it to a model.
            unit_ids: Each row's unit. By default each row is a unit.
        """
        require_frame("covariates", covariates)
        rows = len(covariates)
        is_treated = as_flags("treated", as_numbers_or_constant("treated", treated, rows))
        chance = _read_probability(probability, is_treated)
        ids = _read_unit_ids(unit_ids, rows)
        unit, _ = pd.factorize(ids, sort=True)
        return cls(
            covariates=covariates.reset_index(drop=True),
            outcome=as_numbers_or_constant("outcome", outcome, rows),
            treated=is_treated,
            probability=chance,
            unit=unit,
            unit_ids=ids,
        )

    @property
    def row_count(self) -> int:
        """The number of rows."""
        return len(self.outcome)

    @property
    def unit_count(self) -> int:
        """The number of independent units."""
        return int(self.unit.max(initial=-1)) + 1

    @property
    def weights(self) -> Floats | None:
        """Weights that make each arm look like all rows.

        None if each arm does so already, given the covariates.
        """
        if self.probability is None or np.ptp(self.probability) == 0:
            return None
        share = self.treated.mean()
        return np.where(
            self.treated, share / self.probability, (1 - share) / (1 - self.probability)
        )

    def units_in_smaller_arm(self, rows: Flags) -> int:
        """How many units have one of `rows`, in the arm that has fewer."""
        treated_units = pd.unique(self.unit[rows & self.treated])
        control_units = pd.unique(self.unit[rows & ~self.treated])
        return min(len(treated_units), len(control_units))

    def status(self) -> Status:
        """Says why nothing can be learned from these rows, or else `ok`."""
        units = self.units_in_smaller_arm(np.ones(self.row_count, bool))
        if units == 0:
            return "empty_arm"
        if units < MIN_UNITS:
            return "small_test"
        varies = self.covariates.nunique(dropna=False) > 1
        return "ok" if varies.any() else "no_covariates"

    def draw_folds(self, count: int, seed: int) -> Codes:
        """Gives each row one of `count` folds. A unit's rows share a fold."""
        return np.asarray(assign_folds(self.unit_ids, count, seed), np.intp)

    def robust_outcomes(
        self,
        folds: Codes,
        learner: Any,
        predictions: tuple[ArrayLike, ArrayLike] | None = None,
    ) -> RobustOutcomes:
        """Computes doubly robust outcomes, and cross-fits whichever models they still need.

        Args:
            folds: Each row's fold.
            learner: The learner of those models, as in `cross_fit`.
            predictions: Out-of-fold outcomes under control and under treatment, if they are known.
        """
        chance = self.probability
        poor_overlap = False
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
            if chance is None:
                chance = np.asarray(fit.propensity)
                poor_overlap = _has_poor_overlap(chance)
            if predictions is None:
                predictions = (fit.mu0, fit.mu1)

        predicted = _read_predictions(predictions, self.row_count)
        predicted = np.clip(predicted, self.outcome.min(), self.outcome.max())
        in_arm = np.stack([~self.treated, self.treated], dtype=np.float64)
        inverse_chance = in_arm / np.where(self.treated, chance, 1 - chance)
        return RobustOutcomes(
            predicted=predicted,
            inverse_chance=inverse_chance,
            robust=predicted + inverse_chance * (self.outcome - predicted),
            poor_overlap=poor_overlap,
        )

    def covariance(self, influence: Floats) -> Floats:
        """The covariance of the column means of `influence`, with each unit's rows taken together.

        Args:
            influence: Centred influence values, by row and estimate.
        """
        rows = len(influence)
        units = self.unit_count
        by_unit = influence.reshape(rows, -1)
        if units < rows:
            by_unit = np.column_stack([np.bincount(self.unit, column) for column in by_unit.T])
        covariance: Floats = by_unit.T @ by_unit / rows**2 * units / (units - 1)
        return covariance

    def variance(self, influence: Floats) -> float:
        """The variance of the mean of one estimate's centred `influence`. See `covariance`."""
        return float(self.covariance(influence).item())

    def bootstrap_weights(self, rng: np.random.Generator) -> Floats:
        """Draws the row weights of one Bayesian bootstrap over units.

        No row vanishes, so every model stays defined.
        """
        return rng.exponential(size=self.unit_count)[self.unit]


def is_binary(values: Floats) -> bool:
    """Whether every value is 0 or 1."""
    return bool(((values == 0) | (values == 1)).all())


def with_interval(frame: pd.DataFrame, estimate: str = "estimate") -> pd.DataFrame:
    """Inserts the 95% interval of the column `estimate` after `se`, and returns the same frame."""
    after_se = list(frame.columns).index("se") + 1
    frame.insert(after_se, "ci_low", frame[estimate] - Z95 * frame["se"])
    frame.insert(after_se + 1, "ci_high", frame[estimate] + Z95 * frame["se"])
    return frame


def _read_probability(probability: Probability, treated: Flags) -> Floats | None:
    rows = len(treated)
    if probability is None:
        return np.full(rows, treated.sum() / max(rows, 1))
    if isinstance(probability, str):
        require_one_of("probability", probability, ["estimate"])
        return None
    chance = as_numbers_or_constant("probability", probability, rows)
    if ((chance <= 0) | (chance >= 1)).any():
        raise ParameterError(
            "probability must lie strictly between 0 and 1: every unit needs both chances."
        )
    return chance


def _read_unit_ids(unit_ids: Any, rows: int) -> pd.Series:
    ids = pd.Series(np.arange(rows) if unit_ids is None else unit_ids).reset_index(drop=True)
    if len(ids) != rows or ids.isna().any():
        raise ParameterError(
            f"unit_ids must hold one id for each of the {rows} rows, with none missing."
        )
    return ids


def _read_predictions(predictions: tuple[ArrayLike, ArrayLike], rows: int) -> Floats:
    if len(predictions) != len(ARMS):
        raise ParameterError(
            "predictions must be a pair: out-of-fold outcomes under control and under treatment."
        )
    return np.stack([as_numbers_or_constant("predictions", arm, rows) for arm in predictions])


def _has_poor_overlap(chance: Floats) -> bool:
    extreme = (chance < _LOWEST_CHANCE) | (chance > _HIGHEST_CHANCE)
    return bool(extreme.mean() > _MAX_EXTREME_SHARE)
