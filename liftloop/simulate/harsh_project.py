"""The harsh marketplace's files, and the keys that say what its tests measured."""

import datetime
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from liftloop.schemas.rounds import monday_of
from liftloop.simulate.harsh import HarshMarketplace
from liftloop.simulate.harsh_situations import Situations
from liftloop.simulate.marketplace import DAYS_PER_WEEK


def write_harsh_weeks(data: Path, market: HarshMarketplace, round_ids: list[str]) -> None:
    """Writes each round's logs, and the rows of tests that are dated in it if there are any."""
    tests = market.experiments(0, dict.fromkeys(market.tested, market.units_per_test))
    test_week = tests["day"] // DAYS_PER_WEEK
    for week, round_id in enumerate(round_ids):
        logs = market.observations(week).assign(day=week * DAYS_PER_WEEK)
        for folder, frame in (("logs", logs), ("tests", tests[test_week == week])):
            if len(frame):
                dated = _with_dates(frame, monday_of(round_ids[0]))
                dated.to_parquet(data / folder / f"{round_id}.parquet", index=False)


def measurement_keys(situations: Situations, start: str, *, said: bool) -> dict[str, object]:
    """The keys of `[experiments]` that say what the tests measured.

    Args:
        situations: The marketplace's.
        start: The first round's id.
        said: Whether to give the keys that the situations call for. Without them `reach = 1` stays
            where it is true, so that its absence does not hide another fault. With no situation,
            it is the key that goes.
    """
    keys: dict[str, object] = {}
    if situations.reaches_all_treated and (said or situations.names):
        keys["reach"] = 1
    if not said:
        return keys
    if situations.records_exposure:
        keys["exposed"] = "saw_ad"
    elif not situations.reaches_all_treated:
        keys["reach"] = "reach"

    if "staggered_entry" in situations and situations.weekly_rows:
        keys["entered"] = "entered"
    elif "staggered_entry" in situations:
        last_day = monday_of(start) + datetime.timedelta(weeks=situations.test_weeks, days=-1)
        keys["until"] = last_day.isoformat()
    elif "long_test" in situations:
        keys["weeks"] = situations.test_weeks
    if "lagged_weekly" in situations:
        keys["weeks"] = "campaign_weeks"
    if "lagged_purchases" in situations:
        keys["window_days"] = situations.counted_weeks * DAYS_PER_WEEK
    return keys


def _with_dates(frame: pd.DataFrame, first_day: datetime.date) -> pd.DataFrame:
    """Turns the numbers of days into dates."""
    dates = {
        name: pd.arrays.ArrowExtensionArray(
            pa.array(np.datetime64(first_day) + frame[name].to_numpy())
        )
        for name in ("day", "entered")
        if name in frame
    }
    return frame.assign(**dates)
