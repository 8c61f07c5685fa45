"""Logs that arrive in parts, and sums over the parts that do not depend on who computed them."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial, reduce
from itertools import pairwise
from operator import iadd
from typing import Any, Self, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from liftloop.methods.arrays import Floats, Hashes

T = TypeVar("T")
Mapper = Callable[[Any, Any], Iterable[Any]]

MAX_TASKS = 256  # for one pass: each sends back a result as large as that of a single part

_FLOAT_BITS = 53  # as many of a hash's 64 bits as a float holds exactly


@dataclass(frozen=True, eq=False)
class Fold:
    """One fold of one part, ready for the linear models.

    Its rows are in order of `draw`, so that the first rows are a random sample.

    Attributes:
        design_and_outcome: Shape (rows, width + 1). The last column is the outcome less the
            survey's `typical_outcome`.
        draw: As `Rows.draw`.
        hashes: Of the unit ids.
        exposures: Rows by campaigns.
        withheld: Likewise, as `Rows.withheld`.
    """

    design_and_outcome: Floats
    draw: Floats
    hashes: Hashes
    exposures: sparse.csc_array
    withheld: sparse.csc_array | None

    def __len__(self) -> int:
        return len(self.draw)

    @property
    def design(self) -> Floats:
        """A view of the design matrix."""
        return self.design_and_outcome[:, :-1]

    @property
    def outcome(self) -> Floats:
        """A view of the outcome, less the typical outcome."""
        return self.design_and_outcome[:, -1]

    def exposed_rows(self, campaign: int) -> NDArray[np.int32]:
        """The positions of the rows that saw a campaign."""
        bounds = self.exposures.indptr
        return self.exposures.indices[bounds[campaign] : bounds[campaign + 1]]

    def withheld_rows(self, campaign: int) -> NDArray[np.int32]:
        """The positions of the rows that are left out for a campaign."""
        if self.withheld is None:
            return np.empty(0, np.int32)
        bounds = self.withheld.indptr
        return self.withheld.indices[bounds[campaign] : bounds[campaign + 1]]

    def sample_size(self, rate: float) -> int:
        """How many of the first rows make up the sample that takes units with the chance `rate`."""
        return int(np.searchsorted(self.draw, rate))


@dataclass(frozen=True, eq=False)
class Rows:
    """One part of the logs.

    Attributes:
        covariates: A row for each unit.
        outcome: Each unit's outcome.
        exposures: Units by campaigns.
        fold: Each unit's fold.
        hashes: Of the unit ids.
        withheld: Units by campaigns: the unexposed units that a test kept from a campaign. They
            take no part in its models and scores.
        fold_cache: Where `Survey.split` keeps its result, for as long as these rows are kept.
    """

    covariates: pd.DataFrame
    outcome: Floats
    exposures: sparse.csr_array
    fold: NDArray[np.int64]
    hashes: Hashes
    withheld: sparse.csr_array | None = None
    fold_cache: dict[Hashable, list[Fold]] = field(default_factory=dict)

    @property
    def draw(self) -> Floats:
        """A uniform number in [0, 1) for each unit, which decides the samples it is in."""
        return (self.hashes >> np.uint64(64 - _FLOAT_BITS)) / 2.0**_FLOAT_BITS


@dataclass(frozen=True)
class PartitionedLogs:
    """A round's logs as parts, which are loaded one at a time.

    Attributes:
        parts: Whatever `load` takes, such as references to stored files.
        load: Gives a part's rows. Its second argument says whether exposures are needed. If they
            are not, it may leave them empty.
        map: Runs a function on many items: in turn, on threads or on a cluster.
    """

    parts: Sequence[Any]
    load: Callable[[Any, bool], Rows]
    map: Mapper = map

    @classmethod
    def in_memory(cls, parts: Sequence[Rows], mapper: Mapper = map) -> Self:
        """Logs whose parts are already loaded."""
        return cls(parts=parts, load=_already_loaded, map=mapper)

    def total(self, function: Callable[[Rows], T], *, with_exposures: bool = True) -> T:
        """Makes one pass over the logs, and sums `function` of each part with `+=`.

        The order of additions depends on the number of parts alone. Without `with_exposures`, the
        function may be given empty exposures, which saves reading them.
        """
        task_count = min(len(self.parts), MAX_TASKS)
        bounds = np.linspace(0, len(self.parts), task_count + 1).astype(int)
        groups = [self.parts[start:stop] for start, stop in pairwise(bounds)]
        sum_group = partial(_sum_parts, function, self.load, with_exposures)
        return reduce(iadd, self.map(sum_group, groups))


def _already_loaded(rows: Rows, with_exposures: bool) -> Rows:
    return rows


def _sum_parts(
    function: Callable[[Rows], T],
    load: Callable[[Any, bool], Rows],
    with_exposures: bool,
    parts: Sequence[Any],
) -> T:
    return reduce(iadd, (function(load(part, with_exposures)) for part in parts))
