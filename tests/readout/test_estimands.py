import numpy as np
import pandas as pd
import pytest
from scipy.stats import false_discovery_control

from liftloop.errors import ParameterError
from liftloop.methods.readout import adjusted, difference
from liftloop.methods.readout.monitoring import miss_chance, q_values


def partly_exposed(rng, units=4000):
    """Keen customers are the ones who see it. They would average 5 without it, and gain 2."""
    keen, treated, x = rng.random(units) < 0.3, rng.random(units) < 0.5, rng.normal(size=units)
    exposed = keen & treated
    return 1 + 4 * keen + 2 * exposed + 2 * x + rng.normal(size=units), treated, exposed, x


def test_the_effect_on_the_exposed_is_two_stage_least_squares():
    outcome, treated, exposed, _ = partly_exposed(np.random.default_rng(0))
    z, x = (np.column_stack([np.ones(4000), column]) for column in (treated, exposed))
    bread = np.linalg.inv(z.T @ x)
    beta = bread @ z.T @ outcome
    covariance = bread @ (z.T * (outcome - x @ beta) ** 2) @ z @ bread.T
    effect = difference(outcome, treated, exposed=exposed)
    assert effect.estimate == pytest.approx(beta[1])
    assert effect.se == pytest.approx(np.sqrt(covariance[1, 1]), rel=1e-3)
    assert effect.baseline + effect.estimate == pytest.approx(outcome[exposed].mean())


def test_job_corps_wald_effect(public_data):
    data = pd.read_csv(public_data("job_corps.csv"))
    effect = difference(data.earny4, data.assignment, exposed=data.trainy1)
    assert (round(effect.estimate, 2), effect.status) == (47.19, "ok")


def test_exposure_that_assignment_does_not_move_is_a_weak_instrument():
    rng = np.random.default_rng(1)
    outcome, treated, exposed, _ = partly_exposed(rng)
    for seen in (
        np.zeros(4000),
        rng.random(4000) < 0.3,
        exposed & (np.arange(4000) < 30),
        ~treated,
    ):
        assert difference(outcome, treated, exposed=seen).status == "weak_instrument"


def orders_and_spend(rng, units=3000):
    """Spend per order is 20, and 21 under treatment."""
    treated, x = rng.random(units) < 0.3, rng.gamma(2, 0.5, units)
    orders = rng.poisson(x * (1 + 0.2 * treated))
    return orders * (20 + treated) * rng.gamma(4, 0.25, units), orders, treated, x


def test_a_ratio_matches_the_jackknife():
    spend, orders, treated, _ = orders_and_spend(np.random.default_rng(2))
    ratios, variance = [], 0.0
    for arm in (treated, ~treated):
        ratios.append(spend[arm].sum() / orders[arm].sum())
        variance += (arm.sum() - 1) * np.var(
            (spend[arm].sum() - spend[arm]) / (orders[arm].sum() - orders[arm])
        )
    effect = difference(spend, treated, denominator=orders)
    assert (effect.estimate, effect.baseline) == pytest.approx((ratios[0] - ratios[1], ratios[1]))
    assert effect.se == pytest.approx(np.sqrt(variance), rel=0.01)
    assert difference(spend, treated, denominator=orders * treated).status == "zero_denominator"


def test_adjusted_ratios_and_exposed_effects_cover():
    rng, covered = np.random.default_rng(3), []
    for _ in range(600):
        spend, orders, treated, x = orders_and_spend(rng)
        ratio = adjusted(spend, treated, x, denominator=orders)
        outcome, treated, exposed, x = partly_exposed(rng)
        wald = adjusted(outcome, treated, x, exposed=exposed)
        baseline = abs(wald.baseline - 5) < 1.96 * wald.baseline_se
        covered.append([ratio.ci_low < 1 < ratio.ci_high, wald.ci_low < 2 < wald.ci_high, baseline])
    assert np.mean(covered, axis=0) == pytest.approx([0.95] * 3, abs=0.025)


def test_winsorising_caps_among_buyers():
    outcome, treated = np.r_[np.zeros(9899), 1:102], np.arange(10_000) % 2
    effect = difference(outcome, treated, winsorize=0.9)
    assert effect.capped_share == 10 / 10_000
    assert effect.se == pytest.approx(difference(np.minimum(outcome, 91), treated).se)
    with pytest.raises(ParameterError, match="winsorize must be"):
        difference(outcome, treated, winsorize=99)


def test_all_looks_together_spend_the_error_rate():
    spent = miss_chance(np.arange(1, 20_000), horizon=6)
    assert (spent[:6].sum(), spent.sum()) == pytest.approx((0.025, 0.05), rel=1e-3)


def test_twenty_looks_raise_few_false_alarms():
    rng, alarms, treated = np.random.default_rng(4), [], np.arange(800) % 2 == 0
    for _ in range(200):
        outcome = rng.exponential(size=800)
        looks = [difference(outcome[: 40 * look], treated[: 40 * look]) for look in range(1, 21)]
        intervals = np.array([effect.always_valid(look) for look, effect in enumerate(looks, 1)])
        alarms.append(
            [(intervals.prod(axis=1) > 0).any(), any(effect.p_value < 0.05 for effect in looks)]
        )
    always_valid, fixed = np.mean(alarms, axis=0)
    assert always_valid <= 0.05 < 0.15 < fixed


def test_q_values_equal_scipys():
    p_values = np.random.default_rng(0).random(200).round(2) ** 3  # with ties
    np.testing.assert_allclose(q_values(p_values), false_discovery_control(p_values), rtol=1e-12)


def test_missing_p_values_do_not_count_as_tests():
    np.testing.assert_allclose(
        q_values(np.array([0.04, np.nan, 0.01, 0.03])), [0.04, np.nan, 0.03, 0.04]
    )
