import numpy as np
import pytest
from scipy.stats import norm

from liftloop.errors import ParameterError
from liftloop.methods.power import most_profitable_size


@pytest.mark.parametrize(
    ("population", "sd", "arm_sd", "each"),
    [(100_000, (0.68 * 0.32) ** 0.5, 0.03, 2284), (1_000_000, 103.77, 4.39646, 11_391)],
)
def test_the_sizes_of_test_and_roll(population, sd, arm_sd, each):
    found = most_profitable_size(sd, arm_sd * 2**0.5, population)
    assert (found.treated_units, found.holdout_units) == (each, each)


@pytest.mark.parametrize("seed", range(20))
def test_no_other_sizes_earn_more(seed):
    rng = np.random.default_rng(seed)
    sd, treated_sd, effect_sd = rng.lognormal([1, 1, 0], 0.7)
    effect, population = rng.normal(0, effect_sd), 600
    treated, held_out = np.ogrid[2:population, 2:population]
    variance = treated_sd**2 / treated + sd**2 / held_out
    movement = effect_sd**2 / np.sqrt(effect_sd**2 + variance)
    rolled_out = effect * norm.cdf(effect / movement) + movement * norm.pdf(effect / movement)
    profit = treated * effect + (population - treated - held_out) * rolled_out
    best = profit[treated + held_out <= population].max() - population * max(effect, 0)
    found = most_profitable_size(sd, effect_sd, population, effect=effect, treated_sd=treated_sd)
    assert found.gain == pytest.approx(max(best, 0), abs=1e-9)


def test_the_gain_is_earned_on_average():
    found = most_profitable_size(12, 0.4, 500_000, effect=0.5, cost=0.3, fee=2000)
    rng = np.random.default_rng(1)
    net = rng.normal(0.2, 0.4, 400_000)
    variance = 144 / found.treated_units + 144 / found.holdout_units
    rolls_out = rng.normal(net, variance**0.5) / variance + 0.2 / 0.4**2 > 0
    gains = (found.treated_units + (500_000 - found.units) * rolls_out - 500_000) * net - 2000
    assert found.gain == pytest.approx(gains.mean(), abs=4 * gains.std() / len(gains) ** 0.5)
    assert found.holdout_units < found.treated_units


def test_a_clear_choice_or_a_high_fee_needs_no_test():
    assert most_profitable_size(12, 0.1, 100_000, effect=1).units == 0
    assert most_profitable_size(12, 0.1, 100_000, cost=1).units == 0
    assert most_profitable_size(12, 0.4, 100_000, fee=1e5).units == 0


@pytest.mark.parametrize(
    "wrong", [{"effect_sd": 0}, {"population": 4}, {"cost": float("nan")}, {"fee": -1}]
)
def test_unusable_numbers_are_named(wrong):
    with pytest.raises(ParameterError, match=next(iter(wrong))):
        most_profitable_size(**{"sd": 1, "effect_sd": 1, "population": 100} | wrong)


def test_the_command_sizes_for_profit(cli):
    def ask(arguments):
        return cli("power", *arguments.split(), "--format", "json").json()[0]

    assert ask("--rate 0.68 --population 100000 --effect-sd 0.042426")["units"] == 2 * 2284
    clear = ask("--sd 12 --population 100000 --effect-sd 0.1 --effect 0.2 --cost 1")
    assert (clear["units"], clear["note"]) == (0, "no test pays: treat none")
