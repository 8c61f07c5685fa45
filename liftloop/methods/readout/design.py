"""How an experiment was randomised, turned into the weights that make its arms comparable."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from liftloop.errors import ParameterError
from liftloop.methods.arguments import as_flags, as_numbers_or_constant, require_one_per_row
from liftloop.methods.arrays import Codes, Flags, Floats
from liftloop.methods.readout.cells import choose_cells, crossed
from liftloop.methods.readout.weights import MIN_DRAWS_PER_ARM, Weights, weigh, weigh_counted
from liftloop.schemas.statuses import Status


@dataclass(frozen=True, eq=False)
class ReadoutDesign:
    """The usable rows of an experiment, in cells within which the arms can be compared.

    Attributes:
        rows: Picks the usable rows from those given. It is a slice if all are, to save a copy.
        treated: Each usable row's arm.
        group: Each usable row's arm and cell, as 2 * cell + treated.
        cluster: Each usable row's cluster, if there are clusters.
        weights: The weights of the usable rows.
        left_out: The number of units that are not usable.
        status: "ok", or why no row is usable.
        count: How many like units each usable row stands for, if not one.
    """

    rows: slice | Flags
    treated: Flags
    group: Codes
    cluster: Codes | None
    weights: Weights
    left_out: int
    status: Status = "ok"
    count: Floats | None = None

    @property
    def units(self) -> int:
        """The number of units in use."""
        return len(self.group) if self.count is None else round(self.count.sum())

    def units_where(self, marked: NDArray[Any]) -> int:
        """The number of units in the usable rows whose mark is not zero."""
        if self.count is None:
            return int(np.count_nonzero(marked))
        return round(self.count[marked != 0].sum())

    def of_all_units(self, values: Floats) -> Floats:
        """Each usable row's total, given the value of one of its units."""
        return values if self.count is None else values * self.count

    @property
    def rows_given(self) -> int:
        """The number of rows, in use or not."""
        return self.units + self.left_out


def design_of(
    treated: ArrayLike, *, stratum: Any = None, probability: Any = None, cluster: Any = None
) -> ReadoutDesign:
    """Works out the design of one experiment in one round. The arguments are those of `difference`.

    Returns:
        The design, with the status `empty_arm` or `one_unit_arm` if it cannot be read out.
    """
    arm = as_flags("treated", treated)
    rows_given = len(arm)
    chance = None if probability is None else _as_chances(probability, rows_given)
    strata = None if stratum is None else _as_codes("stratum", stratum, rows_given)
    clusters = None if cluster is None else _as_codes("cluster", cluster, rows_given)
    if strata is None and chance is not None and _is_constant(chance):
        chance = None  # one chance for all needs neither cells nor weights

    rows: slice | Flags = slice(None)
    cell = None
    if rows_given and (strata is not None or chance is not None):
        cell, usable = choose_cells(arm, strata, chance, clusters)
        if not usable.all():
            rows = usable
            arm = arm[usable]
            cell, _ = pd.factorize(cell[usable])
            if chance is not None:
                chance = chance[usable]
            if clusters is not None:
                clusters, _ = pd.factorize(clusters[usable])

    fewest_draws = min(_count_draws(arm, clusters), _count_draws(~arm, clusters))
    if fewest_draws < MIN_DRAWS_PER_ARM:
        return _unreadable(rows, rows_given, "one_unit_arm" if fewest_draws else "empty_arm")
    group = arm.astype(np.intp) if cell is None else 2 * cell + arm
    return ReadoutDesign(
        rows=rows,
        treated=arm,
        group=group,
        cluster=clusters,
        weights=weigh(group, arm, chance, clusters),
        left_out=rows_given - len(arm),
    )


def counted_design(
    treated: Flags, count: Floats, *, stratum: Codes | None, probability: Floats | None
) -> ReadoutDesign:
    """Works out the design of rows that each stand for `count` like units.

    Arms are compared within each stratum and probability that has two units or more in both.
    """
    cell = np.zeros(len(count), np.intp) if stratum is None else stratum
    if probability is not None and len(count):
        cell = crossed(cell, pd.factorize(probability)[0])
    arm_sizes = [np.bincount(cell, count * in_arm).round() for in_arm in (treated, ~treated)]
    smaller_arm = np.minimum(*arm_sizes)
    usable = smaller_arm[cell] >= MIN_DRAWS_PER_ARM
    left_out = round(count[~usable].sum())
    if not usable.any():
        return _unreadable(usable, left_out, "one_unit_arm" if smaller_arm.any() else "empty_arm")
    group = 2 * pd.factorize(cell[usable])[0] + treated[usable]
    return ReadoutDesign(
        rows=usable,
        treated=treated[usable],
        group=group,
        cluster=None,
        weights=weigh_counted(group, count[usable]),
        left_out=left_out,
        count=count[usable],
    )


def _unreadable(rows: slice | Flags, rows_given: int, status: Status) -> ReadoutDesign:
    return ReadoutDesign(
        rows=rows,
        treated=np.empty(0, bool),
        group=np.empty(0, np.intp),
        cluster=None,
        weights=Weights.empty(),
        left_out=rows_given,
        status=status,
    )


def _as_chances(probability: ArrayLike, rows: int) -> Floats:
    chance = as_numbers_or_constant("probability", probability, rows)
    if ((chance <= 0) | (chance >= 1)).any():
        raise ParameterError(
            "probability must lie strictly between 0 and 1: every unit needs a chance of each arm."
        )
    return chance


def _as_codes(name: str, labels: Any, rows: int) -> Codes:
    """Labels as 0, 1, ...; missing ones form a level of their own."""
    codes: Codes = pd.Series(labels).factorize(use_na_sentinel=False)[0]
    require_one_per_row(name, codes, rows)
    return codes


def _is_constant(values: Floats) -> bool:
    return len(values) == 0 or bool(values.min() == values.max())


def _count_draws(in_arm: Flags, clusters: Codes | None) -> int:
    """The number of an arm's clusters, or of its units if there are no clusters."""
    if clusters is None:
        return int(np.count_nonzero(in_arm))
    return int(np.count_nonzero(np.bincount(clusters[in_arm])))
