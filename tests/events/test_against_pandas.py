"""Built rows equal a plain calculation, on seeded data that crowds the edges of every window."""

from collections import defaultdict

import numpy as np
import pandas as pd
import pytest

from liftloop.schemas.rounds import round_of, shift_round
from liftloop.tasks.events import sums
from liftloop.tasks.validation import events as events_stage
from liftloop.tasks.validation import shuffle

DAY = pd.Timedelta(days=1)
LOOKBACK = 10
WEEKS = 3
COLUMNS = ["outcome", "purchase", "y.orders", "x.past_recency", "x.past_frequency", "x.past_spend"]


def later(time, days):
    """The same time on the clock. A skipped time is an hour on, and a repeated one the first."""
    clock = time.tz_localize(None) + days * DAY
    return clock.tz_localize(time.tz, ambiguous=True, nonexistent=pd.Timedelta(hours=1))


def make_tables(rng, first, days):
    """Assignments in the first two weeks, and orders of which many lie on an edge or beside it."""
    units = [f"u{number}" for number in range(60)]
    starts = [first + pd.Timedelta(minutes=30 * int(step)) for step in rng.integers(0, 660, 60)]
    assigned = pd.DataFrame({"unit": units, "at": starts, "arm": ["ad", "none"] * 30})
    again = assigned.sample(12, random_state=rng)
    again["at"] += pd.to_timedelta(rng.integers(1, 150, 12), "h")
    orders = []
    for unit, start in zip(units[:50], starts, strict=False):
        edges = [start, later(start, days), later(first, 7), later(first, 14)]
        edges.append(later(first, (start.date() - first.date()).days - LOOKBACK))
        times = [edge + pd.Timedelta(seconds=int(rng.integers(-1, 2))) for edge in edges]
        times += [first + pd.Timedelta(minutes=int(m)) for m in rng.integers(-20_000, 30_000, 8)]
        orders += [(unit, time) for time in times if rng.random() < 0.7]
    orders = pd.DataFrame(orders, columns=["unit", "at"])
    orders["amount"] = rng.choice([10.0, 10.0, 25.5, -10.0], len(orders))
    orders["state"] = rng.choice(["paid", "paid", "paid", "void"], len(orders))
    orders["id"] = np.arange(len(orders))
    orders = pd.concat([orders, orders.sample(20, random_state=rng)])
    return pd.concat([assigned, again]), orders.sample(frac=1, random_state=rng)


def paid_by_unit(orders):
    """Each unit's paid orders, each once, as pairs of time and amount."""
    by_unit = defaultdict(list)
    for order in orders[orders["state"] == "paid"].drop_duplicates("id").itertuples():
        by_unit[order.unit].append((order.at, order.amount))
    return by_unit


def plain_row(paid, unit, known_at, start, end):
    inside = [amount for at, amount in paid[unit] if start <= at < end]
    aged = [((known_at.date() - at.date()).days, a) for at, a in paid[unit] if at < known_at]
    past = [(age, amount) for age, amount in aged if age <= LOOKBACK]
    ages_of_purchases = [age for age, amount in past if amount > 0]
    return {
        "unit_id": unit,
        "outcome": sum(inside),
        "purchase": any(amount > 0 for amount in inside),
        "y.orders": sum(amount > 0 for amount in inside),
        "x.past_recency": min(ages_of_purchases, default=LOOKBACK + 1),
        "x.past_frequency": len(ages_of_purchases),
        "x.past_spend": sum(amount for _, amount in past),
    }


def plain_tests(assigned, orders, first, window):
    rows = []
    by_unit = paid_by_unit(orders)
    for unit, start in assigned.groupby("unit")["at"].min().items():
        for week in range(WEEKS):
            week_start, week_end = later(first, 7 * week), later(first, 7 * week + 7)
            if window is None and start < week_end:
                span = max(start, week_start), week_end
            elif window and week_start < window(start) <= week_end:
                span = start, window(start)
            else:
                continue
            rows.append({"week": week, **plain_row(by_unit, unit, start, *span)})
    return pd.DataFrame(rows)


def plain_logs(listed, orders, first):
    rows = []
    paid = orders[orders["state"] == "paid"]
    by_unit = paid_by_unit(orders)
    for week in range(WEEKS):
        start = later(first, 7 * week)
        seen = paid["unit"][(paid["at"] >= later(start, -LOOKBACK)) & (paid["at"] < start)]
        for unit in {*listed, *seen}:
            rows.append({"week": week, **plain_row(by_unit, unit, start, start, later(start, 7))})
    return pd.DataFrame(rows)


def assert_same(built, plain, start, columns):
    plain = plain.assign(round=[shift_round(start, week) for week in plain["week"]])
    built, plain = (rows.set_index(["round", "unit_id"]).sort_index() for rows in (built, plain))
    pd.testing.assert_frame_equal(built[columns], plain[columns], check_dtype=False)


def in_utc(rows):
    return rows.assign(at=rows["at"].dt.tz_convert("UTC"))


@pytest.mark.parametrize(
    ("seed", "zone", "first_day", "span"),
    [
        (1, "America/New_York", "2026-03-02", "window_days = 7"),  # clocks go forward
        (2, "Europe/Berlin", "2026-10-18", "window_days = 5"),  # and back, in weeks from Sunday
        (3, "Asia/Kolkata", "2020-12-21", "until = 2021-01-06"),  # week 53
        (4, "America/Santiago", "2025-08-30", ""),  # a day without a midnight, weeks from Saturday
    ],
)
def test_rows_of_tests_and_logs(
    seed, zone, first_day, span, make_project, only_stages, stored, monkeypatch
):
    only_stages()
    if seed == 1:  # several batches, ranges and partitions
        monkeypatch.setattr(events_stage, "BATCH_ROWS", 1)
        monkeypatch.setattr(sums, "RANGE_ROWS", 25)
        monkeypatch.setattr(shuffle, "PARTITION_ROWS", 40)
    rng = np.random.default_rng(seed)
    first = pd.Timestamp(first_day, tz=zone)
    days = int(span[-1]) if span.startswith("window") else 7
    assigned, orders = make_tables(rng, first, days)
    listed = [f"u{number}" for number in range(30, 70)]
    seen = pd.DataFrame({"unit": "u60", "at": [later(first, 7 * week + 1) for week in range(3)]})
    start = round_of(first.date(), first.weekday())
    config = f"""
        [project]
        start = "{start}"
        timezone = "{zone}"
        week_starts = "{first.day_name()}"
        [events]
        path = "orders/*"
        unit = "unit"
        date = "at"
        value = "amount"
        id = "id"
        where = {{ state = "paid" }}
        outcomes = {{ orders = {{}} }}
        lookback_days = {LOOKBACK}
        [units]
        path = "units.csv"
        unit = "unit"
        [observations]
        exposures = {{ path = "seen.csv", unit = "unit", campaign = "campaign", date = "at" }}
        [experiments]
        path = "assigned.csv"
        unit = "unit"
        date = "at"
        arm = "arm"
        control = "none"
        {span}
    """
    is_late = (orders["at"] >= later(first, 7)) & (rng.random(len(orders)) < 0.2)
    files = {
        "orders/first.parquet": in_utc(orders[~is_late]),
        "units.csv": pd.DataFrame({"unit": listed}),
        "seen.csv": seen.assign(campaign="ad"),
        "assigned.csv": in_utc(assigned),
    }
    project = make_project(config, files)
    last = shift_round(start, WEEKS - 1)
    project.backfill(start, last)
    orders[is_late].to_csv(project.path / "orders/late.csv", index=False)
    actions = [outcome.action for outcome in project.backfill(start, last)]
    assert actions == ["unchanged", "restated", "restated"]

    window = None
    if span.startswith("window"):
        window = lambda at: later(at, days)  # noqa: E731
    elif span:
        window = lambda at: pd.Timestamp("2021-01-07", tz=zone)  # noqa: E731
    expected = plain_tests(assigned, orders, first, window)
    assert_same(stored(project, "experiment_rows"), expected, start, COLUMNS)
    columns = ["outcome", *COLUMNS[3:]]
    assert_same(
        stored(project, "observation_rows"), plain_logs(listed, orders, first), start, columns
    )
