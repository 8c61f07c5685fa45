"""How often the 95% intervals of `observational` hold the true effect.

The covariates hold every confounder. Each draw has 20 campaigns whose delivery follows five
covariates (skewed, categorical, partly missing), which also drive the outcome through curves and an
interaction that the default models cannot fit exactly.
"""

import argparse
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import expit, logit

from liftloop.methods.nuisance import assign_folds
from liftloop.methods.nuisance.rows import PartitionedLogs, Rows
from liftloop.methods.observational.pooled import read_pool
from liftloop.methods.observational.rounds import fit_round, round_estimates
from liftloop.methods.observational.settings import AipwSettings
from liftloop.methods.pooling import Pool
from liftloop.methods.seeds import derive_rng
from liftloop.methods.unit_sketches import hash_units

CAMPAIGNS = [f"c{number:02d}" for number in range(20)]


@dataclass(frozen=True)
class Scenario:
    units: int = 5000
    reach: float = 0.3
    weeks: int = 1
    same_exposure: bool = False
    buyers: float | None = None
    estimand: str = "all"
    learner: str = "linear"


SCENARIOS = {
    "one week": Scenario(),
    "500 units": Scenario(units=500),
    "effect on the exposed": Scenario(estimand="exposed"),
    "5% buy": Scenario(units=20_000, buyers=0.05),
    "0.5% are exposed": Scenario(units=120_000, reach=0.005),
    "six weeks, same units": Scenario(units=2000, weeks=6),
    "six weeks, same units and holdout": Scenario(
        units=2000, weeks=6, reach=0.8, same_exposure=True
    ),
    "boosting": Scenario(learner="boosting"),
}


def draw_customers(rng: np.random.Generator, units: int, pulls: np.ndarray, reach: float) -> tuple:
    """Covariates, chances of exposure, the mean without campaigns, and each unit's response."""
    z = rng.normal(size=(units, 4))
    region = rng.integers(3, size=units)
    known = rng.random(units) < 0.9
    z[~known, 3] = 0
    columns = {
        "a": z[:, 0],
        "b": z[:, 1],
        "spent": np.exp(z[:, 2]),
        "age": np.where(known, z[:, 3], np.nan),
    }
    frame = pd.DataFrame({**columns, "region": np.array(["north", "south", "west"])[region]})
    chance = expit(logit(reach) + np.column_stack([z, region == 0]) @ pulls)
    mean = (
        z[:, 0]
        + np.sin(z[:, 1])
        + 0.5 * z[:, 2]
        + 0.3 * z[:, 3] ** 2
        + 0.3 * z[:, 0] * z[:, 1]
        + (region == 0)
    )
    return frame, chance, mean, 1 + 0.5 * z[:, 0]


def simulate(name: str, scenario: Scenario, draws: int) -> pd.DataFrame:
    rng = derive_rng(1, name)
    pulls, effects = rng.normal(0.15, 0.25, (5, len(CAMPAIGNS))), rng.normal(0, 0.2, len(CAMPAIGNS))
    _, chance, _, response = draw_customers(rng, 1_000_000, pulls, scenario.reach)
    truth = effects * (
        response @ chance / chance.sum(axis=0) if scenario.estimand == "exposed" else 1
    )
    settings = AipwSettings(scenario.estimand, scenario.learner, scenario.learner)
    tables = []
    for draw in range(draws):
        ids = np.arange(scenario.units) + draw * scenario.units
        frame, chance, mean, response = draw_customers(rng, scenario.units, pulls, scenario.reach)
        habit, seen, pool = rng.normal(size=scenario.units), None, Pool()
        for week in range(1, scenario.weeks + 1):
            if seen is None or not scenario.same_exposure:
                seen = rng.random(chance.shape) < chance
            outcome = mean + response * (seen @ effects)
            if scenario.buyers:
                bought = rng.random(scenario.units) < scenario.buyers
                outcome = (
                    (6 + outcome)
                    * bought
                    * rng.lognormal(-0.32, 0.8, scenario.units)
                    / scenario.buyers
                )
            else:
                outcome += habit + rng.normal(size=scenario.units)
            rows = Rows(frame, outcome, sparse.csr_array(seen), assign_folds(ids), hash_units(ids))
            fit = fit_round(PartitionedLogs.in_memory([rows]), CAMPAIGNS, 5, settings)
            pool = pool.add(f"2026-W{week:02d}", round_estimates(fit.scores))
        tables.append(read_pool(pool, fit.quality, 0.05).assign(truth=truth))
    return pd.concat(tables)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=100, help="boosting gets a fifth of them")
    parser.add_argument("--only", choices=SCENARIOS, action="append")
    options = parser.parse_args()
    print(
        f"{'scenario':36}{'intervals':>10}{'covered':>9}{'bias/se':>9}"
        f"{'spread/se':>11}{'status ok':>11}"
    )
    for name in options.only or SCENARIOS:
        scenario = SCENARIOS[name]
        found = simulate(
            name, scenario, max(1, options.draws // (1 if scenario.learner == "linear" else 5))
        )
        covered, ok = (
            found["truth"].between(found["ci_low"], found["ci_high"]),
            found["status"] == "ok",
        )
        error = (found["estimate"] - found["truth"]) / found["se"]
        figures = f"{covered.mean():9.1%}{error.mean():9.2f}{error.std():11.2f}{ok.mean():11.1%}"
        print(f"{name:36}{len(found):10}{figures}", flush=True)


if __name__ == "__main__":
    main()
