import numpy as np
import pytest

from liftloop.errors import ParameterError
from liftloop.methods.power import achieved_power, detectable_effect, sample_size, smallest_holdout


def test_sizes_match_the_latent_stratification_appendix():
    assert round(sample_size(1.777, 0.03735).treated_units, -3) == 36_000
    assert round(sample_size(1.29, 0.03735).treated_units, -3) == 19_000
    smallest = smallest_holdout(1.29, 0.03735, 138_227)
    assert smallest.holdout_units / smallest.treated_units == pytest.approx(0.081, abs=0.003)


def test_power_matches_simulated_tests():
    sizing = sample_size(2.0, 0.5, holdout=0.2, treated_sd=3.0, power=0.7)
    rng = np.random.default_rng(0)
    held = rng.normal(0, 2, (4000, sizing.holdout_units))
    treated = rng.normal(0.5, 3, (4000, sizing.treated_units))
    se = np.sqrt(
        held.var(axis=1, ddof=1) / held.shape[1] + treated.var(axis=1, ddof=1) / treated.shape[1]
    )
    assert np.mean(np.abs(treated.mean(axis=1) - held.mean(axis=1)) > 1.96 * se) == pytest.approx(
        0.7, abs=0.025
    )


def test_the_four_answers_agree():
    effect = detectable_effect(3.0, 10_000, holdout=0.1, treated_sd=4.0).effect
    assert sample_size(3.0, effect, holdout=0.1, treated_sd=4.0).units == 10_000
    assert achieved_power(3.0, -effect, 10_000, holdout=0.1, treated_sd=4.0).power == pytest.approx(
        0.8, abs=1e-5
    )
    assert smallest_holdout(3.0, effect, 10_000, treated_sd=4.0).holdout_units == 1000
    assert achieved_power(3.0, 0.0, 100).power == pytest.approx(0.05)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: smallest_holdout(1.0, 0.1, 1000), "needs 3,140 units"),
        (lambda: sample_size(1.0, 0.0), "effect is 0"),
        (lambda: sample_size(float("nan"), 1.0), "sd is nan"),
        (lambda: sample_size(1.0, 1.0, power=80), "power is 80"),
        (lambda: detectable_effect(1.0, 100, holdout=10), "write 5% as 0.05"),
        (lambda: detectable_effect(1.0, 3), "fewer than 2"),
    ],
)
def test_impossible_requests_say_why(call, message):
    with pytest.raises(ParameterError, match=message):
        call()
