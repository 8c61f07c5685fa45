"""Chooses the *cells* of an experiment: the sets of units within which the arms are compared."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from liftloop.methods.arrays import Codes, Flags, Floats

# With known probabilities, strata are merged before a larger share of units is left out.
_TOLERATED_LOSS = 0.01
# An arm that is empty against such odds was lost, not unlucky.
_IMPOSSIBLE_LOG_CHANCE = np.log(1e-6)


class Cells(NamedTuple):
    """Each unit's cell, and whether the unit can be used."""

    cell: Codes
    usable: Flags


def choose_cells(
    treated: Flags, strata: Codes | None, chance: Floats | None, clusters: Codes | None
) -> Cells:
    """Finds the finest cells that keep nearly every unit.

    A cell with an empty arm has to be left out. Known probabilities allow coarser cells instead,
    because inverse probability weights keep those unbiased.
    """
    single_cell = np.zeros(len(treated), np.intp)
    if strata is None:
        strata = single_cell
    if chance is None:
        return Cells(cell=strata, usable=_has_both_arms(strata, treated))

    chance_levels, _ = pd.factorize(chance)
    finest = crossed(strata, chance_levels)
    complete = _has_both_arms(finest, treated)
    if complete.all():
        return Cells(cell=finest, usable=complete)

    lost = ~complete & _is_implausible(finest, treated, chance, clusters)
    remaining = ~lost
    for cell in (finest, strata, chance_levels, single_cell):
        usable = remaining.copy()
        usable[remaining] = _has_both_arms(cell[remaining], treated[remaining])
        if usable.sum() >= (1 - _TOLERATED_LOSS) * remaining.sum():
            break
    return Cells(cell=cell, usable=usable)


def crossed(left: Codes, right: Codes) -> Codes:
    """Numbers the combinations of two labels from zero, in order of appearance."""
    codes: Codes = pd.factorize(left * (right.max() + 1) + right)[0]
    return codes


def _has_both_arms(cell: Codes, treated: Flags) -> Flags:
    """For each unit, whether its cell holds both treated and control units."""
    treated_count = np.bincount(cell, treated)
    is_mixed: Flags = (treated_count > 0) & (treated_count < np.bincount(cell))
    return is_mixed[cell]


def _is_implausible(cell: Codes, treated: Flags, chance: Floats, clusters: Codes | None) -> Flags:
    """For each unit, whether the arms drawn in its cell had almost no chance of being drawn."""
    log_chance = np.log(np.where(treated, chance, 1 - chance))
    if clusters is not None:  # a cluster is one draw, which its units share
        log_chance = log_chance / np.bincount(clusters)[clusters]
    implausible: Flags = np.bincount(cell, log_chance) < _IMPOSSIBLE_LOG_CHANCE
    return implausible[cell]
