"""The demo's shop, written as a project of raw events."""

from pathlib import Path

import pandas as pd

from liftloop.schemas.rounds import monday_of, shift_round
from liftloop.simulate.event_shop import MARGIN, EventShop, Week
from liftloop.simulate.project import Sections, to_toml

_WEEKS_OF_HISTORY = 13  # the default lookback of [events]
_TESTS_PER_ROUND = 3
_SECONDS_PER_WEEK = 7 * 24 * 3600


def start_project(folder: Path, shop: EventShop, start: str) -> None:
    """Writes the config, the customers, the orders from before `start`, and `truth.csv`."""
    data = folder / "data"
    for name in ("orders", "impressions", "campaigns"):
        (data / name).mkdir(parents=True)
    shop.customers.to_parquet(data / "customers.parquet", index=False)
    everything = list(shop.campaigns.index)
    history = [
        _dated_orders(shop.run_week(week, everything, {}), shift_round(start, week))
        for week in range(-_WEEKS_OF_HISTORY, 0)
    ]
    pd.concat(history).to_parquet(data / "orders" / "history.parquet", index=False)
    shop.truth.to_csv(folder / "truth.csv")
    (folder / "liftloop.toml").write_text(to_toml(_config(shop, start)), encoding="utf-8")


def add_week(folder: Path, shop: EventShop, round_id: str, week: Week) -> None:
    """Adds a week's orders, impressions and spend. A stopped campaign may not be tested."""
    data = folder / "data"
    _dated_orders(week, round_id).to_parquet(data / "orders" / f"{round_id}.parquet", index=False)
    impressions = _dated(week.impressions, round_id, "shown_at")
    impressions.to_parquet(data / "impressions" / f"{round_id}.parquet", index=False)
    campaigns = shop.campaigns[["channel"]].assign(
        weekly_spend=week.spend.round(2), running=week.spend > 0
    )
    campaigns.to_csv(data / "campaigns" / f"{round_id}.csv")


def _dated_orders(week: Week, round_id: str) -> pd.DataFrame:
    orders = _dated(week.orders, round_id, "paid_at")
    orders.insert(0, "order_id", [f"{round_id}-{number + 1}" for number in range(len(orders))])
    return orders


def _dated(rows: pd.DataFrame, round_id: str, column: str) -> pd.DataFrame:
    """The rows with their `time` as an instant of the round, under the name `column`."""
    seconds = (rows["time"] * _SECONDS_PER_WEEK).astype(int)
    instants = pd.Timestamp(monday_of(round_id)) + pd.to_timedelta(seconds, unit="s")
    return rows.drop(columns="time").assign(**{column: instants})


def _config(shop: EventShop, start: str) -> Sections:
    return {
        "project": {"start": start, "timezone": "UTC", "seed": shop.seed},
        "events": {
            "path": "data/orders/*.parquet",
            "unit": "customer_id",
            "date": "paid_at",
            "value": "revenue",
            "id": "order_id",
        },
        "units": {
            "path": "data/customers.parquet",
            "unit": "customer_id",
            "covariates": ["region", "member"],
        },
        "observations.exposures": {
            "path": "data/impressions/{round}.parquet",
            "unit": "customer_id",
            "campaign": "campaign_id",
            "date": "shown_at",
        },
        "campaigns": {
            "path": "data/campaigns/{round}.csv",
            "campaign": "campaign_id",
            "attributes": ["channel"],
            "spend": "weekly_spend",
            "eligible": "running",
        },
        "models": {"estimand": "exposed"},
        "plan": {"tests": _TESTS_PER_ROUND},
        "decisions": {"margin": MARGIN},
    }
