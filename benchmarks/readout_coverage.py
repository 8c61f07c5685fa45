"""Coverage of experiment readouts pooled over rounds, and false alarms under weekly looks.

Each replication is one campaign of the pools, so this runs the code that the round runs.
"""

import argparse
from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd

from liftloop.methods.readout.pools import ReadoutPools
from liftloop.methods.readout.rounds import METHODS, Metric, summarise
from liftloop.methods.recency import Recency
from liftloop.methods.seeds import derive_rng

Weeks = Iterator[dict[str, np.ndarray]]
Scenario = Callable[[np.random.Generator], Weeks]

# Read as a secondary outcome, which brings its own covariate adjustment.
METRIC = Metric("y", column="y.y")
BLOCK = 250


def week(
    ids: np.ndarray, treated: np.ndarray, outcome: np.ndarray, x: np.ndarray, **design: np.ndarray
) -> dict:
    return {"unit_id": ids, "treated": treated, "y.y": outcome, "x.x": x, **design}


def kept_holdout(rng: np.random.Generator, weeks: int = 6, units: int = 2000) -> Weeks:
    """One 20% holdout kept for six weeks"""
    treated, (x, loyalty) = rng.random(units) < 0.8, rng.normal(size=(2, units))
    for _ in range(weeks):
        yield week(np.arange(units), treated, x + loyalty + rng.normal(size=units), x)


def kept_holdout_new_treated(rng: np.random.Generator) -> Weeks:
    """A 10% holdout kept for six weeks, new treated units weekly"""
    treated, (x, loyalty) = np.arange(2000) >= 200, rng.normal(size=(2, 12_000))
    for number in range(6):
        ids = np.arange(2000) + 2000 * number * treated
        yield week(ids, treated, x[ids] + loyalty[ids] + rng.normal(size=2000), x[ids])


def kept_holdout_spend(rng: np.random.Generator) -> Weeks:
    """A 30% holdout kept for six weeks, 10% buy, log-normal spend"""
    treated, (x, loyalty) = rng.random(3000) < 0.7, rng.normal(size=(2, 3000))
    for _ in range(6):
        buys = x + loyalty + rng.normal(size=3000) > 2.22
        yield week(np.arange(3000), treated, buys * rng.lognormal(3 + 0.3 * loyalty, 0.7), x)


def changing_shares(rng: np.random.Generator) -> Weeks:
    """Three strata and four rounds, all with different shares"""
    for number in range(4):
        stratum, x = rng.integers(3, size=500), rng.normal(size=500)
        treated = rng.random(500) < 0.15 + 0.2 * stratum + 0.1 * number
        outcome = 3 * stratum + 5 * number + x + treated * (stratum - 1) + rng.normal(size=500)
        yield week(np.arange(500) + 500 * number, treated, outcome, x, stratum=stratum)


def small_test(rng: np.random.Generator) -> Weeks:
    """One round of 6 treated and 10 control units"""
    x = rng.normal(size=16)
    yield week(np.arange(16), np.arange(16) < 6, x + rng.normal(size=16), x)


def clusters(rng: np.random.Generator) -> Weeks:
    """24 clusters of 5 to 60 units, kept for four weeks"""
    cluster = np.repeat(np.arange(24), rng.integers(5, 61, 24))
    level, x = rng.normal(size=24)[cluster], rng.normal(size=len(cluster))
    for _ in range(4):
        yield week(
            np.arange(len(x)), cluster < 10, level + x + rng.normal(size=len(x)), x, cluster=cluster
        )


def rare_spend(rng: np.random.Generator, units: int, treated_share: float) -> Weeks:
    spend = (rng.random(units) < 0.03) * rng.lognormal(3, 1, units)
    yield week(np.arange(units), rng.random(units) < treated_share, spend, rng.normal(size=units))


def few_buyers_even(rng: np.random.Generator) -> Weeks:
    """Equal arms with 15 buyers expected in each, log-normal spend"""
    return rare_spend(rng, 1000, 0.5)


def few_buyers_holdout(rng: np.random.Generator) -> Weeks:
    """A 10% holdout with 42 buyers expected, log-normal spend"""
    return rare_spend(rng, 14_000, 0.9)


def fresh_spend(rng: np.random.Generator) -> Weeks:
    """New units weekly, 10% buy, log-normal spend"""
    for number in range(20):
        spend = (rng.random(1000) < 0.1) * rng.lognormal(3, 1, 1000)
        yield week(
            np.arange(1000) + 1000 * number, rng.random(1000) < 0.5, spend, rng.normal(size=1000)
        )


def long_holdout(rng: np.random.Generator) -> Weeks:
    """One 20% holdout kept throughout"""
    return kept_holdout(rng, 20, 500)


def looks(scenario: Scenario, runs: int, seed: int, every_week: bool = False) -> pd.DataFrame:
    """The readouts after the last week, or after each. Every scenario's true effect is zero."""
    found = []
    for first in range(0, runs, BLOCK):
        names = range(first, min(first + BLOCK, runs))
        keys = [METRIC.key(method) for method in METHODS]
        pools = ReadoutPools.from_frames(None, None, keys, Recency())
        tests = [scenario(derive_rng(seed, scenario.__name__, name)) for name in names]
        for number, parts in enumerate(zip(*tests, strict=True), 1):
            rows = pd.DataFrame(
                {column: np.concatenate([part[column] for part in parts]) for column in parts[0]}
            )
            run = np.repeat(names, [len(part["treated"]) for part in parts])
            for column in {"unit_id", "cluster"} & set(rows):
                rows[column] += 100_000 * run
            pools = pools.add(
                f"2026-W{number:02d}", [summarise(rows.assign(campaign_id=run), [METRIC])]
            )
            if every_week:
                found.append(pools.readouts())
        if not every_week:
            found.append(pools.readouts())
    return pd.concat(found)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=2000)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument(
        "--only", default="", help="run the scenarios whose function's name holds this"
    )
    options = parser.parse_args()

    def chosen(*scenarios: Scenario) -> list[Scenario]:
        return [scenario for scenario in scenarios if options.only in scenario.__name__]

    print("Coverage of 95% intervals with status ok or skewed_outcome: difference, adjusted, share")
    designs = (
        kept_holdout,
        kept_holdout_new_treated,
        kept_holdout_spend,
        changing_shares,
        small_test,
        clusters,
    )
    for scenario in chosen(*designs, few_buyers_even, few_buyers_holdout):
        table = looks(scenario, options.runs, options.seed)
        trusted = table[table["status"].isin(["ok", "skewed_outcome"])]
        covered = (trusted["ci_low"] * trusted["ci_high"] < 0).groupby(trusted["method"]).mean()
        print(
            f"  {covered['difference']:.1%}  {covered['adjusted']:.1%}  "
            f"{len(trusted) / len(table):.0%}",
            scenario.__doc__,
        )
    print("False alarms in 20 weekly looks at adjusted: always-valid, fixed")
    for scenario in chosen(fresh_spend, long_holdout):
        table = looks(scenario, options.runs, options.seed, every_week=True).query(
            "method == 'adjusted'"
        )
        rates = [
            (table[f"{kind}_low"] * table[f"{kind}_high"] > 0)
            .groupby(table["campaign_id"])
            .any()
            .mean()
            for kind in ("always_valid", "ci")
        ]
        print(f"  {rates[0]:.1%}  {rates[1]:.1%}", scenario.__doc__)


if __name__ == "__main__":
    main()
