"""Logs from units, events and exposures."""

import numpy as np
import pandas as pd
import pytest

from tests.events import shop
from tests.events.shop import DAY, EVENTS, IMPRESSIONS, START, UNITS, effect, failed

COUNT = 6000
HOUR = pd.Timedelta(hours=1)


def test_an_ad_that_follows_purchases_shows_no_lift(make_project, only_stages):
    only_stages("nuisance", "observational", "fuse")
    rng = np.random.default_rng(1)
    orders = shop.orders(rng, COUNT, weeks=1)

    def at_random(share):
        viewers = shop.customers(COUNT).sample(frac=share, random_state=rng)
        return viewers.assign(at=shop.times(rng, len(viewers), 0, 7))

    def after_orders(delay):
        sample = orders.sample(frac=0.6, random_state=rng)
        return sample.assign(at=sample["at"] + delay).drop(columns="amount")

    seen = {
        "works": at_random(0.3),
        "idle": at_random(0.3),
        "receipt": after_orders(0 * HOUR),
        "next day": after_orders(DAY),
        "mixed": pd.concat([at_random(0.2), after_orders(HOUR)]),
    }
    orders = pd.concat([orders, shop.caused(seen["works"].sample(frac=0.2, random_state=rng), 10)])
    seen = pd.concat(seen, names=["campaign"]).reset_index("campaign")
    files = {"orders.csv": orders, "customers.csv": shop.customers(COUNT), "seen.csv": seen}
    project = make_project(EVENTS + UNITS + IMPRESSIONS, files)
    project.backfill("2026-W10", "2026-W10")

    for campaign, truth in {"works": 2.0, "idle": 0.0, "mixed": 0.0}.items():
        found = effect(project, "observational", campaign)
        assert found["status"] == "ok"
        assert found["estimate"] == pytest.approx(truth, abs=3 * found["se"])
        assert found["se"] < 0.25  # a comparison of whole weeks gives `mixed` about 6
    for campaign in ("receipt", "next day"):
        found = effect(project, "observational", campaign)
        assert not found["estimate"] > 3 * found["se"]
    checks = project.sql("SELECT * FROM checks WHERE name = 'exposures_counted' AND NOT passed")
    assert set(checks["campaign_id"]) == {"receipt", "next day", "mixed"}


def test_without_times_of_day_a_pile_of_purchases_on_the_day_is_flagged(make_project, only_stages):
    only_stages("nuisance", "observational")
    rng = np.random.default_rng(2)
    orders = shop.orders(rng, COUNT, weeks=1)
    viewers = shop.customers(COUNT).sample(2000, random_state=rng)
    viewers["at"] = shop.times(rng, 2000, 0, 7)
    seen = {
        "idle": viewers,
        "mixed": pd.concat([viewers, orders.sample(frac=0.3, random_state=rng)]),
    }
    seen = pd.concat(seen, names=["campaign"]).reset_index("campaign")
    seen["at"] = seen["at"].dt.date
    files = {"orders.csv": orders, "customers.csv": shop.customers(COUNT), "seen.csv": seen}
    project = make_project(EVENTS + UNITS + IMPRESSIONS, files)
    project.backfill("2026-W10", "2026-W10")
    assert effect(project, "observational", "idle")["status"] == "ok"
    assert effect(project, "observational", "mixed")["status"] == "order_unknown"


def test_members_are_exposed_while_their_campaign_runs(make_project, only_stages, stored):
    only_stages()
    config = f"""{EVENTS}{UNITS}date = "joined"
        [observations]
        exposures = {{ path = "members.csv", unit = "customer", campaign = "campaign" }}
        [campaigns]
        path = "campaigns.csv"
        campaign = "campaign"
        start = "from"
        end = "to"
    """
    joined = [START - 90 * DAY] * 200 + [START + 8 * DAY]
    files = {
        "orders.csv": shop.orders(np.random.default_rng(3), 200, weeks=4),
        "customers.csv": shop.customers(201).assign(joined=joined),
        "members.csv": "customer,campaign\n1,ad\n2,ad\n200,ad\nstranger,ad\n",
        "campaigns.csv": "campaign,from,to\nad,2026-03-15,2026-03-16\n",
    }
    project = make_project(config, files)
    project.backfill("2026-W10", "2026-W13")
    rows = stored(project, "observation_rows")
    exposed = rows[rows["exposures"].map(len) > 0].groupby("round")["unit_id"].agg(set)
    assert exposed.to_dict() == {"2026-W11": {"1", "2"}, "2026-W12": {"1", "2", "200"}}
    assert "exposures_counted" in failed(project)
