"""Random assignment within strata. It depends on unit ids and a seed, never on the row order."""

from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from liftloop.errors import ParameterError
from liftloop.methods.arguments import require_one_of, require_share
from liftloop.methods.arrays import Codes, Flags, Floats, Hashes
from liftloop.methods.seeds import derive_seed, hash_ids
from liftloop.methods.trees.estimate import MIN_UNITS_PER_ARM
from liftloop.methods.trees.nodes import Stratum
from liftloop.methods.trees.sums import Integers
from liftloop.methods.trees.tree import Tree, strata_of

Randomisation = Literal["block", "simple"]

_ROUNDING_SLACK = 1e-9  # a number of units that is whole but for rounding error counts as whole
_FLOAT_BITS = 53  # the bits of a 64-bit key that a float holds exactly


@dataclass(frozen=True)
class Allocation:
    """How one test's units are divided between the arms.

    Every array is indexed by stratum number, so entry 0 is unused.

    Attributes:
        method: How arms are drawn.
        joined_stratum: The stratum in which each stratum's units are randomised: itself, or the
            neighbour that it joined.
        units: The units in each stratum, after joining.
        treated_units: How many of them block randomisation treats.
        probability: Their chance of treatment. Under block randomisation it is the exact fraction
            treated, which rounding moves a little from the tree's share.
        has_enough_units: Whether there are units, and no stratum has too few for both arms.
    """

    method: Randomisation
    joined_stratum: Codes
    units: Integers
    treated_units: Integers
    probability: Floats
    has_enough_units: bool

    def draw(self, stratum: NDArray[np.integer], keys: Hashes) -> Flags:
        """Draws the arms of all the test's units at once, and gives which are treated.

        Args:
            stratum: Each unit's stratum, after joining.
            keys: Each unit's independent, uniform key. Those with the lowest are treated.
        """
        if self.method == "simple":
            uniform = (keys >> np.uint64(64 - _FLOAT_BITS)) * 2.0**-_FLOAT_BITS
            return np.asarray(uniform < self.probability[stratum])
        last_treated_key = np.zeros(len(self.units), np.uint64)
        for number in np.flatnonzero(self.units):
            rank = self.treated_units[number] - 1
            last_treated_key[number] = np.partition(keys[stratum == number], rank)[rank]
        return np.asarray(keys <= last_treated_key[stratum])


def assign(
    tree: Tree,
    covariates: pd.DataFrame,
    unit_ids: ArrayLike,
    *,
    seed: int,
    method: Randomisation = "block",
    max_holdout: float | None = None,
) -> pd.DataFrame:
    """Puts units in arms, at random within the strata of a tree.

    A stratum too small to put two units in each arm joins a neighbour, and takes its number and
    its share.

    Args:
        tree: The design.
        covariates: The columns that the tree asks about, one row per unit.
        unit_ids: Distinct ids. With `seed` they decide the draw, whatever the order of the rows.
        seed: Use a new one for each test, or the same units are held out again.
        method: "block" treats a fixed number in each stratum; "simple" tosses a coin for each unit.
        max_holdout: A cap on each stratum's holdout share that rounding never crosses. With
            "simple" it caps the probability.

    Returns:
        The columns `unit_id`, `stratum`, `probability` and `treated`, row by row with `covariates`.
    """
    ids = _checked_ids(unit_ids, len(covariates))
    keys = hash_ids(ids.astype("str") if ids.dtype == object else ids, derive_seed(seed, "arm"))
    _require_distinct(ids, keys)
    stratum = tree.apply(covariates)
    allocation = allocate(tree, np.bincount(stratum), method, max_holdout)
    if not allocation.has_enough_units:
        raise ParameterError(
            f"{len(ids)} units are too few to put {MIN_UNITS_PER_ARM} in each arm at this "
            "design's shares."
        )
    stratum = allocation.joined_stratum.astype(np.int32)[stratum]
    columns = {
        "unit_id": ids.array,
        "stratum": stratum,
        "probability": allocation.probability[stratum],
        "treated": allocation.draw(stratum, keys),
    }
    return pd.DataFrame(columns, index=covariates.index)


def allocate(
    tree: Tree, counts: Integers, method: Randomisation, max_holdout: float | None
) -> Allocation:
    """Joins the strata that are too small, and works out how many units of each are treated.

    Args:
        tree: The design.
        counts: The units in each stratum, by its number. Empty strata at the end may be left off.
        method: See `assign`.
        max_holdout: See `assign`.
    """
    require_one_of("method", method, get_args(Randomisation))
    if max_holdout is not None:
        require_share("max_holdout", max_holdout)
    holdout_cap = max_holdout or 1.0
    strata = dict(enumerate(strata_of(tree), start=1))
    holdout_share = np.full(len(strata) + 1, 0.5)
    for number, stratum in strata.items():
        holdout_share[number] = 1 - stratum.treated_share
    holdout_share = np.minimum(holdout_share, holdout_cap)

    units = np.zeros(len(holdout_share), np.int64)
    units[: len(counts)] = counts
    joined_stratum = np.arange(len(holdout_share))
    too_small = _too_small(units, holdout_share)
    while len(too_small) and np.count_nonzero(units) > 1:
        smallest = int(too_small[units[too_small].argmin()])
        neighbour = _closest_neighbour(strata, smallest, units)
        units[neighbour] += units[smallest]
        units[smallest] = 0
        joined_stratum[joined_stratum == smallest] = neighbour
        too_small = _too_small(units, holdout_share)

    most_held_out = np.floor(units * holdout_cap + _ROUNDING_SLACK)
    held_out = np.minimum(np.rint(units * holdout_share), most_held_out)
    treated_units = units - held_out.astype(np.int64)
    if method == "block":
        probability = treated_units / np.maximum(units, 1)
    else:
        probability = np.round(1 - holdout_share, 12)  # without the subtractions' rounding error
    return Allocation(
        method=method,
        joined_stratum=joined_stratum,
        units=units,
        treated_units=treated_units,
        probability=probability,
        has_enough_units=bool(units.any()) and len(too_small) == 0,
    )


def _too_small(units: Integers, holdout_share: Floats) -> Codes:
    """The numbers of the strata that have units, but too few for their smaller arm."""
    smaller_arm = units * np.minimum(holdout_share, 1 - holdout_share)
    return np.flatnonzero((units > 0) & (smaller_arm < MIN_UNITS_PER_ARM - _ROUNDING_SLACK))


def _closest_neighbour(strata: dict[int, Stratum], number: int, units: Integers) -> int:
    """The stratum with units that stratum `number` should join.

    One of the same subgroup comes first, then one of the same leaf, then the nearest by number.
    """
    own = strata[number]

    def distance(other: int) -> tuple[bool, bool, int]:
        other_subgroup = strata[other].subgroup != own.subgroup
        other_leaf = strata[other].leaf != own.leaf
        return other_subgroup, other_leaf, abs(other - number)

    candidates = [other for other in np.flatnonzero(units).tolist() if other != number]
    return min(candidates, key=distance)


def _checked_ids(unit_ids: ArrayLike, rows: int) -> pd.Series:
    if not isinstance(unit_ids, pd.Series | pd.Index):
        unit_ids = np.asarray(unit_ids)
    ids = pd.Series(unit_ids)
    if len(ids) != rows:
        raise ParameterError(f"There are {len(ids):,} unit_ids for {rows:,} rows of covariates.")
    if ids.isna().any():
        raise ParameterError(f"unit_ids is missing at position {np.argmax(ids.isna())}.")
    return ids


def _require_distinct(ids: pd.Series, keys: Hashes) -> None:
    """Refuses a repeated id. Ids are slow to compare, so their keys are compared first."""
    ordered = np.sort(keys)
    if not (ordered[1:] == ordered[:-1]).any():
        return
    repeated = ids.duplicated()
    if repeated.any():
        raise ParameterError(f"Unit {ids[repeated].iloc[0]!r} appears more than once in unit_ids.")
