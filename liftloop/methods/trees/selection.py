"""The choice of depth and penalty by cross-validation (the paper's section 3.2.1)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from liftloop.methods.trees.exact import MAX_EXACT_DEPTH, ExactSearch
from liftloop.methods.trees.grid import Column, Cuts, Grid
from liftloop.methods.trees.kernels import Floats, Integers
from liftloop.methods.trees.pilot import Limits, Pilot

MAX_COVARIATES = 10  # the exact search is cubic in their number
_TIE = 0.002  # held-out variances this close count as equal, and the simpler tree wins


@dataclass(frozen=True)
class Sample:
    """A pilot as it was given, from which folds and subgroups are cut."""

    columns: list[Column]
    outcome: Floats
    treated: NDArray[np.bool_]
    weight: Floats
    buyer: NDArray[np.bool_]

    def take(self, rows: Integers) -> "Sample":
        columns = [column.take(rows) for column in self.columns]
        return Sample(
            columns, self.outcome[rows], self.treated[rows], self.weight[rows], self.buyer[rows]
        )

    def pilot(self, limits: Limits) -> Pilot:
        return Pilot.build(self.outcome, self.treated, self.weight, self.buyer, limits)


class Search:
    """The best trees of one sample for any depth and penalty, from one exact pass."""

    def __init__(
        self, sample: Sample, limits: Limits, depth: int, rng: np.random.Generator
    ) -> None:
        self.grid, self._rng = Grid(sample.columns, sample.pilot(limits)), rng
        self.kept = self.grid.strongest(MAX_COVARIATES)
        if len(self.kept) < len(sample.columns):
            self.grid = Grid([sample.columns[index] for index in self.kept], self.grid.pilot)
        self._exact = ExactSearch(self.grid, min(depth, MAX_EXACT_DEPTH))
        self._found: dict[tuple[int, float], Cuts] = {}

    def best(self, depth: int, penalty: float) -> Cuts:
        if depth <= MAX_EXACT_DEPTH:
            return self._exact.best(depth, penalty)
        from liftloop.methods.trees.evolution import evolve

        if (depth, penalty) not in self._found:
            self._found[depth, penalty] = evolve(
                self.grid, depth, penalty, self.best(depth - 1, penalty), self._rng
            )
        return self._found[depth, penalty]


class _Fold:
    """Trees learnt without one fold, scored on it."""

    def __init__(self, held: Sample, limits: Limits, search: Search) -> None:
        self.search, self._held = search, held.pilot(limits)
        codes = np.array([held.columns[index].codes for index in search.kept], np.uint8)
        self._codes = codes.reshape(len(search.kept), len(held.outcome))
        self._scores: dict[tuple[tuple[int, int], ...], float] = {}

    def variance(self, cuts: Cuts) -> float:
        key = tuple(sorted(cuts.items()))
        if key not in self._scores:
            self._scores[key] = self._variance(cuts)
        return self._scores[key]

    def _variance(self, cuts: Cuts) -> float:
        """The objective on the held-out rows, without the bias that would favour small leaves.

        A leaf with fewer than two held-out rows in an arm is scored as the whole fold is, where the paper scores
        infinity and so rules out deep trees on small pilots by chance.
        """
        grid, held, leaves = self.search.grid, self._held, 2 * max(cuts, default=0) + 2
        shares, leaf = (
            grid.pilot.shares(grid.positions(cuts), leaves),
            grid.positions(cuts, self._codes),
        )
        sums = held.sums(leaf, leaves)
        size = np.maximum(sums[:, 1::4], 1e-9)
        per_row = (
            np.bincount(2 * leaf + held.arm, held.values[:, 1] ** 2, 2 * leaves).reshape(leaves, 2)
            / size**2
        )
        known = (per_row > 0) & (per_row < 1 - 1e-9)
        means = sums[:, 2::4] / size
        unbiased = (sums[:, 3::4] / size - means**2) / np.where(known, 1 - per_row, 1)
        variances = np.where(known, unbiased, sums[:, 3::4].sum(axis=0) / size.sum(axis=0))
        spread = known.all(axis=1) * (
            (means[:, 1] - means[:, 0]) ** 2 - (variances * per_row).sum(axis=1)
        )
        costs = variances[:, 0] / (1 - shares) + variances[:, 1] / shares + spread
        return float(size.sum(axis=1) @ costs / len(leaf) * held.scale**2)


def cross_validate(
    sample: Sample,
    limits: Limits,
    depth: int,
    penalties: Sequence[float],
    folds: int,
    rng: np.random.Generator,
    choose: bool = True,
) -> tuple[int, float, float]:
    """The depth and penalty whose trees have the lowest held-out variance, and that variance.

    Without `choose`, only `depth` and the first penalty are scored.
    """
    order = rng.permutation(len(sample.outcome))
    order = order[
        np.argsort((2 * sample.treated + sample.buyer)[order].astype(np.int8), kind="stable")
    ]
    fold = np.empty(len(order), np.int64)
    fold[order] = np.arange(len(order)) % folds
    parts = []
    for number in range(folds):
        search = Search(sample.take(np.flatnonzero(fold != number)), limits, depth, rng)
        parts.append(_Fold(sample.take(np.flatnonzero(fold == number)), limits, search))

    def score(candidate: tuple[int, float]) -> float:
        return max(sum(part.variance(part.search.best(*candidate)) for part in parts) / folds, 0.0)

    if not choose:
        return depth, penalties[0], score((depth, penalties[0]))

    def simplest(candidates: list[tuple[int, float]]) -> tuple[int, float]:
        scores = [score(candidate) for candidate in candidates]
        return next(
            one
            for one, value in zip(candidates, scores, strict=True)
            if value <= min(scores) * (1 + _TIE)
        )

    ordered = sorted(penalties, reverse=True)
    exact = [
        (level, penalty)
        for level in range(1, min(depth, MAX_EXACT_DEPTH) + 1)
        for penalty in ordered
    ]
    best = simplest([(0, ordered[0]), *exact])
    if (
        depth > MAX_EXACT_DEPTH
    ):  # the slow search runs at one penalty: the lowest that does well at depth 3
        _, penalty = simplest([(MAX_EXACT_DEPTH, penalty) for penalty in reversed(ordered)])
        best = simplest(
            [best, *((level, penalty) for level in range(MAX_EXACT_DEPTH + 1, depth + 1))]
        )
    gains = [part.variance({}) - part.variance(part.search.best(*best)) for part in parts]
    if np.mean(gains) <= np.std(gains, ddof=1) / np.sqrt(
        folds
    ):  # splits must gain more than one standard error
        best = 0, ordered[0]
    return *best, score(best)
