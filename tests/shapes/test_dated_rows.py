"""What is concluded from the dates of rows, and from the config alone."""

import numpy as np
import pandas as pd
import pytest

from liftloop.schemas.config.experiments import Experiments
from liftloop.tasks.shared.order_names import is_named_as_orders
from liftloop.tasks.validation.dated_rows import find_ramp, seem_cumulative

MONDAY = np.datetime64("2026-03-02")
SIZES = {"path": "n.csv", "arm": "arm", "count": "n"}


def section(**keys):
    usual = {"path": "t.csv", "date": "day", "arm": "arm", "control": "a", "outcome": "y"}
    return Experiments(**usual | keys)


def test_a_change_of_shares_is_used_only_if_rows_are_dated_by_assignment():
    rng = np.random.default_rng(1)
    day = rng.integers(7, size=20_000)
    bought = rng.random(20_000) < 0.3
    treated = rng.random(20_000) < np.where(day < 4, 0.2, 0.5)
    ramp = pd.DataFrame({"date": MONDAY + day, "treated": treated, "outcome": 10.0 * bought})
    assert find_ramp(section(), ramp) == "by_assignment"
    assert find_ramp(section(unit="id", repeated_rows="sum"), ramp) == "unknown"

    # Even arms, and an ad that makes people buy on Sunday, by which their rows are then dated.
    treated = rng.random(20_000) < 0.5
    moved = ramp.assign(treated=treated, date=MONDAY + np.where(treated & bought, 6, day))
    assert find_ramp(section(), moved) == "none"
    assert find_ramp(section(missing_outcome="zero"), moved[bought]) == "none"


@pytest.mark.parametrize(
    ("count", "outcome", "expected"),
    [
        ([100, 200, 300], [5, 9, 16], True),
        ([900, 900, 900, 900, 900], [50, 55, 61, 61, 70], True),
        ([100, 105, 110], [5, 6, 7], False),
        ([100, 200, 300, 400, 500], [5, 12, 11, 20, 26], False),
    ],
)
def test_cumulative_totals(count, outcome, expected):
    arm = pd.DataFrame({"date": MONDAY + np.arange(len(count)), "count": count, "outcome": outcome})
    assert (
        seem_cumulative(pd.concat([arm.assign(treated=True), arm.assign(treated=False)]))
        is expected
    )


def test_names_of_orders():
    assert is_named_as_orders(section(path="data/Orders_2026.csv"))
    assert is_named_as_orders(section(unit="transactionId"))
    assert not is_named_as_orders(section(path="borders.csv", outcome="duration"))
    assert not is_named_as_orders(
        section(path="", url="sqlite://", query="select * from t order by 1")
    )


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"outcome_sd": "sd"}, "outcome_sd needs count"),
        ({"repeated_rows": "sum"}, "repeated_rows needs unit"),
        ({"count": "n", "unit": "id"}, "unit cannot go with count"),
        ({"sizes": SIZES, "stratum": "s"}, "stratum cannot go with sizes"),
        ({"sizes": SIZES, "probability": "p"}, "probability must be a number"),
    ],
)
def test_keys_that_do_not_fit(keys, message):
    with pytest.raises(ValueError, match=message):
        section(**keys)
