"""Rows that stand for many units, against the same units written out."""

import numpy as np
import pandas as pd
import pytest

from liftloop.methods.readout.pools import ReadoutPools
from liftloop.methods.readout.rounds import METHODS, Metric, summarise
from liftloop.methods.recency import Recency
from liftloop.schemas.config.experiments import Experiments
from liftloop.tasks.validation.counted import from_totals, with_ids

METRICS = [
    Metric("revenue"),
    Metric("revenue", estimand="winsorized", winsorize=0.9),
    Metric("order_value", estimand="ratio", other="y.orders"),
]
NUMBERS = ["estimate", "se", "ci_low", "ci_high", "df", "baseline", "baseline_se", "units"]
TOTALS = {"path": "t.csv", "arm": "arm", "control": "a", "outcome": "y", "count": "n"}


def read_out(rounds, metrics):
    keys = [metric.key(method) for metric in metrics for method in METHODS]
    pools = ReadoutPools.from_frames(None, None, keys, Recency(None, None))
    for week, rows in enumerate(rounds, start=10):
        pools = pools.add(f"2026-W{week}", [summarise(rows, metrics)])
    return pools.readouts()


def counted(rows, name="week"):
    return with_ids(rows.assign(campaign_id="ad"), treated_name=f"t{name}", control_name=f"c{name}")


def shoppers(seed, units=8000):
    rng = np.random.default_rng(seed)
    stratum = rng.integers(2, size=units)
    chance = np.where(stratum, 0.9, 0.7)
    orders = rng.poisson(0.05 + 0.05 * stratum).astype(float)
    columns = {
        "campaign_id": "ad",
        "unit_id": [f"{seed}-{unit}" for unit in range(units)],
        "treated": rng.random(units) < chance,
        "stratum": stratum,
        "probability": chance,
        "outcome": orders * rng.lognormal(3, 1.2, units),
        "y.orders": orders,
    }
    return pd.DataFrame(columns)


def with_zeros_counted(units, name):
    bought = units["outcome"] > 0
    design = ["treated", "stratum", "probability", "outcome", "y.orders"]
    zeros = units[~bought].groupby(design).size().reset_index(name="count")
    return counted(pd.concat([units[bought].assign(count=1), zeros], ignore_index=True), name)


def test_counted_zeros_give_the_readout_of_their_units():
    weeks = [shoppers(1), shoppers(2)]
    expected = read_out(weeks, METRICS)
    found = read_out([with_zeros_counted(units, id(units)) for units in weeks], METRICS)
    np.testing.assert_allclose(found[NUMBERS], expected[NUMBERS], rtol=1e-7)
    assert list(found["status"]) == list(expected["status"])
    assert expected["se"].nunique() == 6  # the skew is large enough to set the methods apart


def test_buyers_who_return_widen_the_error_as_among_units():
    units = shoppers(3)
    once = read_out([units], METRICS[:1])
    twice = read_out([with_zeros_counted(units, week) for week in "ab"], METRICS[:1])
    assert twice["se"][0] == pytest.approx(once["se"][0], rel=0.1)


def test_totals_give_growthbooks_values():
    count = np.array([3407, 3461])
    total = np.array([1396.87, 2422.7])
    sd = np.sqrt((np.array([52377.9767, 134698.29]) - total**2 / count) / (count - 1))
    totals = pd.DataFrame(
        {"treated": [False, True], "count": count, "outcome": total, "outcome_sd": sd}
    )
    rows = from_totals(Experiments(**TOTALS, outcome_sd="sd"), totals)
    found = read_out([counted(rows)], METRICS[:1])
    np.testing.assert_allclose(found["estimate"], 0.29)
    np.testing.assert_allclose(found["se"], 0.12478, atol=5e-6)


@pytest.mark.parametrize("outcome_sd", ["sd", None])
def test_daily_totals_add_up_to_their_units(outcome_sd):
    units = shoppers(4).assign(day=lambda rows: rows.index % 7)
    units["outcome"] += 20 * units["day"]
    if not outcome_sd:
        units["outcome"] = (units["outcome"] > 110).astype(float)
    by_day = units.groupby(["treated", "stratum", "probability", "day"])["outcome"]
    totals = by_day.agg(count="size", outcome="sum", outcome_sd="std").reset_index()
    rows = from_totals(Experiments(**TOTALS, outcome_sd=outcome_sd), totals)
    found = read_out([counted(rows)], METRICS[:1])
    expected = read_out([units], METRICS[:1])
    if outcome_sd:  # which shows no skew, so that both methods are Welch's
        expected = expected.iloc[[0, 0]]
    np.testing.assert_allclose(found[NUMBERS], expected[NUMBERS], rtol=1e-7)
