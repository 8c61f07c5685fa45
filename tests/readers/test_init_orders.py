"""Order exports as shops write them, beside a table of assignments."""

import tomllib

import numpy as np
import pandas as pd
import pytest

from liftloop.errors import ConfigError
from liftloop.readers.guessing.draft import draft_config

START = pd.Timestamp("2026-03-02")
COUNT = 600


@pytest.fixture
def orders():
    rng = np.random.default_rng(1)
    return pd.DataFrame(
        {
            "order_id": 7000 + np.arange(COUNT),
            "user_id": rng.integers(1000, size=COUNT),
            "created_at": START + pd.to_timedelta(rng.integers(500_000, size=COUNT), unit="s"),
            "amount": rng.gamma(2, 20, COUNT).round(2),
        }
    )


@pytest.fixture
def init(tmp_path):
    def run(orders, **further):
        assigned = pd.DataFrame({"user_id": range(1000), "variant": ["control", "ad"] * 500})
        assigned.assign(assigned_at=START, **further).to_csv(tmp_path / "a.csv", index=False)
        orders.to_csv(tmp_path / "orders.csv", index=False)
        files = [tmp_path / "a.csv", tmp_path / "orders.csv"]
        return tomllib.loads(draft_config(files, tmp_path).text)

    return run


def test_copies_of_an_order_count_once_and_its_lines_all_do(init, orders):
    refunded = pd.concat([orders, orders[:50], orders[:1].assign(amount=-5.0)])
    with_totals = pd.concat([orders.assign(sku="a"), orders[::2].assign(sku="b")])
    lines = pd.concat([orders, orders[::2].assign(amount=3.5)])
    assert init(refunded)["events"]["id"] == init(with_totals)["events"]["id"] == "order_id"
    assert "id" not in init(lines)["events"]
    assert init(lines.assign(line_id=90_000 + np.arange(len(lines))))["events"]["id"] == "line_id"


def test_a_time_is_preferred_to_its_day(init, orders):
    both = orders.assign(order_date=orders["created_at"].dt.date)
    assert init(both)["events"]["date"] == "created_at"
    later = both.assign(created_at=both["created_at"] + pd.Timedelta(days=3))
    assert init(later)["events"]["date"] == "order_date"


def test_currencies_are_not_added_up(init, orders):
    mixed = orders.assign(currency=["EUR", "EUR", "SEK"] * (COUNT // 3))
    assert init(mixed)["events"]["where"] == {"currency": ["EUR"]}
    assert "where" not in init(mixed.rename(columns={"amount": "amount_eur"}))["events"]


def test_a_price_is_not_taken_for_an_amount(init, orders):
    with pytest.raises(ConfigError, match="not multiplied by quantity"):
        init(orders.rename(columns={"amount": "unit_price"}).assign(quantity=[1, 2] * (COUNT // 2)))


def test_only_the_first_line_may_have_the_total(init, orders):
    first = orders.assign(paid_at=orders["created_at"], financial_status="paid")
    events = init(pd.concat([first, orders.drop(columns="amount")]))["events"]
    assert (events["date"], events["where"]) == ("created_at", {"financial_status": ["paid"]})


def test_feature_flags_are_campaigns(init, orders):
    config = init(orders, flag_key=["banner"] * 500 + ["checkout"] * 500)
    assert config["experiments"]["campaign"] == "flag_key"
