"""The searches against brute force over raw rows, which shares no code with them."""

from functools import cache
from itertools import combinations

import numba
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from liftloop.methods.trees import fit_tree
from liftloop.methods.trees.bins import bin_covariates
from liftloop.methods.trees.evolution import evolve
from liftloop.methods.trees.exact import ExactSearch
from liftloop.methods.trees.grid import Grid
from liftloop.methods.trees.pilot import Limits, Pilot


def every_question(frame):
    for _, column in frame.items():
        values, missing = sorted(column.dropna().unique()), column.isna().to_numpy()
        if column.dtype.kind == "f":
            sides = [(column <= value).to_numpy() for value in values]
        else:
            subsets = (
                subset for size in range(len(values)) for subset in combinations(values, size + 1)
            )
            sides = [column.isin(subset).to_numpy() for subset in subsets]
        yield from sides
        if missing.any():
            yield from (side | missing for side in sides)


class BruteForce:
    def __init__(self, frame, outcome, treated, probability, min_leaf, shrinkage, penalty, low):
        self.outcome, self.arms = outcome, (~treated, treated)
        self.weight = 1 / np.where(treated, probability, 1 - probability)
        for arm in self.arms:
            self.weight[arm] /= self.weight[arm].mean()
        self.overall = [self.moments(arm) for arm in self.arms]
        self.price = penalty * 2 * (self.overall[0][1] + self.overall[1][1])
        self.min_leaf, self.shrinkage, self.low = min_leaf, shrinkage, low
        self.questions = {
            int.from_bytes(np.packbits(side).tobytes()) for side in every_question(frame)
        }
        self.everyone = int.from_bytes(np.packbits(np.ones(len(frame), bool)).tobytes())
        self.best = cache(self.best)

    def moments(self, rows):
        weight, outcome = self.weight[rows], self.outcome[rows]
        mean = weight @ outcome / weight.sum()
        return mean, weight @ (outcome - mean) ** 2 / weight.sum(), weight.sum()

    def leaf(self, rows):
        if min((rows & arm).sum() for arm in self.arms) < self.min_leaf:
            return np.inf
        means, variances = [], []
        for arm, (centre, spread, _) in zip(self.arms, self.overall, strict=True):
            mean, variance, size = self.moments(rows & arm)
            means.append(mean - centre)
            variances.append((size * variance + self.shrinkage * spread) / (size + self.shrinkage))
        share = np.clip(
            variances[1] ** 0.5 / (variances[0] ** 0.5 + variances[1] ** 0.5), self.low, 0.9
        )
        within = variances[0] / (1 - share) + variances[1] / share
        return self.weight[rows].sum() * ((means[1] - means[0]) ** 2 + within)

    def best(self, rows, depth):
        if depth == 0:
            size = len(self.outcome)
            return self.leaf(
                np.unpackbits(np.frombuffer(rows.to_bytes(-(-size // 8)), np.uint8))[:size] == 1
            )
        splits = (
            self.best(rows & yes, depth - 1) + self.best(rows & ~yes, depth - 1)
            for yes in self.questions
        )
        return min(self.best(rows, 0), min(splits, default=np.inf) + self.price)


@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(
    seed=st.integers(0, 10_000),
    kinds=st.lists(
        st.tuples(st.booleans(), st.integers(2, 4), st.booleans()), min_size=1, max_size=4
    ),
    depth=st.sampled_from([3, 3, 2, 1]),
    min_leaf=st.integers(2, 4),
    shrinkage=st.sampled_from([0.0, 3.0]),
    penalty=st.sampled_from([0.0, 0.2, 1.0]),
    cap=st.sampled_from([None, 0.4]),
)
def test_exact_search_equals_brute_force(seed, kinds, depth, min_leaf, shrinkage, penalty, cap):
    rng, rows = np.random.default_rng(seed), 90
    frame, signal = pd.DataFrame(index=range(rows)), np.zeros(rows)
    for number, (is_text, levels, has_missing) in enumerate(kinds):
        codes = rng.integers(levels, size=rows)
        signal += rng.normal(size=levels)[codes]
        column = pd.Series(codes.astype(str) if is_text else codes.astype(float))
        frame[f"x{number}"] = column.mask(has_missing & (rng.random(rows) < 0.2))
    probability = rng.choice([0.35, 0.6], rows)
    treated = rng.random(rows) < probability
    outcome = signal * treated + rng.normal(size=rows) * np.exp(signal * ~treated / 2)

    options = {"min_leaf": min_leaf, "shrinkage": shrinkage, "penalty": penalty}
    tree = fit_tree(
        frame,
        outcome,
        treated,
        probability=probability,
        depth=depth,
        strata=1,
        max_holdout=cap,
        **options,
    )
    brute = BruteForce(frame, outcome, treated, probability, **options, low=0.6 if cap else 0.1)
    strata = tree.apply(frame)
    found = (
        sum(brute.leaf(strata == number) + brute.price for number in np.unique(strata))
        - brute.price
    )
    assert found == pytest.approx(brute.best(brute.everyone, depth), rel=1e-8)


def grid_of(frame, outcome, treated, bins):
    everyone = np.ones(len(frame), bool)
    return Grid(
        bin_covariates(frame, bins),
        Pilot.build(outcome, treated, everyone * 1.0, everyone, Limits()),
    )


def test_many_cuts_on_several_threads_equal_brute_force(monkeypatch):
    monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", 2)
    rng = np.random.default_rng(3)
    frame = pd.DataFrame(rng.integers(5, size=(150, 10)).astype(float))
    treated = np.arange(150) % 2 == 0
    outcome = treated * (frame[0] > 1) * (frame[9] - frame[4]).to_numpy() + rng.normal(size=150)
    grid = grid_of(frame, outcome.to_numpy(), treated, 5)
    brute = BruteForce(frame, outcome.to_numpy(), treated, 0.5, 5, 3.0, 0.1, 0.1)
    found = grid.objective(ExactSearch(grid, 3).best(3, 0.1), 0.1) * grid.pilot.scale**2
    assert found == pytest.approx(brute.best(brute.everyone, 3), rel=1e-8)


def test_evolution_reaches_the_exact_optimum_and_goes_deeper():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.integers(2, size=(1600, 5)), columns=list("abcde"))
    treated = rng.random(1600) < 0.5
    outcome = 12 * (1 + treated) * frame[list("abcd")].to_numpy().prod(axis=1) + rng.normal(
        size=1600
    )
    grid = grid_of(frame, outcome, treated, 4)
    exact = grid.objective(ExactSearch(grid, 3).best(3, 1.0), 1.0)
    assert grid.objective(evolve(grid, 3, 1.0, {}, rng, population=60), 1.0) == pytest.approx(exact)

    tree = fit_tree(frame, outcome, treated, depth=4, strata=1, folds=2)
    assert tree.depth == 4
    assert set(tree.columns) == set("abcd")
