"""Observations that arrive in parts, and sums over those parts that do not depend on who computed them when."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial, reduce
from itertools import pairwise
from operator import iadd
from typing import Any, Self, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from liftloop.methods.nuisance.basis import SAMPLE_ROWS, CovariateBasis
from liftloop.methods.nuisance.kernels import Floats

T = TypeVar("T")

MAX_TASKS = 256  # for one pass: each sends back a result as large as that of a single part


@dataclass(frozen=True, eq=False)
class Fold:
    """One fold of one part, in order of `draw`, so that a random sample of it is a prefix."""

    design: Floats  # (rows, width + 1): the design, then the outcome less its level
    draw: Floats
    hashes: NDArray[np.uint64]
    exposures: sparse.csc_array


@dataclass(frozen=True, eq=False)
class Rows:
    """One part of the observations. `exposures` is units by campaigns, and `hashes` are of the unit ids."""

    covariates: pd.DataFrame
    outcome: Floats
    exposures: sparse.csr_array
    fold: NDArray[np.int64]
    hashes: NDArray[np.uint64]
    _split: dict["Survey", list[Fold]] = field(default_factory=dict)

    @property
    def draw(self) -> Floats:
        """A uniform number for each unit, which decides the samples it is in."""
        return (self.hashes >> np.uint64(11)) / 2.0**53

    def split(self, survey: "Survey") -> list[Fold]:
        """The design matrix by fold. It is kept for as long as these rows are."""
        if survey not in self._split:
            draw = self.draw
            order = np.argsort(self.fold + draw / 2)
            ends = np.bincount(self.fold, minlength=survey.folds).cumsum()[:-1]
            design = survey.basis.transform(self.covariates, order, spare=1)
            design[:, -1] = self.outcome[order] - survey.level
            self._split[survey] = [
                Fold(own, draw[rows], self.hashes[rows], self.exposures[rows].tocsc())
                for own, rows in zip(np.split(design, ends), np.split(order, ends), strict=True)
            ]
        return self._split[survey]


@dataclass(frozen=True)
class Source:
    """Parts, how to load one, and how to run a function on many: in turn, on threads or on a cluster."""

    parts: Sequence[Any]
    load: Callable[
        [Any, bool], Rows
    ]  # told whether exposures are needed; if not, it may leave them empty
    map: Callable[[Any, Any], Iterable[Any]] = map

    @classmethod
    def in_memory(
        cls, parts: Sequence[Rows], mapper: Callable[[Any, Any], Iterable[Any]] = map
    ) -> Self:
        """A source whose parts are already loaded."""
        return cls(parts, _same, mapper)

    def total(self, function: Callable[[Rows], T], *, exposures: bool = True) -> T:
        """The sum of `function` over the parts. The order of additions depends on the number of parts alone."""
        bounds = np.linspace(0, len(self.parts), min(len(self.parts), MAX_TASKS) + 1).astype(int)
        groups = [self.parts[start:stop] for start, stop in pairwise(bounds)]
        return reduce(iadd, self.map(partial(_sum_parts, function, self.load, exposures), groups))


def _same(rows: Rows, exposures: bool) -> Rows:
    return rows


def _sum_parts(
    function: Callable[[Rows], T],
    load: Callable[[Any, bool], Rows],
    exposures: bool,
    parts: Sequence[Any],
) -> T:
    return reduce(iadd, (function(load(part, exposures)) for part in parts))


@dataclass(frozen=True, eq=False)
class Survey:
    """What a first pass over the observations finds, and every later pass needs."""

    basis: CovariateBasis
    level: float  # a typical outcome, taken off before squares are summed
    rows: Floats  # (folds,)
    exposed: Floats  # (campaigns, folds)
    low: Floats  # (folds,): the range of the outcome in the other folds
    high: Floats
    events: Floats  # (campaigns, 2): unexposed and exposed units whose outcome is not zero

    @property
    def folds(self) -> int:
        return len(self.rows)

    @classmethod
    def take(cls, source: Source, folds: int) -> Self:
        """Counts units and exposures, and fits the basis to the units with the smallest hashes."""
        found = source.total(partial(_Census.of, folds))
        others = ~np.eye(folds, dtype=bool)
        low, high = (
            np.where(others, found.low, np.inf).min(1),
            np.where(others, found.high, -np.inf).max(1),
        )
        level = float(np.median(found.outcome)) if len(found.outcome) else 0.0
        events = np.column_stack([found.events[-1] - found.events[:-1], found.events[:-1]])
        return cls(
            CovariateBasis.fit(found.covariates),
            level,
            found.counts[-1],
            found.counts[:-1],
            low,
            high,
            events,
        )


@dataclass(frozen=True, eq=False)
class _Census:
    """Counts have a row for each campaign's exposed units, and a last row for all units."""

    counts: Floats
    events: Floats
    low: Floats
    high: Floats
    covariates: pd.DataFrame
    outcome: Floats
    hashes: NDArray[np.uint64]

    @classmethod
    def of(cls, folds: int, rows: Rows) -> Self:
        member = rows.fold[:, None] == np.arange(folds)
        marks = np.column_stack([member, rows.outcome != 0]).astype(np.float32)
        counts = np.vstack([rows.exposures.T @ marks, marks.sum(axis=0, dtype=float)])
        outcomes = [rows.outcome[own] for own in member.T]
        low = np.array([values.min(initial=np.inf) for values in outcomes])
        high = np.array([values.max(initial=-np.inf) for values in outcomes])
        return cls(
            counts[:, :-1],
            counts[:, -1],
            low,
            high,
            *_smallest(rows.covariates, rows.outcome, rows.hashes),
        )

    def __add__(self, other: Self) -> Self:
        sample = _smallest(
            pd.concat([self.covariates, other.covariates]),
            np.concatenate([self.outcome, other.outcome]),
            np.concatenate([self.hashes, other.hashes]),
        )
        low, high = np.minimum(self.low, other.low), np.maximum(self.high, other.high)
        return type(self)(
            self.counts + other.counts, self.events + other.events, low, high, *sample
        )


def _smallest(
    covariates: pd.DataFrame, outcome: Floats, hashes: NDArray[np.uint64]
) -> tuple[pd.DataFrame, Floats, NDArray[np.uint64]]:
    if len(hashes) <= SAMPLE_ROWS:
        return covariates, outcome, hashes
    kept = np.sort(np.argpartition(hashes, SAMPLE_ROWS)[:SAMPLE_ROWS])
    return covariates.iloc[kept], outcome[kept], hashes[kept]
