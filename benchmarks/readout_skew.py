"""Both tails of the readouts' intervals, and the bias of fusion's weights, on skewed spend.

Unless a scenario says otherwise, 10% buy, log spend has a deviation of 1.5, a 5% holdout expects 50
buyers over all rounds, and there is no effect. Each seed is one campaign of the round's pools.
"""

import argparse
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from liftloop.methods.readout.pools import ReadoutPools
from liftloop.methods.readout.rounds import METHODS, Metric, summarise
from liftloop.methods.recency import Recency
from liftloop.methods.seeds import derive_rng

Weeks = Iterator[dict[str, np.ndarray]]

UNITS = 10_000
RATE = 0.1
TREATED_SHARE = 0.95


class Scenario(NamedTuple):
    about: str
    weeks: Callable[[np.random.Generator], Weeks]
    truth: float = 0.0
    metric: Metric = Metric("spend")
    recency: Recency = Recency()


def amounts(rng: np.random.Generator, buys: np.ndarray, deviation: float = 1.5) -> np.ndarray:
    """Log-normal spend with a mean of 1 for those who buy."""
    spend = np.zeros(len(buys))
    spend[buys] = rng.lognormal(-(deviation**2) / 2, deviation, np.count_nonzero(buys))
    return spend


def one_round(
    rng: np.random.Generator,
    deviation: float = 1.5,
    factor: float = 1.0,
    treated_deviation: float | None = None,
    share: float = TREATED_SHARE,
) -> Weeks:
    treated, buys = rng.random(UNITS) < share, rng.random(UNITS) < RATE
    spend = amounts(rng, buys & ~treated, deviation)
    spend += factor * amounts(rng, buys & treated, treated_deviation or deviation)
    yield {"unit_id": np.arange(UNITS), "treated": treated, "outcome": spend}


def strata(rng: np.random.Generator) -> Weeks:
    units = UNITS // 4
    for number in range(4):
        stratum, before = rng.integers(2, size=units), rng.random(units)
        yield {
            "unit_id": np.arange(units) + units * number,
            "treated": rng.random(units) < 0.96 - 0.04 * stratum,
            "y.spend": (1 + stratum) * amounts(rng, rng.random(units) < 2 * RATE * before),
            "stratum": stratum,
            "x.before": before,
        }


def own_chances(rng: np.random.Generator) -> Weeks:
    chance = rng.uniform(0.91, 0.97, UNITS)
    yield {
        "unit_id": np.arange(UNITS),
        "treated": rng.random(UNITS) < chance,
        "outcome": amounts(rng, rng.random(UNITS) < RATE),
        "probability": chance,
    }


def households(rng: np.random.Generator) -> Weeks:
    cluster = rng.integers(UNITS // 4, size=UNITS)
    treated, wealth = rng.random(UNITS // 4) < TREATED_SHARE, rng.lognormal(0, 1, UNITS // 4)
    spend = wealth[cluster] * amounts(rng, rng.random(UNITS) < RATE, 1.1)
    yield {
        "unit_id": np.arange(UNITS),
        "treated": treated[cluster],
        "outcome": spend,
        "cluster": cluster,
    }


def kept_holdout(rng: np.random.Generator) -> Weeks:
    units = UNITS // 4
    treated, loyal = rng.random(units) < TREATED_SHARE, rng.random(units) < 0.4
    wealth = rng.lognormal(0, 1.3, units)
    for _ in range(4):
        spend = wealth * amounts(rng, loyal & (rng.random(units) < 0.6), 0.75)
        yield {"unit_id": np.arange(units), "treated": treated, "outcome": spend}


def with_exposure_and_orders(rng: np.random.Generator) -> Weeks:
    for week in one_round(rng):
        exposed = week["treated"] & (rng.random(UNITS) < 0.4)
        yield {**week, "exposed": exposed, "y.orders": 1.0 * (week["outcome"] > 0)}


SCENARIOS = {
    "null_1": Scenario("Deviation 1.0", partial(one_round, deviation=1.0)),
    "null_1.5": Scenario("Deviation 1.5", one_round),
    "doubled_1": Scenario(
        "Spend doubles, deviation 1.0", partial(one_round, deviation=1.0, factor=2), RATE
    ),
    "doubled_1.5": Scenario("Spend doubles", partial(one_round, factor=2), RATE),
    "halved_1": Scenario(
        "Spend halves, deviation 1.0", partial(one_round, deviation=1.0, factor=0.5), -RATE / 2
    ),
    "halved_1.5": Scenario("Spend halves", partial(one_round, factor=0.5), -RATE / 2),
    "wider": Scenario(
        "The spread doubles at the same mean",
        partial(one_round, deviation=1.0, treated_deviation=1.54),
    ),
    "narrower": Scenario(
        "The spread halves at the same mean", partial(one_round, treated_deviation=0.93)
    ),
    "even": Scenario("Equal arms", partial(one_round, share=0.5)),
    "strata": Scenario(
        "Two strata, a covariate, four rounds", strata, metric=Metric("spend", column="y.spend")
    ),
    "chances": Scenario("A chance for each unit", own_chances),
    "households": Scenario("Households randomised", households),
    "kept": Scenario(
        "A holdout kept for four weeks, half-life 2", kept_holdout, recency=Recency(half_life=2)
    ),
    "exposed": Scenario(
        "Per exposed unit",
        with_exposure_and_orders,
        metric=Metric("spend", "exposed", other="exposed"),
    ),
    "ratio": Scenario(
        "Spend per order",
        with_exposure_and_orders,
        metric=Metric("spend", "ratio", other="y.orders"),
    ),
}


def readouts(name: str, seeds: range) -> pd.DataFrame:
    scenario = SCENARIOS[name]
    keys = [scenario.metric.key(method) for method in METHODS]
    pools = ReadoutPools.from_frames(None, None, keys, scenario.recency)
    tests = [scenario.weeks(derive_rng(seed, name)) for seed in seeds]
    for number, parts in enumerate(zip(*tests, strict=True), 1):
        rows = pd.DataFrame(
            {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}
        )
        rows["campaign_id"] = np.repeat(seeds, [len(part["treated"]) for part in parts])
        pools = pools.add(f"2026-W{number:02d}", [summarise(rows, [scenario.metric])])
    return pools.readouts()


def scores(table: pd.DataFrame, truth: float) -> dict[str, float]:
    """Misses in percent, and the precision-weighted mean's bias in one test's standard errors."""
    error = table["estimate"] - truth
    return {
        "too high": 100 * (table["ci_low"] > truth).mean(),
        "too low": 100 * (table["ci_high"] < truth).mean(),
        "bias": np.average(error, weights=table["se"] ** -2) / error.std(),
        "error/se": np.sqrt(np.mean((error / table["se"]) ** 2)),
        "skewed": 100 * (table["status"] == "skewed_outcome").mean(),
        "ok": 100 * (table["status"] == "ok").mean(),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=1000)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--only", nargs="+", default=list(SCENARIOS), choices=list(SCENARIOS))
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.seeds)

    found = {}
    for name in options.only:
        scenario = SCENARIOS[name]
        blocks = [readouts(name, seeds[first : first + 100]) for first in range(0, len(seeds), 100)]
        for method, table in pd.concat(blocks).groupby("method"):
            found[scenario.about, method] = scores(table, scenario.truth)
    print(pd.DataFrame(found).T.to_string(float_format="{:.2f}".format))


if __name__ == "__main__":
    main()
