"""Tables on which a plausible guess of `init` would give a wrong number."""

import sqlite3
import tomllib

import numpy as np
import pandas as pd
import pytest

from liftloop.errors import ConfigError
from liftloop.readers.guessing.draft import draft_config

COUNT = 1200


@pytest.fixture
def rows():
    rng = np.random.default_rng(1)
    bought = rng.random(COUNT) < 0.3
    return pd.DataFrame(
        {
            "user_id": np.arange(COUNT),
            "variant": rng.choice(["control", "ad"], COUNT),
            "revenue": bought * rng.gamma(2, 20, COUNT).round(2),
        }
    )


@pytest.fixture
def init(tmp_path):
    def run(frame):
        frame.to_csv(tmp_path / "t.csv", index=False)
        return tomllib.loads(draft_config([tmp_path / "t.csv"], tmp_path).text)["experiments"]

    return run


def test_a_date_that_buying_moves_is_not_used(init, rows):
    assert "date" not in init(
        rows.assign(date=np.where(rows["revenue"], "2026-03-17", "2026-03-03"))
    )
    assert "date" in init(rows.assign(date=["2026-03-17", "2026-03-03"] * (COUNT // 2)))


def test_a_flag_may_mark_the_control(init, rows):
    flag = (rows.pop("variant") == "control").astype(int)
    for name in ("Kontrollgruppe", "no_email", "is_ctrl", "withheld"):
        assert init(rows.assign(**{name: flag}))["control"] == "1"
    with pytest.raises(ConfigError, match="--control"):
        init(rows.assign(test_control=flag))


def test_rows_that_are_not_orders_are_not_summed(init, rows):
    pages = pd.concat([rows.assign(page="home"), rows[::2].assign(page="cart")])
    measures = pd.concat(
        [
            rows.assign(period="pre", revenue=rows["revenue"][::-1].to_numpy()),
            rows.assign(period="post"),
        ]
    )
    assert "repeated_rows" not in init(pages)
    assert "repeated_rows" not in init(measures)


def test_a_trait_that_decides_the_arms_stays_in_sight(init, rows):
    is_treated = rows["variant"] == "ad"
    country = np.where(is_treated == (np.arange(COUNT) % 10 > 0), "DE", "FR")
    assert init(rows.assign(country=country))["covariates"] == ["country"]


def test_codes_for_nothing_are_no_dates(init, rows):
    assert "date" not in init(rows.assign(channel=["None"] * 5 * (COUNT // 6) + ["mail"] * 200))


def test_totals_by_device_are_totals(init):
    totals = pd.DataFrame(
        {"device": ["ios", "ios", "web", "web"], "variant": ["control", "ad"] * 2}
    )
    assert init(totals.assign(users=900, conversions=[20, 30, 25, 31]))["count"] == "users"


def test_a_query_in_another_zone_keeps_its_mondays_and_is_checked_to_its_end(make_project, rows):
    config = """
        [project]
        start = "2026-W10"
        timezone = "America/New_York"
        [experiments]
        url = "sqlite:///shop.db"
        query = "SELECT * FROM tests WHERE day >= :start AND day < :end"
        timezone = "UTC"
        date = "day"
        arm = "variant"
        control = "control"
        outcome = "revenue"
    """
    project = make_project(config)
    with sqlite3.connect(project.path / "shop.db") as database:
        rows.assign(day=["2026-03-02", "2026-03-09"] * (COUNT // 2)).to_sql("tests", database)
    used = [counts["rows_used"] for checked in project.check() for counts in checked.counts]
    assert used == [COUNT // 2] * 2
