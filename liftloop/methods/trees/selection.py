"""The choice of depth and penalty by cross-validation (the paper's section 3.2.1)."""

from typing import NamedTuple

import numpy as np

from liftloop.methods.trees.exact import MAX_EXACT_DEPTH, ExactSearch
from liftloop.methods.trees.grid import Cuts, Grid, position_count, stack_codes
from liftloop.methods.trees.pilot import Limits
from liftloop.methods.trees.sample import Sample
from liftloop.methods.trees.sums import (
    HOLDOUT,
    SQUARE,
    TINY_WEIGHT,
    TREATED,
    WEIGHT,
    Integers,
    arm_means,
    by_arm,
)

MAX_COVARIATES = 10  # the exact search is cubic in their number

_PENALTIES = (20.0, 10.0, 5.0)  # those tried, from the simplest trees to the most complex
_TIE = 0.002  # held-out variances this close count as equal, and the simpler tree wins
_ROUNDING_SLACK = 1e-9


class Complexity(NamedTuple):
    """How large a tree may grow: its most levels of splits, and the price of each split."""

    depth: int
    penalty: float


_NO_SPLITS = Complexity(depth=0, penalty=max(_PENALTIES))


class Search:
    """The best trees of one sample for any penalty, and any depth up to `depth`.

    Attributes:
        kept_covariates: The positions, in the sample, of the covariates that are searched.
        grid: The candidate cuts of those covariates.
    """

    def __init__(
        self, sample: Sample, limits: Limits, depth: int, rng: np.random.Generator
    ) -> None:
        pilot = sample.pilot(limits)
        self.grid = Grid(sample.covariates, pilot)
        self.kept_covariates = self.grid.strongest_covariates(MAX_COVARIATES)
        if len(self.kept_covariates) < len(sample.covariates):
            self.grid = Grid([sample.covariates[index] for index in self.kept_covariates], pilot)
        self._exact = ExactSearch(self.grid, min(depth, MAX_EXACT_DEPTH))
        self._rng = rng
        self._evolved: dict[Complexity, Cuts] = {}

    def best(self, complexity: Complexity) -> Cuts:
        """The best tree: exact to depth 3, and beyond that evolved from one a level shallower."""
        depth, penalty = complexity
        if depth <= MAX_EXACT_DEPTH:
            return self._exact.best(depth, penalty)
        # Imported here, so that only deep trees pay for setting up its compiled functions.
        from liftloop.methods.trees.evolution import evolve

        if complexity not in self._evolved:
            shallower = self.best(Complexity(depth=depth - 1, penalty=penalty))
            self._evolved[complexity] = evolve(self.grid, depth, penalty, shallower, self._rng)
        return self._evolved[complexity]


class CrossValidation:
    """Scores the trees of a sample, to at most `depth` levels, on rows that they have not seen."""

    def __init__(
        self, sample: Sample, limits: Limits, depth: int, folds: int, rng: np.random.Generator
    ) -> None:
        self._depth = depth
        self._folds = []
        fold = _deal_folds(sample, folds, rng)
        for number in range(folds):
            search = Search(sample.take(np.flatnonzero(fold != number)), limits, depth, rng)
            self._folds.append(_Fold(sample.take(np.flatnonzero(fold == number)), limits, search))

    def variance(self, complexity: Complexity) -> float:
        """The held-out variance of the trees of this complexity, averaged over the folds."""
        total = sum(fold.variance(complexity) for fold in self._folds)
        return max(total / len(self._folds), 0.0)

    def choose(self) -> Complexity:
        """The simplest depth and penalty whose trees have about the lowest held-out variance."""
        exact = [
            Complexity(depth=depth, penalty=penalty)
            for depth in range(1, min(self._depth, MAX_EXACT_DEPTH) + 1)
            for penalty in _PENALTIES
        ]
        best = self._first_of_best([_NO_SPLITS, *exact])
        if self._depth > MAX_EXACT_DEPTH:
            best = self._first_of_best([best, *self._deep_candidates()])
        return best if self._beats_no_splits(best) else _NO_SPLITS

    def _deep_candidates(self) -> list[Complexity]:
        """Each depth of the slow search, at one penalty: the lowest that does well at depth 3."""
        deepest_exact = [
            Complexity(depth=MAX_EXACT_DEPTH, penalty=penalty) for penalty in sorted(_PENALTIES)
        ]
        penalty = self._first_of_best(deepest_exact).penalty
        depths = range(MAX_EXACT_DEPTH + 1, self._depth + 1)
        return [Complexity(depth=depth, penalty=penalty) for depth in depths]

    def _first_of_best(self, candidates: list[Complexity]) -> Complexity:
        """The first candidate whose held-out variance ties with the lowest."""
        variances = {candidate: self.variance(candidate) for candidate in candidates}
        good_enough = min(variances.values()) * (1 + _TIE)
        return next(candidate for candidate in candidates if variances[candidate] <= good_enough)

    def _beats_no_splits(self, complexity: Complexity) -> bool:
        """Whether the splits gain more than one standard error over the folds."""
        gains = [fold.variance(_NO_SPLITS) - fold.variance(complexity) for fold in self._folds]
        standard_error = np.std(gains, ddof=1) / np.sqrt(len(gains))
        return bool(np.mean(gains) > standard_error)


def _deal_folds(sample: Sample, folds: int, rng: np.random.Generator) -> Integers:
    """Gives each row a random fold, with each arm's buyers and other rows spread evenly."""
    kind = (2 * sample.treated + sample.buyer).astype(np.int8)  # four kinds of row
    shuffled = rng.permutation(len(sample))
    kind_by_kind = shuffled[np.argsort(kind[shuffled], kind="stable")]
    fold = np.empty(len(sample), np.int64)
    fold[kind_by_kind] = np.arange(len(sample)) % folds
    return fold


class _Fold:
    """Trees learnt without one fold, scored on it."""

    def __init__(self, held_out: Sample, limits: Limits, search: Search) -> None:
        self._search = search
        self._held_out = held_out.pilot(limits)
        covariates = [held_out.covariates[index] for index in search.kept_covariates]
        self._codes = stack_codes(covariates, len(held_out))
        self._variance_by_tree: dict[frozenset[tuple[int, int]], float] = {}

    def variance(self, complexity: Complexity) -> float:
        """The held-out variance of the best tree. Many complexities lead to the same tree."""
        cuts = self._search.best(complexity)
        tree = frozenset(cuts.items())
        if tree not in self._variance_by_tree:
            self._variance_by_tree[tree] = self._score(cuts)
        return self._variance_by_tree[tree]

    def _score(self, cuts: Cuts) -> float:
        """The objective on the held-out rows, without the bias that would favour small leaves.

        A leaf with fewer than two held-out rows in an arm is scored as the whole fold is, where
        the paper scores infinity and so rules out deep trees on small pilots by chance.
        """
        grid = self._search.grid
        held_out = self._held_out
        leaves = position_count(cuts)
        treated_share = grid.pilot.treated_shares(grid.leaf_positions(cuts), leaves)
        leaf = grid.leaf_positions(cuts, self._codes)
        sums = held_out.sums(leaf, leaves)

        # These have a row for each leaf and a column for each arm.
        weight = np.maximum(by_arm(sums, WEIGHT), TINY_WEIGHT)
        squares = by_arm(sums, SQUARE)
        means = arm_means(sums)
        cell = 2 * leaf + held_out.arm
        squared_weight = np.bincount(cell, held_out.weight**2, minlength=2 * leaves)
        inverse_rows = squared_weight.reshape(leaves, 2) / weight**2  # 1 / the effective rows
        has_two_rows = (inverse_rows > 0) & (inverse_rows < 1 - _ROUNDING_SLACK)
        unbiased = (squares / weight - means**2) / np.where(has_two_rows, 1 - inverse_rows, 1)
        fold_variances = squares.sum(axis=0) / weight.sum(axis=0)
        variances = np.where(has_two_rows, unbiased, fold_variances)

        effect = means[:, TREATED] - means[:, HOLDOUT]
        effect_noise = (variances * inverse_rows).sum(axis=1)
        squared_effect = np.where(has_two_rows.all(axis=1), effect**2 - effect_noise, 0.0)
        costs = (
            variances[:, HOLDOUT] / (1 - treated_share)
            + variances[:, TREATED] / treated_share
            + squared_effect
        )
        return float(weight.sum(axis=1) @ costs / len(held_out) * held_out.scale**2)
