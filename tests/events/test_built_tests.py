"""Tests from assignments and events."""

import numpy as np
import pandas as pd
import pytest

from liftloop.errors import ConfigError, WaitingError
from liftloop.schemas.config import parse_config
from tests.events import shop
from tests.events.shop import ASSIGNMENTS, DAY, EVENTS, IMPRESSIONS, START, UNITS, effect, failed

READOUT = ("match", "balance", "nuisance", "estimate")


def assign(rng, count, first_day=0, end_day=7):
    rows = shop.customers(count).assign(arm=rng.choice(["ad", "none"], count))
    return rows.assign(at=shop.times(rng, count, first_day, end_day))


def treated(assigned):
    return assigned[assigned["arm"] == "ad"]


def test_a_window_waits_and_its_spend_is_that_of_the_week_it_ran(make_project, cli):
    rng = np.random.default_rng(1)
    assigned = assign(rng, 1500, end_day=1).assign(at=START)
    orders = pd.concat([shop.orders(rng, 1500, 2), shop.caused(treated(assigned), 20, 10 * DAY)])
    config = f"""{EVENTS}{ASSIGNMENTS}window_days = 14
        [campaigns]
        path = "spend/{{round}}.csv"
        campaign = "campaign"
        spend = "spend"
    """
    files = {
        "orders.csv": orders,
        "assigned.csv": assigned,
        "spend/2026-W10.csv": "campaign,spend\nad,5000\n",
        "spend/2026-W11.csv": "campaign,spend\nad,0\n",
    }
    project = make_project(config, files)
    run = cli("run", "--project", project.path, "--round", "2026-W10", "--no-prefect")
    assert "waiting" in run.out and "2026-03-15" in run.out
    assert effect(project, "adjusted")["status"] == "waiting"

    project.backfill("2026-W11", "2026-W11")
    adjusted = effect(project, "adjusted")
    assert adjusted["status"] == "ok"
    assert adjusted["estimate"] == pytest.approx(20, abs=3 * adjusted["se"])
    assert adjusted["se"] < 0.98 * effect(project, "difference")["se"]  # at best 0.956 in this shop
    returns = project.sql("SELECT * FROM returns WHERE measure = 'return_on_ad_spend'")
    expected = effect(project, "fused")["estimate"] * len(treated(assigned)) / 5000
    assert returns["estimate"].item() == pytest.approx(expected)


def test_a_unit_that_changes_arms_in_a_later_week_is_set_aside(make_project, only_stages, stored):
    only_stages()
    rng = np.random.default_rng(2)
    assigned = assign(rng, 100)
    changed = assigned[:3].assign(arm=assigned["arm"].map({"ad": "none", "none": "ad"}))
    changed["at"] += 7 * DAY
    files = {"orders.csv": shop.orders(rng, 100, 3), "assigned.csv": pd.concat([assigned, changed])}
    project = make_project(f"{EVENTS}{ASSIGNMENTS}window_days = 14", files)
    project.backfill("2026-W10", "2026-W12")
    set_aside = project.sql("SELECT unit_id FROM quarantine WHERE reason = 'both_arms'")
    assert set(set_aside["unit_id"]) == {"0", "1", "2"}
    assert set(stored(project, "experiment_rows")["unit_id"]) == set(map(str, range(3, 100)))


def test_arms_are_compared_within_days_when_the_share_treated_rises(make_project, only_stages):
    only_stages(*READOUT)
    rng = np.random.default_rng(3)
    assigned = assign(rng, 2000)
    is_late = assigned["at"] >= START + 4 * DAY
    assigned["arm"] = np.where(rng.random(2000) < np.where(is_late, 0.8, 0.2), "ad", "none")
    orders = pd.concat([shop.orders(rng, 2000, 2), shop.caused(assigned[is_late], 30)])
    files = {"orders.csv": orders, "assigned.csv": assigned}
    project = make_project(f"{EVENTS}{ASSIGNMENTS}window_days = 7", files)
    project.backfill("2026-W10", "2026-W11")
    found = effect(project, "difference")
    assert found["status"] == "ok"
    assert found["estimate"] == pytest.approx(0, abs=3 * found["se"])
    assert found["se"] < 1


def test_events_that_stop_early_are_flagged_and_a_week_without_any_waits(make_project, only_stages):
    only_stages(*READOUT)
    rng = np.random.default_rng(4)
    orders = shop.orders(rng, 600, 1)
    files = {"orders.csv": orders[orders["at"] < START], "assigned.csv": assign(rng, 600, 0, 1)}
    project = make_project(EVENTS + ASSIGNMENTS, files)
    with pytest.raises(WaitingError, match=r"\[events\]"):
        project.backfill("2026-W10", "2026-W10")
    orders[orders["at"] < START + 4 * DAY].to_csv(project.path / "orders.csv", index=False)
    project.backfill("2026-W10", "2026-W10")
    assert effect(project, "adjusted")["status"] == "events_incomplete"
    assert "events_complete" in failed(project)


@pytest.mark.parametrize(
    ("window", "is_run"), [("", True), ("window_days = 14", True), ("", False)]
)
def test_issued_tests_are_read_from_events_if_the_logs_show_them(window, is_run, make_project):
    rng = np.random.default_rng(5)
    count = 1500
    orders = shop.orders(rng, count, 3)
    seen = pd.concat(
        shop.customers(count).sample(frac=0.5, random_state=rng).assign(at=START + day * DAY)
        for day in (0.1, 7.1, 14.1)
    ).assign(campaign="ad")
    config = f"""{EVENTS}{UNITS}{IMPRESSIONS}
        [experiments]
        {window}
        [plan]
        tests = 1
        units_per_test = 1000
        [readout]
        latent = false
    """
    files = {"orders.csv": orders, "customers.csv": shop.customers(count), "seen.csv": seen}
    project = make_project(config, files)
    project.run("2026-W10")
    arms = project.sql("SELECT unit_id::INT AS customer, treated FROM assignments")
    if is_run:
        is_held_out = seen["customer"].isin(arms["customer"][~arms["treated"]])
        in_test_week = seen["at"].between(START + 7 * DAY, START + 14 * DAY)
        seen[~(is_held_out & in_test_week)].to_csv(project.path / "seen.csv", index=False)
        added = shop.caused(arms[arms["treated"]].assign(at=START + 8 * DAY), 5)
        pd.concat([orders, added]).to_csv(project.path / "orders.csv", index=False)
    project.backfill("2026-W11", "2026-W12")

    readouts = project.sql("SELECT * FROM readouts WHERE round_id = '2026-W12'")
    assert ("test_delivered" in failed(project)) != is_run
    if not is_run:
        assert readouts.empty
        return
    found = effect(project, "adjusted")
    assert found["status"] == "ok"
    assert found["estimate"] == pytest.approx(5, abs=3 * found["se"])
    assert set(readouts["units"]) == {1000}
    evidence = project.sql("SELECT * FROM evidence WHERE round_id = '2026-W12'")
    assert evidence["reach"].min() == pytest.approx(0.5, abs=0.1)
    assert not failed(project) & {"test_ended", "assignment_returned", "assignment_followed"}


def test_globox_from_its_three_tables(public_data, make_project, only_stages):
    only_stages(*READOUT)
    folder = public_data("globox").as_posix()
    config = f"""
        [project]
        start = "2023-W04"
        end = "2023-W06"
        [events]
        path = "{folder}/activity table.csv"
        unit = "uid"
        date = "dt"
        value = "spent"
        outcomes = {{ purchased = {{ once = true }} }}
        [experiments]
        path = "{folder}/groups table.csv"
        unit = "uid"
        date = "join_dt"
        arm = "group"
        control = "A"
        until = 2023-02-06
    """
    project = make_project(config)
    project.backfill()
    found = project.sql("SELECT * FROM readouts WHERE method = 'difference' ORDER BY outcome")
    assert found["estimate"].tolist() == pytest.approx([0.00706982, 0.0163485], rel=1e-5)
    assert found["se"].tolist() == pytest.approx([0.001829, 0.2321], rel=1e-3)


EVENT_KEYS = {"path": "orders.csv", "unit": "id", "date": "at"}
TEST_KEYS = {"path": "arms.csv", "unit": "id", "arm": "arm", "control": "none"}


@pytest.mark.parametrize(
    ("sections", "words"),
    [
        ({"experiments": TEST_KEYS}, "or add .events."),
        ({"events": EVENT_KEYS, "experiments": TEST_KEYS | {"outcome": "y"}}, "nothing uses"),
        ({"events": EVENT_KEYS, "experiments": TEST_KEYS | {"exposed": "saw"}}, "set reach"),
        (
            {"events": EVENT_KEYS, "experiments": TEST_KEYS | {"response": "visit"}},
            "not an outcome",
        ),
        (
            {"events": EVENT_KEYS, "experiments": TEST_KEYS | {"covariates": ["past_recency"]}},
            "lookback_days = 0",
        ),
    ],
)
def test_sections_that_do_not_fit_together_are_refused(sections, words):
    with pytest.raises(ConfigError, match=words):
        parse_config({"project": {"start": "2026-W10"}, **sections})
