import numpy as np
import pandas as pd
import pytest
from scipy import stats

from liftloop.errors import ParameterError
from liftloop.methods.nuisance import assign_folds, cross_fit
from liftloop.methods.readout import adjusted, difference


def stratified(rng, units=600):
    """Three strata whose means rise with their treated shares. The true effect is 2."""
    stratum = rng.integers(3, size=units)
    probability = np.array([0.2, 0.5, 0.85])[stratum]
    treated = rng.random(units) < probability
    x = rng.normal(size=units)
    return (
        4 * stratum + 2 * x + treated * (1 + stratum) + rng.normal(size=units),
        treated,
        stratum,
        probability,
        x,
    )


def test_one_stratum_is_welchs_test():
    rng = np.random.default_rng(0)
    outcome, treated = rng.lognormal(size=19), np.arange(19) < 6
    peer = stats.ttest_ind(outcome[treated], outcome[~treated], equal_var=False)
    effect = difference(outcome, treated, level=0.9)
    assert (effect.ci_low, effect.ci_high) == pytest.approx(tuple(peer.confidence_interval(0.9)))
    assert (effect.p_value, effect.df, effect.baseline) == pytest.approx(
        (peer.pvalue, peer.df, outcome[6:].mean())
    )


def test_strata_follow_the_textbook_formula_whether_named_or_implied_by_probabilities():
    outcome, treated, stratum, probability, _ = stratified(np.random.default_rng(1))
    cells = pd.Series(outcome).groupby([stratum, treated]).agg(["mean", "var", "size"]).unstack()
    share, gap = cells["size"].sum(axis=1) / 600, cells["mean"][True] - cells["mean"][False]
    estimate = share @ gap
    variance = (
        share**2 @ (cells["var"] / cells["size"]).sum(axis=1) + share @ (gap - estimate) ** 2 / 600
    )
    for design in (
        {"stratum": stratum},
        {"probability": probability},
        {"stratum": stratum, "cluster": np.arange(600)},
    ):
        effect = difference(outcome, treated, **design)
        assert (effect.estimate, effect.se**2) == pytest.approx((estimate, variance))


def test_adjusted_is_aipw():
    rng = np.random.default_rng(2)
    x, treated = pd.DataFrame({"x": rng.normal(size=4000)}), rng.random(4000) < 0.3
    outcome = x.x.to_numpy() ** 2 * (1 + treated) + rng.normal(size=4000)
    folds = assign_folds(np.arange(4000))
    fit, share = cross_fit(x, outcome, treated, folds=folds), treated.mean()
    score = (
        fit.mu1
        - fit.mu0
        + np.where(treated, (outcome - fit.mu1) / share, (fit.mu0 - outcome) / (1 - share))
    )
    effect = adjusted(outcome, treated, x, learner="linear", folds=folds)
    assert effect.estimate == pytest.approx(score.mean())
    assert effect.se == pytest.approx(stats.sem(score), rel=0.005)


def test_straight_line_adjustment_is_close_to_interacted_least_squares_in_any_units():
    rng = np.random.default_rng(3)
    x, treated = rng.normal(size=(20_000, 2)), rng.random(20_000) < 0.4
    outcome = x @ [2, -1] + treated * (1 + x[:, 0]) + rng.normal(size=20_000)
    centred = np.column_stack([np.ones(20_000), x - x.mean(axis=0)])
    lin = np.linalg.lstsq(np.column_stack([centred * treated[:, None], centred]), outcome)[0][0]
    effect = adjusted(outcome, treated, x)
    assert abs(effect.estimate - lin) < 0.05 * effect.se
    assert adjusted(1e6 * outcome + 5, treated, x * [1e-4, 1e5] + 1e3).se == pytest.approx(
        1e6 * effect.se
    )
    untidy = pd.DataFrame(
        {"a": np.where(x[:, 1] > 2, np.nan, x[:, 0]), "b": np.where(x[:, 1] > 0, "u", None), "c": 1}
    )
    assert effect.se < adjusted(outcome, treated, untidy).se < 0.7 * difference(outcome, treated).se


def smooth_probabilities(rng):
    probability = rng.uniform(0.2, 0.8, 400)
    treated = rng.random(400) < probability
    return difference(
        10 * probability + 2 * treated + rng.normal(size=400), treated, probability=probability
    )


def matched_pairs(rng):
    pair, treated = np.repeat(np.arange(15), 2), np.tile([True, False], 15)
    return difference(5 * pair + 2 * treated + rng.normal(size=30), treated, stratum=pair)


def tiny_strata(rng):
    outcome, treated, stratum, probability, _ = stratified(rng)
    return difference(
        outcome,
        treated,
        stratum=stratum * 100 + rng.integers(60, size=600),
        probability=probability,
    )


def unequal_clusters(rng):
    cluster = np.repeat(np.arange(20), rng.integers(5, 60, 20))
    treated = cluster < 7
    outcome = rng.normal(size=20)[cluster] + 2 * treated + rng.normal(size=len(cluster))
    return difference(outcome, treated, cluster=cluster)


def adjusted_in_strata(rng):
    outcome, treated, stratum, _, x = stratified(rng)
    return adjusted(outcome, treated, x, stratum=stratum)


@pytest.mark.parametrize(
    "draw", [smooth_probabilities, matched_pairs, tiny_strata, unequal_clusters, adjusted_in_strata]
)
def test_intervals_cover(draw):
    rng = np.random.default_rng(4)
    effects = [draw(rng) for _ in range(1000)]
    assert 0.93 <= np.mean([effect.ci_low <= 2 <= effect.ci_high for effect in effects]) <= 0.97


HALVES = np.arange(400) % 2 == 0
NOISE = np.random.default_rng(5).normal(size=400)


@pytest.mark.parametrize(
    ("outcome", "treated", "design", "status"),
    [
        ([], [], {}, "empty_arm"),
        (NOISE, np.ones(400), {"probability": 0.5, "stratum": HALVES}, "empty_arm"),
        (NOISE, HALVES, {"stratum": HALVES}, "empty_arm"),
        (NOISE, np.arange(400) > 0, {}, "one_unit_arm"),
        (NOISE, HALVES, {"cluster": HALVES}, "one_unit_arm"),
        (np.zeros(400), HALVES, {}, "no_variation"),
        (np.full(400, 0.1), HALVES, {}, "no_variation"),
        (np.arange(400) < 12, HALVES, {}, "few_buyers"),
        (np.arange(400) % 3 == 0, np.arange(400) >= 50, {}, "few_buyers"),
        (np.arange(400) >= 12, HALVES, {}, "few_buyers"),
        (NOISE, HALVES, {"probability": 0.7}, "sample_ratio_mismatch"),
        (
            NOISE,
            HALVES | (np.arange(400) < 50),
            {"stratum": np.arange(400) < 50},
            "strata_left_out",
        ),
    ],
)
def test_trouble_gets_a_status(outcome, treated, design, status):
    assert difference(outcome, treated, **design).status == status
    assert adjusted(outcome, treated, NOISE[: len(outcome)] ** 2, **design).status == status


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"outcome": [1, np.nan, 2, 3]}, "nan at position 1"),
        ({"outcome": [1, 2]}, "one value for each of the 4 rows"),
        ({"treated": ["a", "b", "a", "b"]}, "treated must hold"),
        ({"probability": 1.0}, "strictly between"),
        ({"level": 95}, "level is 95, but must lie strictly between 0 and 1"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ParameterError, match=message):
        difference(**{"outcome": [1, 2, 3, 5], "treated": [0, 1, 0, 1], **arguments})
