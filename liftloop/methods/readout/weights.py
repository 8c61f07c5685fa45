"""The weights that make the arms of each cell comparable.

A *group* is one arm of one cell, and has the number 2 * cell + treated. A *draw* is what was
randomised: a unit, or a cluster.
"""

from typing import Any, NamedTuple

import numpy as np

from liftloop.methods.arrays import Codes, Flags, Floats
from liftloop.methods.readout.cells import crossed

MIN_DRAWS_PER_ARM = 2  # one draw has no variance

_MIN_GROUP_DF = 0.5  # so that the two groups of a lone cell have one degree of freedom together
_SMALLEST_DIVISOR = 1e-12  # for a leverage, or a cell's share, of 1


class Weights(NamedTuple):
    """What the estimate and its variance need to know of the design.

    A cell is *lone* when an arm holds one draw, as in matched pairs. It has no variance of its own,
    so its distance from the overall effect stands in, which errs on the wide side.

    Attributes:
        unit: Per unit. Adds up, within a group, to the cell's share of the units.
        residual: Per unit. The weight, enlarged for the unit's leverage on its own group's mean.
            That correction is Bessel's for equal units, and CR2 for clusters.
        root_odds: Per unit. The square root of the odds of its own arm, or 1 in a lone cell. Times
            the unit's influence, it lets the unit stand for both arms.
        cell_share: Per cell. Its share of the units.
        lone_factor: Per cell. The factor on its distance from the overall effect, or 0 where it is
            not lone.
        group_df: Per group. The degrees of freedom of its variance.
        arm_squares: For control, then treated. The sum of the squared weights of the arm's units.
    """

    unit: Floats
    residual: Floats
    root_odds: Floats
    cell_share: Floats
    lone_factor: Floats
    group_df: Floats
    arm_squares: Floats

    @classmethod
    def empty(cls) -> "Weights":
        """The weights of a design without usable units."""
        return cls._make(np.empty(0) for _ in cls._fields)


class _Weighting(NamedTuple):
    """The weights before lone cells are allowed for. The first five are as in `Weights`."""

    unit: Floats
    residual: Floats
    root_odds: Floats
    group_df: Floats
    arm_squares: Floats
    group_draws: Floats
    cell_clumping: Floats  # the sum over the cell's draws of their squared numbers of units


def weigh(group: Codes, treated: Flags, chance: Floats | None, clusters: Codes | None) -> Weights:
    """Weighs the units of cells that all hold both arms. `chance` is that of treatment."""
    group_size = np.bincount(group).astype(float)
    cell_share = _by_cell(group_size).sum(axis=1) / len(group)
    if chance is None and clusters is None:
        found = _equal_weighting(group, group_size, cell_share)
    else:
        found = _general_weighting(group, group_size, cell_share, treated, chance, clusters)

    is_lone = _by_cell(found.group_draws).min(axis=1) < MIN_DRAWS_PER_ARM
    other_cells_share = np.maximum(1 - cell_share, _SMALLEST_DIVISOR)
    lone_factor = cell_share / np.sqrt(found.cell_clumping * other_cells_share)
    group_df = np.maximum(found.group_df, _MIN_GROUP_DF)
    root_odds = (
        np.where(is_lone[group >> 1], 1.0, found.root_odds) if is_lone.any() else found.root_odds
    )
    return Weights(
        unit=found.unit,
        residual=found.residual,
        root_odds=root_odds,
        cell_share=cell_share,
        lone_factor=np.where(is_lone, lone_factor, 0.0),
        group_df=np.where(np.repeat(is_lone, 2), _MIN_GROUP_DF, group_df),
        arm_squares=found.arm_squares,
    )


def weigh_counted(group: Codes, count: Floats) -> Weights:
    """Weighs each of the `count` like units of a row. No cell may be lone."""
    group_size = np.bincount(group, count).astype(float).round()
    cell_share = _by_cell(group_size).sum(axis=1) / group_size.sum()
    found = _equal_weighting(group, group_size, cell_share)
    return Weights(
        unit=found.unit,
        residual=found.residual,
        root_odds=found.root_odds,
        cell_share=cell_share,
        lone_factor=np.zeros(len(cell_share)),
        group_df=found.group_df,
        arm_squares=found.arm_squares,
    )


def _by_cell(per_group: Floats) -> Floats:
    """The groups' values with a row for each cell, and the columns control and treated."""
    return per_group.reshape(-1, 2)


def _of_other_arm(per_group: Floats) -> Floats:
    """For each group, the value of the other group of its cell."""
    return _by_cell(per_group)[:, ::-1].ravel()


def _equal_weighting(group: Codes, group_size: Floats, cell_share: Floats) -> _Weighting:
    """The fast path: all units of a group have one weight, which is worked out once."""
    weight = np.repeat(cell_share, 2) / group_size
    bessel = np.sqrt(group_size / np.maximum(group_size - 1, 1))
    return _Weighting(
        unit=weight.take(group),
        residual=(weight * bessel).take(group),
        root_odds=np.sqrt(group_size / _of_other_arm(group_size)).take(group),
        group_df=group_size - 1,
        arm_squares=_by_cell(weight**2 * group_size).sum(axis=0),
        group_draws=group_size,
        cell_clumping=_by_cell(group_size).sum(axis=1),
    )


def _general_weighting(
    group: Codes,
    group_size: Floats,
    cell_share: Floats,
    treated: Flags,
    chance: Floats | None,
    clusters: Codes | None,
) -> _Weighting:
    """Inverse probability weights, normalised in each group, with each draw's leverage."""
    if chance is None:
        inverse_chance = np.ones(len(group))
    else:
        inverse_chance = 1 / np.where(treated, chance, 1 - chance)
    cell = group // 2
    group_total = np.bincount(group, inverse_chance).astype(float)
    share_of_group = inverse_chance / group_total[group]
    # The weight that a unit would have in the other arm, over the one that it has.
    odds = (group_total / _of_other_arm(group_total))[group]
    if chance is not None:
        odds *= np.where(treated, chance / (1 - chance), (1 - chance) / chance)
    weight = share_of_group * cell_share[cell]

    leverage: Any  # numpy's stubs take a weighted bincount for integers
    if clusters is None:
        leverage = share_of_group
        group_draws = group_size
        cell_clumping = _by_cell(group_size).sum(axis=1)
    else:
        draw = crossed(clusters, group)  # a cluster that spans groups is a draw in each
        draw_size = np.bincount(draw)[draw]
        leverage = np.bincount(draw, share_of_group)[draw]
        group_draws = np.bincount(group, 1 / draw_size).astype(float).round()
        cell_clumping = np.bincount(cell, draw_size).astype(float)
    return _Weighting(
        unit=weight,
        residual=weight / np.sqrt(np.maximum(1 - leverage, _SMALLEST_DIVISOR)),
        root_odds=np.sqrt(odds),
        group_df=1 / np.bincount(group, share_of_group * leverage) - 1,
        arm_squares=np.bincount(treated, weight**2).astype(float),
        group_draws=group_draws,
        cell_clumping=cell_clumping,
    )
