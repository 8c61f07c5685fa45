import numpy as np
import pandas as pd
import pytest
from scipy import stats

from liftloop.errors import ParameterError
from liftloop.methods.trees import Tree, assign, pool_waves, stratified_effect, subgroup_effects
from liftloop.methods.trees.nodes import Branch, Split, Stratum

TREE = Tree(Branch(Split("x", 0.3), Stratum(0.15, 0.3, 1), Stratum(0.85, 0.7, 2)))


def audience(rows, seed=0):
    return pd.DataFrame({"x": np.random.default_rng(seed).random(rows)}), np.array(
        [f"u{row}" for row in range(rows)]
    )


@pytest.mark.parametrize("method", ["block", "simple"])
def test_assignment_depends_on_the_seed_and_not_on_row_order(method):
    frame, ids = audience(500)
    order = np.random.default_rng(1).permutation(500)
    first = assign(TREE, frame, ids, seed=1, method=method)
    pd.testing.assert_frame_equal(
        assign(TREE, frame.iloc[order], ids[order], seed=1, method=method).sort_index(), first
    )
    assert not assign(TREE, frame, ids, seed=2, method=method)["treated"].equals(first["treated"])


@pytest.mark.parametrize("method", ["block", "simple"])
def test_probability_is_each_units_true_chance(method):
    frame, ids = audience(75)
    draws = [assign(TREE, frame, ids, seed=seed, method=method) for seed in range(500)]
    chance = draws[0]["probability"]
    z = (np.mean([draw["treated"] for draw in draws], axis=0) - chance) / np.sqrt(
        chance * (1 - chance) / 500
    )
    assert stats.chi2.sf((z**2).sum(), 75) > 0.001


def test_blocks_are_exact_and_rounding_never_crosses_the_cap():
    frame, ids = audience(1037)
    by_stratum = assign(TREE, frame, ids, seed=1, max_holdout=0.1).groupby("stratum")
    assert by_stratum["treated"].mean().tolist() == pytest.approx(
        by_stratum["probability"].first().tolist()
    )
    assert by_stratum["treated"].mean().between(0.9, 0.905).all()


def test_a_thin_stratum_joins_its_neighbour():
    frame, ids = audience(60)
    frame["x"] = [0.1] * 3 + [0.9] * 57
    assert assign(TREE, frame, ids, seed=1)["stratum"].unique().tolist() == [2]
    with pytest.raises(ParameterError, match="too few"):
        assign(TREE, frame[:5], ids[:5], seed=1)
    with pytest.raises(ParameterError, match="'u0' appears more than once"):
        assign(TREE, frame, ["u0", *ids[:-1]], seed=1)


def test_estimator_equals_the_saturated_regression():
    rng = np.random.default_rng(0)
    stratum, treated, outcome = (
        rng.integers(3, size=200),
        rng.random(200) < 0.4,
        rng.lognormal(size=200),
    )
    dummies = np.eye(3)[stratum]
    design = np.hstack([dummies, dummies * treated[:, None]])
    projection = np.linalg.pinv(design)
    coefficients = projection @ outcome
    squares = (outcome - design @ coefficients) ** 2 / (1 - np.diag(design @ projection))  # HC2
    weights = np.append(np.zeros(3), dummies.mean(axis=0))
    estimate = weights @ coefficients
    variance = (weights @ projection) ** 2 @ squares + weights @ (
        coefficients - estimate
    ) ** 2 / 200
    effect = stratified_effect(outcome, treated, stratum)
    assert (effect.estimate, effect.se) == pytest.approx((estimate, variance**0.5))


def test_pooled_waves_and_subgroups_cover_the_truth():
    covered, high = [], []
    for seed in range(400):
        rng, waves = np.random.default_rng(seed), []
        for tree, rows in ((Tree.unstratified(), 200), (TREE, 600)):
            frame = pd.DataFrame({"x": rng.random(rows)})
            arms = assign(tree, frame, np.arange(rows), seed=seed)
            outcome = 5 * frame["x"] + 4 * frame["x"] * arms["treated"] + rng.normal(size=rows)
            waves.append(stratified_effect(outcome, arms["treated"], arms["stratum"]))
        pooled = pool_waves(*waves)
        covered.append(pooled.ci_low < 2 < pooled.ci_high)
        high.append(
            subgroup_effects(outcome, arms["treated"], arms["stratum"], frame["x"] > 0.3)[
                "estimate"
            ][1]
        )
    assert 0.92 < np.mean(covered) < 0.98
    assert np.mean(high) == pytest.approx(4 * 0.65, abs=0.03)
