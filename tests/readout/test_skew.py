import numpy as np
import pandas as pd
import pytest
from scipy import stats

from liftloop.methods.readout import adjusted, difference
from liftloop.methods.readout.pools import ReadoutPools
from liftloop.methods.readout.rounds import METHODS, Metric, summarise
from liftloop.methods.readout.uncertainty import Uncertainty
from liftloop.methods.recency import Recency

METRIC = Metric("y")
TREATED = np.arange(4000) >= 200


def spend(rng, deviation=1.5, units=4000):
    """A quarter buy, so 50 of the holdout. The mean is 0.25."""
    return (rng.random(units) < 0.25) * rng.lognormal(-(deviation**2) / 2, deviation, units)


def limits(effect):
    return np.array([effect.se, effect.ci_low, effect.ci_high])


def pooled(weeks, **recency):
    keys = [METRIC.key(method) for method in METHODS]
    frames = None, None
    for number, rows in enumerate(weeks, 1):
        earlier = ReadoutPools.from_frames(*frames, keys, Recency(**recency))
        pools = earlier.add(f"2026-W{number:02d}", [summarise(rows, [METRIC])])
        frames = pools.to_frames()
    return pools


def pooled_adjusted(weeks, **recency):
    return pooled(weeks, **recency).readouts().query("method == 'adjusted'").iloc[0]


def rows(outcome, first_id=0, campaign="a"):
    ids = first_id + np.arange(len(outcome))
    return pd.DataFrame(
        {"campaign_id": campaign, "unit_id": ids, "treated": TREATED, "outcome": outcome}
    )


def test_the_error_has_the_variance_and_quantile_of_reshuffled_arms():
    rng = np.random.default_rng(0)
    outcome = spend(rng, 1.0)
    holdouts = np.array([rng.choice(outcome, 200, replace=False).mean() for _ in range(20_000)])
    errors = (outcome.mean() - holdouts) / 0.95
    effect = adjusted(outcome, TREATED, None)
    assert effect.se == pytest.approx(errors.std(), rel=0.02)
    reshuffled = [adjusted(outcome, rng.permutation(TREATED), None) for _ in range(100)]
    high = [one for one in reshuffled if one.estimate > 1.2 * one.se]
    assert high
    for one in high:
        assert one.p_value / 2 >= np.mean(errors >= one.estimate) - 0.01


@pytest.mark.parametrize(("deviation", "factor"), [(1.0, 1), (1.5, 1), (1.5, 2), (1.5, 0.5)])
def test_each_tail_holds_with_fifty_buyers_in_the_holdout(deviation, factor):
    rng, truth = np.random.default_rng(1), 0.25 * (factor - 1)
    scale = np.where(TREATED, factor, 1)
    found = pd.DataFrame(
        [vars(adjusted(scale * spend(rng, deviation), TREATED, None)) for _ in range(600)]
    )
    assert max((found.ci_low > truth).mean(), (found.ci_high < truth).mean()) <= 0.04
    if factor == 1:  # Welch's weights are off by half a standard error
        assert abs(np.average(found.estimate, weights=found.se**-2)) < 0.12 * found.estimate.std()


@pytest.mark.parametrize("factor", [0.5, 2])
def test_a_plain_gap_in_spread_gives_each_arm_its_own_variance(factor):
    treated = np.arange(20_000) >= 1000
    outcome = 9 + np.where(treated, factor, 1) * (
        np.random.default_rng(2).exponential(size=20_000) - 1
    )
    assert adjusted(outcome, treated, None).se == pytest.approx(difference(outcome, treated).se)


def test_equal_arms_and_normal_outcomes_keep_welchs_interval():
    rng = np.random.default_rng(3)
    for outcome, treated in (
        (spend(rng), np.arange(4000) % 2),
        (rng.normal(size=40), np.arange(40) > 5),
    ):
        welch = difference(outcome, treated)
        assert limits(adjusted(outcome, treated, None)) == pytest.approx(limits(welch))
        assert welch.status == "ok"


def test_the_interval_follows_units_signs_and_equivalent_designs():
    outcome = spend(np.random.default_rng(4))
    se, low, high = expected = limits(adjusted(outcome, TREATED, None))
    assert limits(adjusted(1e6 * outcome + 5, TREATED, None)) == pytest.approx(1e6 * expected)
    assert limits(adjusted(-outcome, TREATED, None)) == pytest.approx([se, -high, -low])
    assert limits(adjusted(outcome, ~TREATED, None)) == pytest.approx([se, -high, -low])
    for same in (
        {"cluster": np.arange(4000)},
        {"probability": 0.95, "stratum": np.zeros(4000)},
        {"exposed": TREATED},
        {"denominator": np.ones(4000)},
    ):
        assert limits(adjusted(outcome, TREATED, None, **same)) == pytest.approx(
            expected, rel=0.003
        )
    assert limits(adjusted(outcome, TREATED, pd.DataFrame(index=range(4000)))) == pytest.approx(
        expected
    )


def test_p_values_agree_with_intervals_at_every_level():
    rng, count = np.random.default_rng(5), 20_000
    estimate, miss = rng.normal(0, 3, count), 10 ** rng.uniform(-5, -0.1, count)
    uncertainty = Uncertainty(
        se=1.0,
        df=rng.uniform(3, 300, count),
        welch_se=rng.lognormal(-0.5, 0.5, count),
        skewness=rng.uniform(-1, 1, count),
        offset=rng.random(count) * estimate,
    )
    low, high = uncertainty.interval(estimate, miss)
    np.testing.assert_array_equal(low * high > 0, uncertainty.p_value(estimate) < miss)


def test_the_short_side_is_a_gamma_quantile():
    _, high = Uncertainty(se=1.0, df=1e9, welch_se=0.1, skewness=-0.5).interval(0.0, 0.05)
    assert high == pytest.approx(stats.pearson3(0.5).ppf(0.975), abs=0.01)


def test_welchs_status_does_not_depend_on_where_the_big_spenders_fell():
    rng = np.random.default_rng(6)
    for deviation, holdout, status in ((1.5, 200, "skewed_outcome"), (0.3, 600, "ok")):
        outcome = spend(rng, deviation)
        arms = [rng.permutation(4000) >= holdout for _ in range(40)]
        assert {difference(outcome, treated).status for treated in arms} == {status}
        assert adjusted(outcome, arms[0], None).status == "ok"


def test_rounds_pool_to_the_readout_of_all_their_rows():
    rng = np.random.default_rng(7)
    weeks = [rows(spend(rng, 1.0), 4000 * number) for number in range(3)]
    whole = pd.concat(weeks)
    expected = adjusted(whole.outcome, whole.treated, None)
    assert limits(pooled_adjusted(weeks)) == pytest.approx(limits(expected), rel=0.01)
    last = adjusted(weeks[-1].outcome, TREATED, None)
    for recency in ({"window": 1}, {"half_life": 0.01}):
        assert pooled_adjusted(weeks, **recency).se == pytest.approx(last.se)
    alone = pooled_adjusted(weeks[-1:])
    assert (alone.always_valid_low, alone.always_valid_high) == pytest.approx(last.always_valid(1))


def test_a_week_that_repeats_itself_adds_nothing():
    week = rows(spend(np.random.default_rng(8), 1.0))
    assert limits(pooled_adjusted([week] * 4)) == pytest.approx(
        limits(pooled_adjusted([week])), rel=1e-4
    )


def test_covariances_go_with_the_shared_variances():
    rng = np.random.default_rng(9)
    first, second = rows(spend(rng)), rows(spend(rng), 4000, "b")
    second.loc[~TREATED, ["unit_id", "outcome"]] = first.loc[~TREATED, ["unit_id", "outcome"]]
    pools = pooled([pd.concat([first, second])])
    se = pools.readouts().query("method == 'adjusted'").se
    covariance = pools.covariances(METRIC.key("adjusted"), ["a", "b"]).covariance[0]
    assert 0.85 < covariance / se.prod() <= 1
