"""Learning a stratification tree from a pilot."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from liftloop.errors import ParameterError
from liftloop.methods.seeds import derive_rng
from liftloop.methods.trees import inputs
from liftloop.methods.trees.export import rule
from liftloop.methods.trees.grid import Grid, bin_columns
from liftloop.methods.trees.kernels import Floats
from liftloop.methods.trees.nodes import Branch, Node, Path, Split, Stratum
from liftloop.methods.trees.pilot import Limits, Pilot, buyers
from liftloop.methods.trees.refine import Growing, refine
from liftloop.methods.trees.selection import Sample, Search, cross_validate
from liftloop.methods.trees.tree import Tree

MIN_PILOT_PER_ARM = 10
_PENALTIES = (5.0, 10.0, 20.0)
_UNITS_PER_ARM = 8  # expected in the smaller arm of a further stratum
_UNITS_PER_LEAF_ARM = 4  # expected in the smaller arm of a leaf at the most extreme share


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
    """Learn the strata and treated shares that minimise the variance of the next test's estimate.

    After Tabord-Meehan, "Stratification Trees for Adaptive Randomization in Randomized Controlled Trials".

    Args:
        covariates: The pilot's pre-treatment columns: numbers or text, with missing values allowed.
        outcome: The pilot's outcomes.
        treated: The pilot's arms.
        probability: Each pilot row's chance of treatment. Give it whenever that differed between rows.
        tests: Which test each row came from, when the pilot pools several. Their means are taken out.
        units: The size of the test to be designed. It keeps strata large enough to fill both arms.
        depth: The most levels of splits (L), from 0 to 5. To 3 the search is exact; beyond, it is evolutionary.
        strata: Leaves are split further, keeping their share, until there are this many strata.
        subgroups: Thresholds or categories, by covariate, that form the fixed top of the tree, such as
            `{"history": [100], "channel": ["web"]}`. Each subgroup gets a tree of its own below.
        min_share: The floor (ν) on the share of either arm in a leaf.
        max_holdout: The cap on the holdout's share of every leaf. It overrides `min_share`.
        penalty: The price of a split, in units of the unstratified variance. Giving it turns off the choice of
            depth and penalty by cross-validation.
        min_leaf: The fewest pilot rows in each arm of a leaf; buyers, where most outcomes are zero.
        shrinkage: The pseudo-observations that pull a leaf's variances toward those of the whole arms.
        bins: The most bins per covariate. Splits fall between bins.
        folds: The number of folds (B), from 2 to 5.
        seed: Fixes the folds and the evolutionary search.
    """
    for name, value, low, high in (
        ("depth", depth, 0, 5),
        ("strata", strata, 1, 256),
        ("bins", bins, 2, 64),
        ("folds", folds, 2, MIN_PILOT_PER_ARM // 2),
        ("min_leaf", min_leaf, 1, math.inf),
        ("units", 4 if units is None else units, 4, math.inf),
    ):
        if not isinstance(value, int | np.integer) or not low <= value <= high:
            bound = f"of at least {low}" if high == math.inf else f"from {low} to {high}"
            raise ParameterError(f"{name} is {value!r}, but must be a whole number {bound}.")
    for name, amount in (("penalty", penalty or 0.0), ("shrinkage", shrinkage)):
        if not 0 <= amount < math.inf:
            raise ParameterError(f"{name} is {amount}, but must be zero or more.")
    low_share, high_share = share_bounds(min_share, max_holdout)
    sample = _sample(covariates, outcome, treated, probability, tests, bins)
    min_fraction = _UNITS_PER_LEAF_ARM / min(low_share, 1 - high_share) / units if units else 0.0
    limits = Limits(min_leaf, shrinkage, min_fraction, low_share, high_share)
    whole = sample.pilot(limits)
    even = max(0.5, low_share)

    root = Growing(np.arange(len(sample.outcome)), even)
    leaves: list[Growing] = []
    variance, levels = 0.0, 0
    for number, group in enumerate(_subgroups(root, covariates, subgroups or {})):
        sums = whole.sums(np.isin(root.rows, group.rows, kind="table").astype(np.int64), 2)[1]
        weight = (sums[1] + sums[5]) / len(root.rows)
        effect = (sums[6] / max(sums[5], 1e-9) - sums[2] / max(sums[1], 1e-9)) * whole.scale
        part = sample.take(group.rows)
        if np.bincount(part.treated, minlength=2).min() < MIN_PILOT_PER_ARM:
            leaves.append(group)
            variance += weight * _unstratified_variance(whole, even)
            continue
        within = replace(limits, min_fraction=min_fraction / weight)
        grown, level, held_out = _grow(
            group, part, within, depth, penalty, folds, derive_rng(seed, "tree", number)
        )
        leaves += grown
        variance, levels = variance + weight * (held_out + effect**2), max(levels, level)

    for number, leaf in enumerate(leaves):
        leaf.leaf = number
    refine(Grid(sample.columns, whole), leaves, strata, _UNITS_PER_ARM / (units or 100 * strata))
    weights = whole.values[:, 1] / len(root.rows)
    return Tree(
        _freeze(root, weights, {}), levels, float(variance), _unstratified_variance(whole, even)
    )


def tree_without_pilot(
    subgroups: Mapping[str, Sequence[float] | Sequence[str]], treated_share: float
) -> Tree:
    """One stratum for each subgroup, all with the same share."""
    kinds = {
        name: "str" if isinstance(marks[0], str) else float for name, marks in subgroups.items()
    }
    root = Growing(np.arange(0), treated_share)
    for number, group in enumerate(
        _subgroups(root, pd.DataFrame(columns=list(kinds)).astype(kinds), subgroups)
    ):
        group.leaf = number
    return Tree(_freeze(root, np.zeros(0), {}))


def share_bounds(min_share: float, max_holdout: float | None) -> tuple[float, float]:
    """The lowest and highest treated share of a leaf."""
    if not 0 < min_share <= 0.5:
        raise ParameterError(f"min_share is {min_share}, but must be above 0 and at most 0.5.")
    if max_holdout is not None and not 0 < max_holdout < 1:
        raise ParameterError(f"max_holdout is {max_holdout}, but must lie between 0 and 1.")
    low = max(min_share, round(1 - (max_holdout or 1.0), 12))
    return low, max(round(1 - min_share, 12), low)


def _sample(
    covariates: pd.DataFrame,
    outcome: ArrayLike,
    treated: ArrayLike,
    probability: ArrayLike | None,
    tests: ArrayLike | None,
    bins: int,
) -> Sample:
    if not isinstance(covariates, pd.DataFrame):
        raise ParameterError(
            f"covariates must be a pandas DataFrame, not {type(covariates).__name__}."
        )
    rows = len(covariates)
    values, arm = inputs.finite("outcome", outcome, rows), inputs.arms(treated, rows)
    holdouts, treateds = np.bincount(arm, minlength=2)
    if min(holdouts, treateds) < MIN_PILOT_PER_ARM:
        raise ParameterError(
            f"The pilot has {treateds} treated and {holdouts} holdout rows, but a tree needs {MIN_PILOT_PER_ARM} of"
            " each. Use Tree.unstratified() until there is more data."
        )
    weight = np.ones(rows)
    if probability is not None:
        chance = inputs.finite(
            "probability",
            np.full(rows, probability) if np.isscalar(probability) else probability,
            rows,
        )
        if ((chance <= 0) | (chance >= 1)).any():
            raise ParameterError("probability must lie strictly between 0 and 1 in every row.")
        weight = 1 / np.where(arm, chance, 1 - chance)
    buyer = buyers(values)
    if tests is not None:
        cell = 2 * inputs.labels("tests", tests, rows)[0] + arm
        totals = np.maximum(np.bincount(cell, weight), 1e-300)
        values = values - (np.bincount(cell, weight * values) / totals)[cell]
        weight = (
            weight * np.bincount(cell // 2)[cell // 2] / totals[cell]
        )  # each test has the same say in both arms
    return Sample(bin_columns(covariates, bins), values, arm, weight, buyer)


def _subgroups(
    root: Growing,
    covariates: pd.DataFrame,
    subgroups: Mapping[str, Sequence[float] | Sequence[str]],
) -> list[Growing]:
    """Give `root` the fixed top of the tree, and return the subgroups at its ends."""
    groups: list[tuple[Growing, Path]] = [(root, ())]
    for name, marks in subgroups.items():
        column = inputs.column_of(covariates, name)
        if isinstance(marks, str) or not np.iterable(marks) or len(marks) == 0:
            raise ParameterError(f"subgroups[{name!r}] must be a list of thresholds or categories.")
        values: Floats | pd.Categorical
        if inputs.is_number(column):
            values = inputs.as_numbers(column)
            splits = [
                Split(name, float(mark))
                for mark in np.unique(inputs.finite(f"subgroups[{name!r}]", marks))
            ]
        else:
            values = inputs.as_categories(column)
            splits = [Split(name, categories=(mark,)) for mark in dict.fromkeys(map(str, marks))]
        splits = [replace(split, missing_seen=bool(column.isna().any())) for split in splits]
        divided = []
        for node, path in groups:
            for split in splits:
                yes = split.answer(values[node.rows])
                node.split = split
                node.children = (
                    Growing(node.rows[yes], node.treated_share),
                    Growing(node.rows[~yes], node.treated_share),
                )
                divided.append((node.children[0], (*path, (split, True))))
                node, path = node.children[1], (*path, (split, False))
            divided.append((node, path))
        groups = divided
        if len(groups) > 64:
            raise ParameterError(
                "subgroups makes more than 64 subgroups. Use fewer thresholds or categories."
            )
    for node, path in groups:
        node.subgroup = rule(path) if path else "all"
    return [node for node, _ in groups]


def _grow(
    group: Growing,
    sample: Sample,
    limits: Limits,
    depth: int,
    penalty: float | None,
    folds: int,
    rng: np.random.Generator,
) -> tuple[list[Growing], int, float]:
    """Grow a subgroup's tree in place. Returns its leaves, its depth and its held-out variance."""
    if limits.min_fraction > 0.5:
        depth = 0
    if penalty is None:
        depth, penalty, variance = cross_validate(sample, limits, depth, _PENALTIES, folds, rng)
    else:
        variance = cross_validate(sample, limits, depth, [penalty], folds, rng, choose=False)[2]
    search = Search(sample, limits, depth, rng)
    grid, cuts = search.grid, search.best(depth, penalty)
    shares = grid.pilot.shares(grid.positions(cuts), 2 * max(cuts, default=0) + 2)
    rows, group.rows = group.rows, np.arange(len(group.rows))
    nodes = {1: group}
    for position in sorted(cuts):
        nodes[2 * position], nodes[2 * position + 1] = nodes[position].divide(grid, cuts[position])
    for position, node in nodes.items():
        node.rows = rows[node.rows]
        node.treated_share = min(
            max(round(float(shares[position]), 2), limits.low_share), limits.high_share
        )
    leaves = [node for position, node in nodes.items() if position not in cuts]
    return leaves, max(cuts, default=0).bit_length(), variance


def _unstratified_variance(pilot: Pilot, share: float) -> float:
    holdout, treated = (
        np.bincount(pilot.arm, pilot.values[:, 3]) / (np.bincount(pilot.arm) - 1) * pilot.scale**2
    )
    return float(holdout / (1 - share) + treated / share)


def _freeze(node: Growing, weights: Floats, leaf_numbers: dict[int, int]) -> Node:
    if node.split is None or node.children is None:
        leaf = leaf_numbers.setdefault(node.leaf, len(leaf_numbers) + 1)
        return Stratum(
            node.treated_share, round(float(weights[node.rows].sum()), 6), leaf, node.subgroup
        )
    return Branch(node.split, *(_freeze(child, weights, leaf_numbers) for child in node.children))
