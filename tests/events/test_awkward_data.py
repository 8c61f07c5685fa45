"""Raw tables that give a wrong number unless it is converted or flagged."""

import numpy as np
import pandas as pd
import pytest

from liftloop.methods.ramps import cluster_day_groups
from tests.events import shop
from tests.events.shop import ASSIGNMENTS, DAY, EVENTS, IMPRESSIONS, START, UNITS, effect

READOUT = ("match", "balance", "nuisance", "estimate")
CAMPAIGNS = """
[campaigns]
path = "campaigns.csv"
campaign = "campaign"
spend = "spend"
start = "from"
end = "to"
"""
COUNT = 1000
ASSIGNED = shop.customers(COUNT).assign(arm=["ad", "none"] * (COUNT // 2), at=START)
TREATED = ASSIGNED[ASSIGNED["arm"] == "ad"]


def campaign(first, last):
    return f"campaign,spend,from,to\nad,100,2026-03-{first:02},2026-03-{last:02}\n"


@pytest.mark.parametrize("span", ["", "until = 2026-03-22"])
def test_only_the_weeks_of_the_campaign_count(span, make_project, only_stages):
    only_stages(*READOUT)
    usual = shop.orders(np.random.default_rng(1), COUNT, 3)
    orders = pd.concat([usual, shop.caused(TREATED, 20, 9 * DAY)])
    files = {"orders.csv": orders, "assigned.csv": ASSIGNED, "campaigns.csv": campaign(9, 15)}
    project = make_project(EVENTS + ASSIGNMENTS + span + CAMPAIGNS, files)
    project.backfill("2026-W10", "2026-W12")
    found = effect(project, "difference")
    assert (found["estimate"], found["status"]) == (pytest.approx(20, abs=3), "ok")


@pytest.mark.parametrize("shown_by", ["dates", "logs"])
def test_a_campaign_that_runs_through_its_window_must_say_so(shown_by, make_project, only_stages):
    only_stages(*READOUT)
    files = {
        "orders.csv": shop.orders(np.random.default_rng(2), COUNT, 2),
        "assigned.csv": ASSIGNED,
        "campaigns.csv": campaign(2, 15),
        "customers.csv": shop.customers(COUNT),
        "seen.csv": pd.concat(TREATED.assign(at=START + d * DAY, campaign="ad") for d in (1, 8)),
    }
    evidence = CAMPAIGNS if shown_by == "dates" else UNITS + IMPRESSIONS
    project = make_project(f"{EVENTS}{ASSIGNMENTS}window_days = 14{evidence}", files)
    project.backfill("2026-W10", "2026-W11")
    assert effect(project, "adjusted")["status"] == "weeks_in_doubt"


@pytest.mark.parametrize(
    ("fault", "status"),
    [
        ("dated early", "past_differs"),
        ("starts late", "events_incomplete"),
        ("renamed", "events_incomplete"),
    ],
)
def test_events_that_miss_the_window(fault, status, make_project, only_stages):
    only_stages(*READOUT)
    orders = shop.orders(np.random.default_rng(3), COUNT, 2).assign(kind="sale")
    is_second_week = orders["at"] >= START + 7 * DAY
    if fault == "dated early":
        orders = pd.concat([orders, shop.caused(TREATED[:200], 10, -DAY).assign(kind="sale")])
    elif fault == "starts late":
        orders = orders[is_second_week]
    else:
        orders.loc[is_second_week, "kind"] = "purchase"
    config = f'{EVENTS}where = {{ kind = "sale" }}{ASSIGNMENTS}weeks = 2'
    project = make_project(config, {"orders.csv": orders, "assigned.csv": ASSIGNED})
    project.backfill("2026-W10", "2026-W11")
    assert effect(project, "adjusted")["status"] == status


def test_ids_repeat_within_each_outcome_and_guests_stop_nothing(make_project, only_stages, stored):
    only_stages()
    orders = """customer,at,amount,id,state
0,2026-03-03,30,a,paid
0,2026-03-04,30,a,shipped
0,2026-03-05,-5,a,refunded
0,2026-03-05,-5,a,refunded
0,2026-03-07,-5,a,refunded
,2026-03-07,80,b,paid
"""
    keys = 'id = "id"\noutcomes = { shipped = { where = { state = "shipped" } } }'
    files = {"orders.csv": orders, "assigned.csv": ASSIGNED[:4]}
    project = make_project(EVENTS + keys + ASSIGNMENTS, files)
    project.backfill("2026-W10", "2026-W10")
    rows = stored(project, "experiment_rows")
    assert rows[["outcome", "y.shipped"]].sum().tolist() == [20, 1]


def test_a_campaign_can_be_tested_again_on_the_same_people(make_project, only_stages, stored):
    only_stages()
    rng = np.random.default_rng(4)
    again = ASSIGNED.assign(arm=rng.permutation(ASSIGNED["arm"]), at=START + 7 * DAY)
    files = {"orders.csv": shop.orders(rng, COUNT, 2), "assigned.csv": pd.concat([ASSIGNED, again])}
    project = make_project(f"{EVENTS}{ASSIGNMENTS}window_days = 7", files)
    project.backfill("2026-W10", "2026-W11")
    assert stored(project, "experiment_rows").groupby("round").size().tolist() == [COUNT, COUNT]


def test_a_ramp_of_clusters_is_judged_by_clusters():
    cluster = pd.Series(np.repeat(np.arange(200), 30))
    days = np.datetime64("2026-03-02") + (cluster >= 100).to_numpy().astype(int)
    ramped = np.where(cluster < 100, cluster % 10 == 0, cluster % 2 == 0)
    steady = np.where(cluster < 100, cluster % 100 < 45, cluster % 100 < 55)
    assert (cluster_day_groups(days, ramped, None, cluster) == days).all()
    assert cluster_day_groups(days, steady, None, cluster) is None


@pytest.mark.parametrize("status", ["withheld_from_buyers", "order_unknown"])
def test_exposures_that_purchases_prevent_or_may_precede(status, make_project, only_stages):
    only_stages("nuisance", "observational")
    rng = np.random.default_rng(5)
    orders = shop.orders(rng, 3000, 1)
    seen = shop.customers(1200).assign(at=shop.times(rng, 1200, 0, 7), campaign="ad")
    if status == "withheld_from_buyers":
        first_order = orders[orders["at"] >= START].groupby("customer")["at"].min()
        seen = seen[~(seen["customer"].map(first_order) < seen["at"])]
    else:
        orders = pd.concat([orders, shop.caused(seen[:200], 10)])
        orders["at"] = orders["at"].dt.floor("h")
    files = {"orders.csv": orders, "customers.csv": shop.customers(3000), "seen.csv": seen}
    project = make_project(EVENTS + UNITS + IMPRESSIONS, files)
    project.backfill("2026-W10", "2026-W10")
    assert effect(project, "observational")["status"] == status


@pytest.mark.parametrize("status", ["non_buyers_once", "share_changed"])
def test_rows_of_orders_that_cannot_be_read_by_the_week(status, make_project, only_stages):
    only_stages(*READOUT)
    rng = np.random.default_rng(6)
    orders = shop.orders(rng, COUNT, 2).query("at >= @START")
    sizes = ""
    if status == "non_buyers_once":
        others = shop.customers(COUNT)[~shop.customers(COUNT)["customer"].isin(orders["customer"])]
        orders = pd.concat(
            [orders, others.assign(at=shop.times(rng, len(others), 0, 14), amount=0)]
        )
    else:
        sizes = 'sizes = { path = "sizes.csv", arm = "arm", count = "n", date = "day" }'
    files = {
        "assigned.csv": orders.merge(ASSIGNED[["customer", "arm"]]),
        "sizes.csv": "day,arm,n\n2026-03-02,ad,1000\n2026-03-02,none,9000\n"
        "2026-03-09,ad,5000\n2026-03-09,none,5000\n",
    }
    keys = f'outcome = "amount"\nrepeated_rows = "sum"\n{sizes}'
    project = make_project('[project]\nstart = "2026-W10"' + ASSIGNMENTS + keys, files)
    project.backfill("2026-W10", "2026-W11")
    assert effect(project, "difference")["status"] == status
