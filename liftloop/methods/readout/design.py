"""How an experiment was randomised, turned into the weights that make its arms comparable."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from liftloop.errors import ParameterError

Floats = NDArray[np.float64]
Codes = NDArray[np.intp]

_TOLERATED_LOSS = (
    0.01  # with known probabilities, strata are merged before more units than this are left out
)
_IMPOSSIBLE = np.log(1e-6)  # an arm that is empty against such odds was lost, not unlucky


@dataclass(frozen=True, eq=False)
class Design:
    """The usable rows, in cells within which the arms can be compared. A group is one arm of one cell.

    A cell is *lone* when an arm holds one unit (or cluster), as in matched pairs. It has no variance of its own, so
    its distance from the overall effect stands in, which errs on the wide side.
    """

    rows: slice | NDArray[np.bool_]
    treated: NDArray[np.bool_]
    group: Codes  # 2 * cell + treated
    weight: Floats  # adds up, within a group, to the cell's share of the units
    spread: Floats  # the weight, enlarged for the unit's pull on its own group's mean
    share: Floats  # per cell
    lone: Floats  # per cell: the factor on its distance from the overall effect; 0 where it is not lone
    df: Floats  # per group
    squares: Floats  # per arm: the sum of squared weights
    cluster: Codes | None
    left_out: int
    status: str = "ok"

    @property
    def units(self) -> int:
        """The number of rows in use."""
        return len(self.group)


def numbers(values: ArrayLike, name: str, length: int | None = None) -> Floats:
    """An argument as a vector of finite floats."""
    try:
        array = np.ascontiguousarray(values, float)
    except (TypeError, ValueError):
        raise ParameterError(f"{name} must hold numbers, with none missing.") from None
    _check_shape(array, name, length)
    if not np.isfinite(array).all():
        position = np.argmin(np.isfinite(array))
        raise ParameterError(
            f"{name} is {array[position]} at position {position}. Fill or drop missing values first."
        )
    return array


def flags(values: ArrayLike, name: str, length: int | None = None) -> NDArray[np.bool_]:
    """An argument of booleans, or of 0 and 1, as a mask."""
    array = np.asarray(values)
    if array.dtype != bool:
        array = numbers(array, name)
        if ((array != 0) & (array != 1)).any():
            raise ParameterError(f"{name} must hold only True and False, or 1 and 0.")
    _check_shape(array, name, length)
    return np.ascontiguousarray(array, bool)


def _check_shape(array: NDArray[Any], name: str, length: int | None) -> None:
    if array.ndim != 1 or (length is not None and len(array) != length):
        expected = "" if length is None else f" ({length:,})"
        raise ParameterError(
            f"{name} must have one value per unit{expected}, but its shape is {array.shape}."
        )


def _codes(labels: Any, name: str, length: int) -> Codes:
    """Labels as 0, 1, ...; missing ones form a level of their own."""
    codes: Codes = pd.Series(labels).factorize(use_na_sentinel=False)[0]
    _check_shape(codes, name, length)
    return codes


def _crossed(first: Codes, second: Codes) -> Codes:
    codes: Codes = pd.factorize(first * (second.max() + 1) + second)[0]
    return codes


def design_of(
    treated: ArrayLike, *, stratum: Any = None, probability: Any = None, cluster: Any = None
) -> Design:
    """The design of one experiment in one round. Its status is `empty_arm` or `one_unit_arm` if it cannot be read."""
    arm = flags(treated, "treated")
    count = len(arm)
    chance = None
    if probability is not None:
        chance = numbers(
            np.full(count, probability) if np.ndim(probability) == 0 else probability,
            "probability",
            count,
        )
        if ((chance <= 0) | (chance >= 1)).any():
            raise ParameterError(
                "probability must lie strictly between 0 and 1: every unit needs a chance of each arm."
            )
    cell = None if stratum is None else _codes(stratum, "stratum", count)
    clusters = None if cluster is None else _codes(cluster, "cluster", count)
    if chance is not None and (count == 0 or chance.min() == chance.max()) and cell is None:
        chance = None

    rows: slice | NDArray[np.bool_] = slice(None)
    if count and (cell is not None or chance is not None):
        cell, usable = _cells(arm, cell, chance, clusters)
        if not usable.all():
            rows, arm, cell = usable, arm[usable], pd.factorize(cell[usable])[0]
            chance = None if chance is None else chance[usable]
            clusters = None if clusters is None else pd.factorize(clusters[usable])[0]

    smallest = min(_draws(arm, clusters), _draws(~arm, clusters))
    if smallest < 2:
        none = np.empty(0)
        status = "one_unit_arm" if smallest else "empty_arm"
        return Design(
            rows,
            arm[:0],
            np.empty(0, np.intp),
            none,
            none,
            none,
            none,
            none,
            none,
            None,
            count,
            status,
        )
    group = arm.astype(np.intp) if cell is None else 2 * cell + arm
    return Design(
        rows, arm, group, *_weights(group, arm, chance, clusters), clusters, count - len(arm)
    )


def _draws(mask: NDArray[np.bool_], clusters: Codes | None) -> int:
    return int(np.count_nonzero(mask if clusters is None else np.bincount(clusters[mask])))


def _both_arms(cell: Codes, arm: NDArray[np.bool_]) -> NDArray[np.bool_]:
    treated = np.bincount(cell, arm)
    mask: NDArray[np.bool_] = ((treated > 0) & (treated < np.bincount(cell)))[cell]
    return mask


def _cells(
    arm: NDArray[np.bool_], strata: Codes | None, chance: Floats | None, clusters: Codes | None
) -> tuple[Codes, NDArray[np.bool_]]:
    """The finest cells that keep nearly every unit, and the mask of the units kept.

    A cell with an empty arm has to be left out. Known probabilities allow coarser cells instead, because inverse
    probability weights keep those unbiased.
    """
    whole = np.zeros(len(arm), np.intp)
    strata = whole if strata is None else strata
    if chance is None:
        return strata, _both_arms(strata, arm)
    levels = pd.factorize(chance)[0]
    finest = _crossed(strata, levels)
    complete = _both_arms(finest, arm)
    if complete.all():
        return finest, complete
    log_chance = np.log(np.where(arm, chance, 1 - chance)) / (
        1 if clusters is None else np.bincount(clusters)[clusters]
    )
    lost = ~complete & (np.bincount(finest, log_chance) < _IMPOSSIBLE)[finest]
    for cell in (finest, strata, levels, whole):
        usable = ~lost
        usable[~lost] = _both_arms(cell[~lost], arm[~lost])
        if usable.sum() >= (1 - _TOLERATED_LOSS) * (~lost).sum():
            break
    return cell, usable


def _weights(
    group: Codes, arm: NDArray[np.bool_], chance: Floats | None, clusters: Codes | None
) -> tuple[Floats, Floats, Floats, Floats, Floats, Floats]:
    """The fields from `weight` on. The correction for leverage is Bessel's for equal units and CR2 for clusters."""
    size: Any = np.bincount(group).astype(float)
    cell_size = size[::2] + size[1::2]
    share = cell_size / len(group)
    if chance is None and clusters is None:
        draws, df, clumps = size, size - 1, cell_size
        each = np.repeat(share, 2) / size
        squares = (each**2 * size).reshape(-1, 2).sum(axis=0)
        weight, spread = (
            each.take(group),
            (each * np.sqrt(size / np.maximum(size - 1, 1))).take(group),
        )
    else:
        raw = np.ones(len(group)) if chance is None else 1 / np.where(arm, chance, 1 - chance)
        pull = raw / np.bincount(group, raw)[group]
        weight = pull * share[group >> 1]
        squares = np.bincount(arm, weight**2)
        leverage: Any = pull
        draws, clumps = size, cell_size
        if clusters is not None:
            piece = _crossed(clusters, group)
            members = np.bincount(piece)[piece]
            leverage = np.bincount(piece, pull)[piece]
            draws, clumps = (
                np.bincount(group, 1 / members).round(),
                np.bincount(group >> 1, members),
            )
        df = 1 / np.bincount(group, pull * leverage) - 1
        spread = weight / np.sqrt(np.maximum(1 - leverage, 1e-12))
    is_lone = np.minimum(draws[::2], draws[1::2]) < 2
    lone = np.where(is_lone, share / np.sqrt(clumps * np.maximum(1 - share, 1e-12)), 0.0)
    return (
        weight,
        spread,
        share,
        lone,
        np.where(np.repeat(is_lone, 2), 0.5, np.maximum(df, 0.5)),
        squares,
    )
