"""Orders, buyers and totals through whole rounds."""

import numpy as np
import pandas as pd
import pytest

from liftloop.errors import DataError
from liftloop.methods.readout import difference

CONFIG = """
[project]
start = "2026-W10"
[readout]
latent = false
[experiments]
path = "{path}"
date = "day"
arm = "arm"
control = "control"
outcome = "y"
"""
SUMMED = 'unit = "id"\nrepeated_rows = "sum"\ncount_rows_as = "orders"\n'
SIZES = 'sizes = { path = "sizes.csv", arm = "arm", count = "n", date = "day" }\n'
MONDAY = np.datetime64("2026-03-02")


def config(keys, path="t.csv"):
    return CONFIG.format(path=path) + keys


def effect(project, method="difference", round_id="2026-W10"):
    rows = project.sql(f"SELECT * FROM effects WHERE round_id = '{round_id}'")
    return rows.set_index("method").loc[method]


def failed_checks(project):
    return set(project.sql("SELECT name FROM checks WHERE NOT passed")["name"])


@pytest.fixture
def shop():
    """A thousand customers with their totals, and their orders, some of which are equal."""
    rng = np.random.default_rng(1)
    units = pd.DataFrame({"id": range(1000), "arm": ["control", "ad"] * 500, "age": 30})
    units["orders"] = rng.poisson(np.where(units["arm"] == "ad", 0.2, 0.1))
    orders = units.loc[units.index.repeat(units["orders"])].drop(columns="orders")
    orders["y"] = rng.choice([10.0, 25.0], len(orders))
    orders["day"] = MONDAY + rng.integers(2, size=len(orders))
    units["y"] = orders.groupby("id")["y"].sum().reindex(units["id"], fill_value=0.0)
    assert orders.duplicated().any()
    return units, orders


def assert_as_units(project, units):
    readouts = project.sql("SELECT * FROM readouts WHERE method = 'difference'").set_index(
        "outcome"
    )
    for name in ("y", "orders"):
        expected = difference(units[name], units["arm"] == "ad")
        assert readouts["estimate"][name] == pytest.approx(expected.estimate)
        assert readouts["se"][name] == pytest.approx(expected.se)
        assert readouts["status"][name] == "ok"


def with_non_buyers(units, orders):
    others = units[units["orders"] == 0].drop(columns="orders").assign(day=MONDAY)
    return pd.concat([orders, others])


def test_orders_are_summed_and_a_running_total_is_no_covariate(make_project, shop):
    units, orders = shop
    rows = with_non_buyers(units, orders)
    rows["spent"] = rows.groupby("id")["y"].cumsum()
    project = make_project(config(SUMMED + 'covariates = ["spent"]'), {"t.csv": rows})
    project.run("2026-W10")
    assert_as_units(project, units)
    plain = effect(project)
    assert abs(effect(project, "adjusted")["estimate"] - plain["estimate"]) < 0.05 * plain["se"]
    assert failed_checks(project) == {"covariates_usable"}


def test_lost_repeat_buyers_mark_every_round_that_pools_them(make_project, shop):
    units, orders = shop
    rows = pd.concat([with_non_buyers(units, orders), units.assign(day=MONDAY + 7)])
    project = make_project(config('unit = "id"'), {"t.csv": rows})
    project.run("2026-W11")
    assert effect(project, "fused", "2026-W11")["status"] == "buyers_left_out"


def test_repeats_of_buyers_alone_are_lost_orders(make_project, shop):
    units, orders = shop
    rows = with_non_buyers(units, orders.assign(y=10.0, day=MONDAY))
    project = make_project(config('unit = "id"'), {"t.csv": rows})
    project.run("2026-W10")
    assert effect(project, "fused")["status"] == "buyers_left_out"


def test_buyers_need_sizes_and_then_count_in_each_of_their_arms(make_project, shop):
    units, orders = shop
    project = make_project(config(SUMMED, "orders.csv"), {"orders.csv": orders}, name="alone")
    project.run("2026-W10")
    assert effect(project, "fused")["status"] == "buyers_only"

    control, treated = orders.drop_duplicates("arm").sort_values("arm")["id"]
    files = {
        "orders.csv": orders.assign(id=orders["id"].replace(control, treated)),
        "sizes.csv": pd.DataFrame({"day": MONDAY, "arm": ["Control", "ad"], "n": 500}),
    }
    project = make_project(config(SUMMED + SIZES + 'covariates = ["age"]', "orders.csv"), files)
    project.run("2026-W10")
    assert_as_units(project, units)
    assert failed_checks(project) == {"buyers_in_one_arm", "covariates_usable"}


@pytest.mark.parametrize(
    ("sizes", "message"),
    [([500, 5], "gives it 5 units"), ([500, -1], "row 3: n is -1"), ([500, None], "n is empty")],
)
def test_impossible_sizes(make_project, shop, sizes, message):
    table = pd.DataFrame({"day": MONDAY, "arm": ["control", "ad"], "n": sizes})
    project = make_project(config(SUMMED + SIZES), {"t.csv": shop[1], "sizes.csv": table})
    with pytest.raises(DataError, match=message):
        project.run("2026-W10")


def test_a_ramp_is_compared_within_days_in_units_and_in_totals(make_project):
    rng = np.random.default_rng(2)
    day = rng.integers(7, size=3000)
    treated = rng.random(3000) < np.where(day < 4, 0.1, 0.5)
    y = rng.normal(10 + 5 * (day >= 4), 3)
    units = pd.DataFrame({"day": MONDAY + day, "arm": np.where(treated, "ad", "control"), "y": y})
    totals = units.groupby(["day", "arm"])["y"].agg(n="size", y="sum", sd="std").reset_index()
    expected = difference(y, treated, stratum=day)
    shapes = {"units": ("", units), "totals": ('count = "n"\noutcome_sd = "sd"\n', totals)}
    for name, (keys, rows) in shapes.items():
        project = make_project(config(keys + "weeks = 2"), {"t.csv": rows}, name=name)
        project.run("2026-W10")
        found = effect(project, "fused")
        assert found["estimate"] == pytest.approx(expected.estimate / 2)
        assert found["se"] == pytest.approx(expected.se / 2)
        assert found["status"] == "ok"


@pytest.mark.parametrize(
    ("keys", "status"),
    [("", "rows_are_totals"), ('count = "n"\nprobability = 0.5', "sample_ratio_mismatch")],
)
def test_statuses_of_totals(make_project, keys, status):
    columns = {"arm": ["control", "ad"] * 2, "n": [10**8, 2 * 10**8] * 2, "y": [500, 900, 450, 980]}
    totals = pd.DataFrame({"day": MONDAY + np.array([0, 0, 1, 1]), **columns})
    project = make_project(config(keys), {"t.csv": totals})
    project.run("2026-W10")
    assert effect(project, "fused")["status"] == status


def test_revenue_is_not_taken_for_converters(make_project):
    totals = pd.DataFrame({"day": MONDAY, "arm": ["control", "ad"], "n": 100, "y": [12.5, 340]})
    project = make_project(config('count = "n"'), {"t.csv": totals})
    with pytest.raises(DataError, match=r"(?s)y is 12\.5 and n is 100.*y is 340.*outcome_sd"):
        project.run("2026-W10")


def test_weekly_rows_on_another_weekday_are_noticed(make_project, shop):
    sundays = pd.concat([shop[0].assign(day=MONDAY + days) for days in (6, 13)])
    project = make_project(config('unit = "id"'), {"t.csv": sundays})
    project.run("2026-W11")
    found = project.sql("SELECT round_id, detail FROM checks WHERE name = 'week_start'")
    assert list(found["round_id"]) == ["2026-W11"]
    assert 'week_starts = "sunday"' in found["detail"][0]


@pytest.mark.parametrize(("rows", "status"), [(6, "rows_repeated"), (4, "ok")])
def test_a_row_for_all_segments_is_noticed(make_project, rows, status):
    columns = {"n": [5000, 5000, 3000, 3000, 8000, 8000], "y": [200, 230, 180, 190, 380, 420]}
    totals = pd.DataFrame({"day": MONDAY, "arm": ["control", "ad"] * 3, **columns})
    project = make_project(config('count = "n"'), {"t.csv": totals[:rows]})
    project.run("2026-W10")
    assert effect(project, "fused")["status"] == status
