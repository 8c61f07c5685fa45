"""A pilot as the user gave it: checked, binned and weighted, ready to be cut into folds."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from liftloop.errors import ParameterError
from liftloop.methods.arguments import as_flags, as_numbers, as_numbers_or_constant, require_frame
from liftloop.methods.arrays import Codes, Flags, Floats
from liftloop.methods.trees.bins import BinnedCovariate, bin_covariates
from liftloop.methods.trees.inputs import as_labels
from liftloop.methods.trees.pilot import Limits, Pilot, buyers
from liftloop.methods.trees.sums import Integers

MIN_PILOT_PER_ARM = 10

_EMPTY_ARM_WEIGHT = 1e-300  # keeps an arm without rows from dividing by zero


@dataclass(frozen=True)
class Sample:
    """Pilot rows on the outcome's own scale, from which folds and subgroups are cut.

    Attributes:
        covariates: The covariates that vary, in bins.
        outcome: Each row's outcome.
        treated: Each row's arm.
        weight: Each row's weight, which undoes unequal chances of treatment.
        buyer: Whether the row informs a variance. See `buyers`.
    """

    covariates: list[BinnedCovariate]
    outcome: Floats
    treated: Flags
    weight: Floats
    buyer: Flags

    def __len__(self) -> int:
        return len(self.outcome)

    @property
    def can_grow_tree(self) -> bool:
        """Whether both arms have enough rows to learn a tree from."""
        return bool(np.bincount(self.treated, minlength=2).min() >= MIN_PILOT_PER_ARM)

    def take(self, rows: Integers) -> "Sample":
        """The sample of some of the rows, in the same bins."""
        return Sample(
            covariates=[covariate.take(rows) for covariate in self.covariates],
            outcome=self.outcome[rows],
            treated=self.treated[rows],
            weight=self.weight[rows],
            buyer=self.buyer[rows],
        )

    def pilot(self, limits: Limits) -> Pilot:
        """The rows centred and scaled for a search."""
        return Pilot.build(self.outcome, self.treated, self.weight, self.buyer, limits)


def read_sample(
    covariates: pd.DataFrame,
    outcome: ArrayLike,
    treated: ArrayLike,
    *,
    probability: ArrayLike | None,
    tests: ArrayLike | None,
    bins: int,
) -> Sample:
    """Checks, bins and weights a pilot. The arguments are those of `fit_tree`."""
    require_frame("covariates", covariates)
    rows = len(covariates)
    outcomes = as_numbers("outcome", outcome, rows)
    is_treated = as_flags("treated", treated, rows)
    holdout_rows, treated_rows = np.bincount(is_treated, minlength=2)
    if min(holdout_rows, treated_rows) < MIN_PILOT_PER_ARM:
        raise ParameterError(
            f"The pilot has {treated_rows} treated and {holdout_rows} holdout rows, but a tree "
            f"needs {MIN_PILOT_PER_ARM} of each. Use Tree.unstratified() until there is more data."
        )
    weight = np.ones(rows) if probability is None else _inverse_chances(probability, is_treated)
    buyer = buyers(outcomes)  # before centring, while rows without a purchase are still equal
    if tests is not None:
        test = as_labels("tests", tests, rows).codes
        outcomes, weight = _level_tests(outcomes, weight, is_treated, test)
    return Sample(
        covariates=bin_covariates(covariates, bins),
        outcome=outcomes,
        treated=is_treated,
        weight=weight,
        buyer=buyer,
    )


def _inverse_chances(probability: ArrayLike, treated: Flags) -> Floats:
    """One over each row's chance of the arm that it is in."""
    chance = as_numbers_or_constant("probability", probability, len(treated))
    if ((chance <= 0) | (chance >= 1)).any():
        raise ParameterError("probability must lie strictly between 0 and 1 in every row.")
    return 1 / np.where(treated, chance, 1 - chance)


def _level_tests(
    outcome: Floats, weight: Floats, treated: Flags, test: Codes
) -> tuple[Floats, Floats]:
    """Makes pooled tests comparable.

    Returns:
        The outcomes less the mean of their test and arm, and weights that give each test the same
        say in both arms.
    """
    cell = 2 * test + treated
    cell_weight = np.maximum(np.bincount(cell, weight), _EMPTY_ARM_WEIGHT)
    cell_mean = np.bincount(cell, weight * outcome) / cell_weight
    test_rows = np.bincount(test)
    return outcome - cell_mean[cell], weight * test_rows[test] / cell_weight[cell]
