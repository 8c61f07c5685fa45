"""Learning a stratification tree from a pilot."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from liftloop.errors import ParameterError
from liftloop.methods.arguments import require_count, require_share
from liftloop.methods.seeds import derive_rng
from liftloop.methods.trees.grid import ROOT, Cuts, Grid, depth_of, position_count
from liftloop.methods.trees.growing import GrowingNode, freeze
from liftloop.methods.trees.pilot import Limits, Pilot
from liftloop.methods.trees.refine import refine
from liftloop.methods.trees.sample import MIN_PILOT_PER_ARM, Sample, read_sample
from liftloop.methods.trees.selection import Complexity, CrossValidation, Search
from liftloop.methods.trees.subgroups import Subgroups, divide_into_subgroups
from liftloop.methods.trees.sums import HOLDOUT, TREATED, Integers, arm_means, total_weight
from liftloop.methods.trees.tree import Tree

MIN_TEST_UNITS = 4  # two in each arm

_UNITS_PER_LEAF_ARM = 4  # expected in the smaller arm of a leaf at the most extreme share
_UNITS_PER_STRATUM_ARM = 8  # expected in the smaller arm of a further stratum
_ASSUMED_UNITS_PER_STRATUM = 100  # where the size of the test is not given
_SHARE_DIGITS = 12  # rounding to these keeps 1 - 0.9 from being 0.09999999999999998


class ShareBounds(NamedTuple):
    """The lowest and highest treated share of a leaf."""

    low: float
    high: float

    @property
    def most_even(self) -> float:
        """The treated share that is as near a half as the holdout cap allows."""
        return max(0.5, self.low)


class _SubgroupTree(NamedTuple):
    """What was grown below one subgroup. `variance` is held out, and of that subgroup alone."""

    leaves: list[GrowingNode]
    depth: int
    variance: float


def fit_tree(
    covariates: pd.DataFrame,
    outcome: ArrayLike,
    treated: ArrayLike,
    *,
    probability: ArrayLike | None = None,
    tests: ArrayLike | None = None,
    units: int | None = None,
    depth: int = 3,
    strata: int = 16,
    subgroups: Mapping[str, Sequence[float] | Sequence[str]] | None = None,
    min_share: float = 0.1,
    max_holdout: float | None = None,
    penalty: float | None = None,
    min_leaf: int = 5,
    shrinkage: float = 3.0,
    bins: int = 20,
    folds: int = 3,
    seed: int = 0,
) -> Tree:
    """Learns the strata and treated shares that minimise the variance of the next test's estimate.

    After Tabord-Meehan, "Stratification Trees for Adaptive Randomization in Randomized Controlled
    Trials".

    Args:
        covariates: The pilot's pre-treatment columns: numbers or text, with missing values allowed.
        outcome: The pilot's outcomes.
        treated: The pilot's arms.
        probability: Each pilot row's chance of treatment. Give it whenever that differed between
            rows.
        tests: Which test each row came from, when the pilot pools several. Their means are taken
            out.
        units: The size of the test to be designed. It keeps strata large enough to fill both arms.
        depth: The most levels of splits (L), from 0 to 5. To 3 the search is exact; beyond, it is
            evolutionary.
        strata: Leaves are split further, keeping their share, until there are this many strata.
        subgroups: Thresholds or categories, by covariate, that form the fixed top of the tree, such
            as `{"history": [100], "channel": ["web"]}`. Each subgroup gets a tree of its own below.
        min_share: The floor (ν) on the share of either arm in a leaf.
        max_holdout: The cap on the holdout's share of every leaf. It overrides `min_share`.
        penalty: The price of a split, in units of the unstratified variance. Giving it turns off
            the choice of depth and penalty by cross-validation.
        min_leaf: The fewest pilot rows in each arm of a leaf; buyers, where most outcomes are zero.
        shrinkage: The pseudo-observations that pull a leaf's variances toward those of the whole
            arms.
        bins: The most bins per covariate. Splits fall between bins.
        folds: The number of folds (B), from 2 to 5.
        seed: Fixes the folds and the evolutionary search.

    Returns:
        The design, with the variance that it is expected to give.
    """
    _require_count_between("depth", depth, 0, 5)
    _require_count_between("strata", strata, 1, 256)
    _require_count_between("bins", bins, 2, 64)
    _require_count_between("folds", folds, 2, MIN_PILOT_PER_ARM // 2)
    require_count("min_leaf", min_leaf, 1)
    if units is not None:
        require_count("units", units, MIN_TEST_UNITS)
    if penalty is not None:
        _require_not_negative("penalty", penalty)
    _require_not_negative("shrinkage", shrinkage)
    bounds = share_bounds(min_share, max_holdout)
    sample = read_sample(
        covariates, outcome, treated, probability=probability, tests=tests, bins=bins
    )
    limits = Limits(
        min_leaf=min_leaf,
        shrinkage=shrinkage,
        min_fraction=_min_leaf_fraction(bounds, units),
        low_share=bounds.low,
        high_share=bounds.high,
    )
    pilot = sample.pilot(limits)
    unstratified_variance = pilot.unstratified_variance(bounds.most_even)

    root = GrowingNode(rows=np.arange(len(sample)), treated_share=bounds.most_even)
    leaves: list[GrowingNode] = []
    variance = 0.0
    depth_reached = 0
    for number, subgroup in enumerate(divide_into_subgroups(root, covariates, subgroups or {})):
        pilot_share, effect_gap = _share_and_effect_gap(pilot, subgroup.rows)
        own_sample = sample.take(subgroup.rows)
        if not own_sample.can_grow_tree:
            leaves.append(subgroup)
            variance += pilot_share * unstratified_variance
            continue
        own_limits = replace(limits, min_fraction=limits.min_fraction / pilot_share)
        rng = derive_rng(seed, "tree", number)
        grown = _grow(subgroup, own_sample, own_limits, depth, penalty, folds, rng)
        leaves += grown.leaves
        variance += pilot_share * (grown.variance + effect_gap**2)
        depth_reached = max(depth_reached, grown.depth)

    _number_leaves(leaves)
    test_units = units or _ASSUMED_UNITS_PER_STRATUM * strata
    refine(Grid(sample.covariates, pilot), leaves, strata, _UNITS_PER_STRATUM_ARM / test_units)
    return Tree(
        freeze(root, row_shares=pilot.weight / len(pilot)),
        depth=depth_reached,
        variance=float(variance),
        unstratified_variance=unstratified_variance,
    )


def tree_without_pilot(subgroups: Subgroups, treated_share: float) -> Tree:
    """Makes a tree with one stratum for each subgroup, all with the same share."""
    dtypes = {
        name: "str" if isinstance(marks[0], str) else float for name, marks in subgroups.items()
    }
    no_rows = pd.DataFrame(columns=list(dtypes)).astype(dtypes)
    root = GrowingNode(rows=np.arange(0), treated_share=treated_share)
    _number_leaves(divide_into_subgroups(root, no_rows, subgroups))
    return Tree(freeze(root, row_shares=np.zeros(0)))


def share_bounds(min_share: float, max_holdout: float | None) -> ShareBounds:
    """Checks the two limits of `fit_tree` on a leaf's arms, and turns them into treated shares."""
    if not 0 < min_share <= 0.5:
        raise ParameterError(f"min_share is {min_share}, but must be above 0 and at most 0.5.")
    low = min_share
    if max_holdout is not None:
        require_share("max_holdout", max_holdout)
        low = max(low, round(1 - max_holdout, _SHARE_DIGITS))
    return ShareBounds(low=low, high=max(round(1 - min_share, _SHARE_DIGITS), low))


def _require_count_between(name: str, value: int, low: int, high: int) -> None:
    if not isinstance(value, int | np.integer) or not low <= value <= high:
        raise ParameterError(
            f"{name} is {value!r}, but must be a whole number from {low} to {high}."
        )


def _require_not_negative(name: str, value: float) -> None:
    if not 0 <= value < math.inf:
        raise ParameterError(f"{name} is {value}, but must be zero or more.")


def _min_leaf_fraction(bounds: ShareBounds, units: int | None) -> float:
    """The smallest share of a test that fills both arms of a leaf, whatever its treated share."""
    if units is None:
        return 0.0
    smallest_arm_share = min(bounds.low, 1 - bounds.high)
    return _UNITS_PER_LEAF_ARM / smallest_arm_share / units


def _share_and_effect_gap(pilot: Pilot, rows: Integers) -> tuple[float, float]:
    """Some rows' share of the pilot's weight, and how far their effect is from the overall one."""
    inside = np.zeros(len(pilot), np.int64)
    inside[rows] = 1
    sums = pilot.sums(inside, groups=2)
    _, weight = total_weight(sums)
    _, means = arm_means(sums)
    return weight / len(pilot), (means[TREATED] - means[HOLDOUT]) * pilot.scale


def _grow(
    subgroup: GrowingNode,
    sample: Sample,
    limits: Limits,
    depth: int,
    penalty: float | None,
    folds: int,
    rng: np.random.Generator,
) -> _SubgroupTree:
    """Grows a subgroup's tree in place, from the `sample` of its own rows."""
    if limits.min_fraction > 0.5:  # there is no room for two leaves
        depth = 0
    validation = CrossValidation(sample, limits, depth, folds, rng)
    complexity = validation.choose() if penalty is None else Complexity(depth, penalty)
    variance = validation.variance(complexity)
    del validation  # its folds hold several copies of the sample

    search = Search(sample, limits, complexity.depth, rng)
    cuts = search.best(complexity)
    leaves = _apply_cuts(subgroup, search.grid, cuts, limits)
    return _SubgroupTree(leaves=leaves, depth=depth_of(cuts), variance=variance)


def _apply_cuts(subgroup: GrowingNode, grid: Grid, cuts: Cuts, limits: Limits) -> list[GrowingNode]:
    """Splits a subgroup by the cuts of its own grid. Returns the leaves, with their shares set."""
    # The grid numbers the subgroup's rows from zero, and so do the nodes while they are split.
    pilot_rows = subgroup.rows
    subgroup.rows = np.arange(len(pilot_rows))
    nodes = {ROOT: subgroup}
    for position in sorted(cuts):
        yes, no = nodes[position].divide_by_cut(grid, cuts[position])
        nodes[2 * position] = yes
        nodes[2 * position + 1] = no
    for node in nodes.values():
        node.rows = pilot_rows[node.rows]

    shares = grid.pilot.treated_shares(grid.leaf_positions(cuts), position_count(cuts))
    leaves = {position: node for position, node in nodes.items() if position not in cuts}
    for position, leaf in leaves.items():
        in_whole_percent = round(float(shares[position]), 2)
        leaf.treated_share = min(max(in_whole_percent, limits.low_share), limits.high_share)
    return list(leaves.values())


def _number_leaves(leaves: list[GrowingNode]) -> None:
    """Gives each leaf a number of its own, which the further strata inside it inherit."""
    for number, leaf in enumerate(leaves):
        leaf.leaf = number
