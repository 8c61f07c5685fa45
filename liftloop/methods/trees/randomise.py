"""Random assignment within strata that depends on unit ids and a seed, never on the order of rows."""

from typing import Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from liftloop.errors import ParameterError
from liftloop.methods.seeds import derive_seed, hash_ids
from liftloop.methods.trees.tree import Tree

Randomisation = Literal["block", "simple"]
_PER_ARM = 2  # the fewest units from which an arm's variance can be estimated


class Allocation:
    """How one test's units are divided, given how many fall in each stratum of its tree.

    A stratum too small to put two units in each arm joins a neighbour and takes its number and share. Under block
    randomisation the probability is the exact fraction treated, which rounding moves a little from the tree's share.
    Every array is indexed by stratum number, so entry 0 is unused.
    """

    def __init__(
        self,
        tree: Tree,
        counts: NDArray[np.int64],
        method: Randomisation,
        max_holdout: float | None,
    ) -> None:
        if method not in ("block", "simple"):
            raise ParameterError(f"method is {method!r}, but must be 'block' or 'simple'.")
        if max_holdout is not None and not 0 < max_holdout < 1:
            raise ParameterError(f"max_holdout is {max_holdout}, but must lie between 0 and 1.")
        self.method = method
        strata = [stratum for _, stratum in tree._strata]
        holdout = np.minimum(
            [0.5, *(1 - stratum.treated_share for stratum in strata)], max_holdout or 1.0
        )
        self.units = np.zeros(len(holdout), np.int64)
        self.units[: len(counts)] = counts
        self.joins = np.arange(len(holdout))
        while True:
            thin = (self.units > 0) & (
                self.units * np.minimum(holdout, 1 - holdout) < _PER_ARM - 1e-9
            )
            occupied = np.flatnonzero(self.units).tolist()
            if not thin.any() or len(occupied) == 1:
                break
            small = int(np.flatnonzero(thin)[self.units[thin].argmin()])
            own = strata[small - 1]
            *_, other = min(
                (
                    strata[number - 1].subgroup != own.subgroup,
                    strata[number - 1].leaf != own.leaf,
                    abs(number - small),
                    number,
                )
                for number in occupied
                if number != small
            )
            self.units[other] += self.units[small]
            self.units[small] = 0
            self.joins[self.joins == small] = other
        self.enough = bool(self.units.any() and not thin.any())
        held = np.minimum(
            np.rint(self.units * holdout), np.floor(self.units * (max_holdout or 1.0) + 1e-9)
        )
        self.treated = self.units - held.astype(np.int64)
        self.probability = (
            self.treated / np.maximum(self.units, 1)
            if method == "block"
            else np.round(1 - holdout, 12)
        )

    def draw(self, stratum: NDArray[np.integer], keys: NDArray[np.uint64]) -> NDArray[np.bool_]:
        """The arms of all the test's units, from their joined strata and independent uniform keys."""
        if self.method == "simple":
            return np.asarray((keys >> np.uint64(11)) * 2.0**-53 < self.probability[stratum])
        highest = np.zeros(len(self.units), np.uint64)
        for number in np.flatnonzero(self.units):
            rank = self.treated[number] - 1
            highest[number] = np.partition(keys[stratum == number], rank)[rank]
        return np.asarray(keys <= highest[stratum])


def assign(
    tree: Tree,
    covariates: pd.DataFrame,
    unit_ids: ArrayLike,
    *,
    seed: int,
    method: Randomisation = "block",
    max_holdout: float | None = None,
) -> pd.DataFrame:
    """Put units in arms. Returns `unit_id, stratum, probability, treated`, row by row with `covariates`.

    Args:
        tree: The design.
        covariates: The columns that the tree asks about, one row per unit.
        unit_ids: Distinct ids. With `seed` they decide the draw, whatever the order of the rows.
        seed: Use a new one for each test, or the same units are held out again.
        method: "block" treats a fixed number in each stratum; "simple" tosses a coin for each unit.
        max_holdout: A cap on each stratum's holdout share that rounding never crosses. With "simple" it caps
            the probability.
    """
    ids = pd.Series(
        unit_ids if isinstance(unit_ids, pd.Series | pd.Index) else np.asarray(unit_ids)
    )
    if len(ids) != len(covariates):
        raise ParameterError(
            f"There are {len(ids):,} unit_ids for {len(covariates):,} rows of covariates."
        )
    if ids.isna().any():
        raise ParameterError(f"unit_ids is missing at position {np.argmax(ids.isna())}.")
    keys = hash_ids(ids.astype("str") if ids.dtype == object else ids, derive_seed(seed, "arm"))
    ordered = np.sort(keys)
    if (ordered[1:] == ordered[:-1]).any() and (repeated := ids.duplicated()).any():
        raise ParameterError(f"Unit {ids[repeated].iloc[0]!r} appears more than once in unit_ids.")
    stratum = tree.apply(covariates)
    allocation = Allocation(tree, np.bincount(stratum), method, max_holdout)
    if not allocation.enough:
        raise ParameterError(
            f"{len(ids)} units are too few to put {_PER_ARM} in each arm at this design's shares."
        )
    stratum = allocation.joins.astype(np.int32)[stratum]
    columns = {
        "stratum": stratum,
        "probability": allocation.probability[stratum],
        "treated": allocation.draw(stratum, keys),
    }
    return pd.DataFrame({"unit_id": ids.array, **columns}, index=covariates.index)
