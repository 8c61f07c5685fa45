"""The covariates that events give, beside CUPED on past spend in tea-tasting.

A shop has loyal customers, some of whom lapse, and skewed order values. Each seed runs a two-week
test from raw tables. It needs the environment of `make bench`.

python -m benchmarks.events_cuped --seeds 10
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import tea_tasting as tt

from liftloop import Project

START = pd.Timestamp("2026-03-02")
LOOKBACK_DAYS = 91
TEST_DAYS = 14
CONFIG = f"""
[project]
start = "2026-W10"
end = "2026-W11"
[events]
path = "orders.parquet"
unit = "customer"
date = "at"
value = "amount"
[experiments]
path = "assigned.parquet"
unit = "customer"
arm = "variant"
control = 0
window_days = {TEST_DAYS}
[readout]
latent = false
"""


def shop(seed: int, customers: int, lapsing: float) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Assignments and orders. The campaign raises order values by 5%."""
    rng = np.random.default_rng(seed)
    variant = rng.integers(2, size=customers)
    orders_a_day = rng.gamma(0.8, 0.05 / 0.8, customers)
    usual_value = rng.lognormal(3.3, 0.4, customers)
    lapses_on = np.where(rng.random(customers) < lapsing, rng.uniform(-91, 14, customers), np.inf)
    buyer = np.repeat(np.arange(customers), rng.poisson(orders_a_day * (LOOKBACK_DAYS + TEST_DAYS)))
    day = rng.uniform(-LOOKBACK_DAYS, TEST_DAYS, len(buyer))
    amount = usual_value[buyer] * rng.lognormal(0, 0.6, len(buyer))
    amount *= 1 + 0.05 * variant[buyer] * (day >= 0)
    orders = pd.DataFrame(
        {"customer": buyer, "at": START + pd.to_timedelta(day, "D"), "amount": amount}
    )
    assigned = pd.DataFrame({"customer": np.arange(customers), "variant": variant})
    return assigned, orders[day < lapses_on[buyer]]


def standard_errors(assigned: pd.DataFrame, orders: pd.DataFrame) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "liftloop.toml").write_text(CONFIG)
        assigned.to_parquet(folder / "assigned.parquet")
        orders.to_parquet(folder / "orders.parquet", index=False)
        project = Project(folder, prefect=False)
        project.backfill()
        ours = project.sql("SELECT method, se FROM readouts").set_index("method")["se"]
    spend = orders.groupby(["customer", orders["at"] >= START])["amount"].sum().unstack()
    rows = assigned.join(spend.set_axis(["before", "spend"], axis=1)).fillna(0.0)
    theirs = tt.Experiment(spend=tt.Mean("spend", "before")).analyze(rows)["spend"]
    return {**ours, "cuped": theirs.effect_size / theirs.statistic}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--customers", type=int, default=20_000)
    arguments = parser.parse_args()
    for lapsing in (0.0, 0.3):
        shops = (shop(seed, arguments.customers, lapsing) for seed in range(arguments.seeds))
        errors = pd.DataFrame(standard_errors(*tables) for tables in shops)
        shorter = 1 - errors[["adjusted", "cuped"]].div(errors["difference"], axis=0)
        print(
            f"{lapsing:.0%} lapse: intervals are shorter by {shorter['adjusted'].mean():.2%} with "
            f"liftloop and {shorter['cuped'].mean():.2%} with CUPED; liftloop's are the shorter in "
            f"{(errors['adjusted'] <= errors['cuped']).sum()} of {len(errors)}"
        )


if __name__ == "__main__":
    main()
