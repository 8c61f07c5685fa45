"""Averages of the logs over the weeks of each campaign's tests, weighted as the tests are.

The running *sums* have a row for the test rows of a campaign and `week`. Until its `last_week`,
each round adds `weekly` to its `due`, and the same weight to the sums of whatever that round
measured. Rows that have ended are merged, unless a window needs them apart.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from liftloop.methods.recency import Recency

_VALUE = "sum."
_WEIGHT = "weight."  # of the weeks in which a measure was taken
_DIVISOR = "divisor."  # the same, times the exposed share for a measure of the exposed
_MIN_COVERAGE = 0.5  # the share of a test's weight that a weekly measure needs


def add_week(
    sums: pd.DataFrame | None,
    spans: pd.DataFrame | None,
    measures: pd.DataFrame,
    week: int,
    recency: Recency,
    weeks_passed: int = 1,
) -> pd.DataFrame | None:
    """The sums after one more round, or None while there are no tests.

    Args:
        sums: Those of the round before.
        spans: The round's test rows: `campaign_id`, `units`, mean `weeks` and `log_weeks`.
        measures: What the round's logs showed, by campaign; NaN where they did not. The name of a
            variance ends in `variance`. One that starts with `exposed.` is also weighted by the
            `exposed_share`, as a test's effect on the exposed is.
        week: The number of the round's week.
        recency: How tests are weighted and dropped by age.
        weeks_passed: Since the round of `sums`. Weeks between them had no logs.
    """
    frames = [] if sums is None else [_aged(sums, week, recency, weeks_passed)]
    if spans is not None:
        live = spans[spans["weeks"] > 0]
        started = live[["campaign_id"]].assign(
            week=week,
            last_week=week + live["log_weeks"] - 1,
            weekly=live["units"] * live["weeks"] / live["log_weeks"],
            due=0.0,
        )
        frames.append(started)
    if not any(len(frame) for frame in frames):
        return None
    sums = pd.concat(frames, ignore_index=True).fillna(0.0)

    weight = sums["weekly"].where(sums["last_week"] >= week, 0.0)
    sums["due"] += weight
    measures = measures.reindex(sums["campaign_id"]).set_axis(sums.index)
    for name, values in measures.items():
        own_weight = weight * measures["exposed_share"] if name.startswith("exposed.") else weight
        own_weight = own_weight.where(values.notna(), 0.0)
        sums[_DIVISOR + name] = sums.get(_DIVISOR + name, 0.0) + own_weight
        added = values * own_weight ** _power(name)
        sums[_VALUE + name] = sums.get(_VALUE + name, 0.0) + added.fillna(0.0)
        sums[_WEIGHT + name] = sums.get(_WEIGHT + name, 0.0) + weight * values.notna()
    return sums if recency.window else _merge_ended(sums, week)


def read_weeks(sums: pd.DataFrame, coverage: Mapping[str, float] | None = None) -> pd.DataFrame:
    """By campaign, the average of each measure; NaN if most of the tests' weeks lack it.

    `coverage` gives, for some measures, another share of the tests' weight that they need.
    """
    totals = sums.groupby("campaign_id").sum()
    averages = {}
    for column in totals.columns[totals.columns.str.startswith(_VALUE)]:
        name = column.removeprefix(_VALUE)
        weight = totals[_WEIGHT + name]
        needed = (coverage or {}).get(name, _MIN_COVERAGE) * totals["due"]
        usable = totals[_DIVISOR + name].where((weight > 0) & (weight >= needed))
        averages[name] = totals[column] / usable ** _power(name)
    return pd.DataFrame(averages, index=totals.index)


def _power(column: str) -> int:
    """The power of the weights with which a measure, or a column of the sums, is added up."""
    return 2 if column.endswith("variance") and not column.startswith((_WEIGHT, _DIVISOR)) else 1


def _aged(sums: pd.DataFrame, week: int, recency: Recency, weeks_passed: int) -> pd.DataFrame:
    kept = sums[recency.keeps(week - sums["week"])]
    weeks_missed = (kept["last_week"] - week + weeks_passed).clip(0, weeks_passed - 1)
    kept = kept.assign(due=kept["due"] + weeks_missed * kept["weekly"])
    weighted = kept.columns.drop(["campaign_id", "week", "last_week"])
    decay = recency.weight(weeks_passed)
    return kept.assign(**{name: kept[name] * decay ** _power(name) for name in weighted})


def _merge_ended(sums: pd.DataFrame, week: int) -> pd.DataFrame:
    ends = np.maximum(sums["last_week"], week)
    merged = sums.assign(last_week=ends).groupby(["campaign_id", "last_week"], as_index=False).sum()
    return merged.assign(week=week)
