"""Bias and coverage of effects per week, and how often noisy tests are found to be still growing.

Each seed is one campaign of the pools, so this runs the code that the round runs.
"""

import argparse

import numpy as np
import pandas as pd

from liftloop.methods.readout.pools import ReadoutPools
from liftloop.methods.readout.rounds import METHODS, Metric, summarise
from liftloop.methods.recency import Recency
from liftloop.methods.span_history import Gap, SpanHistory
from liftloop.methods.span_rows import with_days_predicted
from liftloop.methods.span_scale import per_week
from liftloop.methods.span_series import summarise_spans

UNITS = 300
BASE = 10.0
EFFECT = 2.0
LAGS = (0.4, 0.3, 0.2, 0.1)


def assigned(seeds: int) -> pd.DataFrame:
    number = np.arange(seeds * UNITS)
    campaign = np.repeat([f"c{seed:05d}" for seed in range(seeds)], UNITS)
    columns = {"campaign_id": campaign, "unit_id": number.astype(str), "treated": number % 2 == 0}
    return pd.DataFrame(columns).assign(reach=1.0)


def lagged(rng: np.random.Generator, seeds: int) -> list[pd.DataFrame]:
    """One-week tests, purchases over four weeks"""
    rows = assigned(seeds)
    habit = BASE + rng.normal(size=len(rows))
    return [
        rows.assign(
            outcome=habit + share * EFFECT * rows["treated"] + rng.normal(size=len(rows)),
            weeks=float(week == 0),
            days=7.0,
        )
        for week, share in enumerate(LAGS)
    ]


def covering(rng: np.random.Generator, days: np.ndarray, effect: float = EFFECT) -> pd.DataFrame:
    rows = assigned(len(days) // UNITS)
    noise = rng.normal(size=len(rows)) * days**0.5
    outcome = (BASE + effect * rows["treated"]) * days / 7 + noise
    return rows.assign(outcome=outcome, weeks=days / 7, days=days.astype(float))


def four_weeks(rng: np.random.Generator, seeds: int) -> list[pd.DataFrame]:
    """Four weeks in one row"""
    return [covering(rng, np.full(seeds * UNITS, 28))]


def staggered(rng: np.random.Generator, seeds: int) -> list[pd.DataFrame]:
    """Entry on any of 28 days, one row each"""
    rows = covering(rng, rng.integers(1, 29, seeds * UNITS))
    return [entrants for _, entrants in rows.groupby((28 - rows["days"]) // 7)]


def read(rounds: list[pd.DataFrame], metric: Metric | None = None) -> pd.DataFrame:
    metrics = [metric or Metric("spend")]
    keys = [metrics[0].key(method) for method in METHODS]
    effects = spans = ReadoutPools.from_frames(None, None, keys, Recency())
    for week, rows in enumerate(map(with_days_predicted, rounds), start=1):
        effects = effects.add(f"2026-W0{week}", [summarise(rows, metrics)])
        spans = spans.add(f"2026-W0{week}", [summarise_spans(rows, metrics)])
    return per_week(effects.readouts(), spans.pools, weekly_rows=False)


def flagged_share(late_gaps: np.ndarray, se: float) -> float:
    """The share of one-week tests with an effect of 1 that these gaps in the next week flag."""
    names = [f"c{number}" for number in range(len(late_gaps))]
    spans = pd.DataFrame({"campaign_id": names, "weeks": 1.0, "days": 7.0})
    history = SpanHistory.from_frame(None, 1, Recency(), None)
    history = history.add(spans, dict.fromkeys(names, Gap(1.0, se)), {})
    late = {name: Gap(gap, se) for name, gap in zip(names, late_gaps, strict=True)}
    history = SpanHistory.from_frame(history.rounds, 2, Recency(), None).add(spans[:0], {}, late)
    readouts = spans.assign(outcome="y", estimand="mean", method="adjusted", status="ok")
    return (history.flag(readouts.assign(estimate=1.0), "y")["status"] == "still_growing").mean()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=500)
    seeds = parser.parse_args().seeds
    rng = np.random.default_rng(2026)
    print("mean/truth  se/spread  coverage")
    for scenario in (lagged, four_weeks, staggered):
        for method, rows in read(scenario(rng, seeds)).groupby("method"):
            covered = ((rows["ci_low"] < EFFECT) & (rows["ci_high"] > EFFECT)).mean()
            print(
                f"{rows['estimate'].mean() / EFFECT:10.3f} "
                f"{rows['se'].mean() / rows['estimate'].std():10.2f} {covered:9.1%}  "
                f"{scenario.__doc__}, {method}"
            )
    print("\nstill_growing among 8 tests\n   t  no lag  lagged")
    for t in (1.5, 3.0):
        noise = rng.normal(size=(seeds // 10, 8)) / t
        shares = [
            np.mean([flagged_share(gap + row, 1 / t) for row in noise])
            for gap in (0.0, LAGS[1] / LAGS[0])
        ]
        print(f"{t:4.1f} {shares[0]:7.1%} {shares[1]:7.1%}")


if __name__ == "__main__":
    main()
