"""Nothing vanishes: rows outside the rounds, rows that were set aside, and the effect itself."""

import numpy as np
import pandas as pd
import pytest

from liftloop.methods.leaks import how_it_leaks
from liftloop.methods.readout import adjusted, difference
from liftloop.methods.readout.agreement import disagreements
from tests.events import shop

CONFIG = """
[project]
start = "2026-W10"
[readout]
latent = false
[experiments]
path = "tests/*.csv"
unit = "id"
date = "day"
arm = "arm"
control = "none"
outcome = "amount"
"""


def gifts(seed, count=2000, day="2026-03-03"):
    rng = np.random.default_rng(seed)
    treated = np.arange(count) % 2 == 1
    before = rng.gamma(2, 10, count).round(2)
    visited = rng.random(count) < np.where(treated, 0.6, 0.3)
    gave = visited & (rng.random(count) < 0.5)
    return pd.DataFrame(
        {
            "id": np.arange(count),
            "day": day,
            "arm": np.where(treated, "ad", "none"),
            "amount": gave * (before + rng.gamma(2, 5, count)).round(2),
            "before": before,
            "x1": gave,
            "x2": visited,
        }
    )


def statuses(project):
    effects = project.sql("SELECT * FROM effects ORDER BY round_id")
    return dict(zip(effects["method"], effects["status"], strict=True))


def test_rows_outside_the_rounds_are_counted_by_check_run_and_report(make_project, cli):
    early, own, late = (gifts(1, 300, day) for day in ("2026-02-24", "2026-03-03", "2026-03-10"))
    files = {"tests/a.csv": early, "tests/b.csv": pd.concat([own, own[:100], late])}
    project = make_project(CONFIG.replace("[readout]", 'end = "2026-W10"\n[readout]'), files)
    checked = cli("check", "--project", project.path).out
    ran = cli("run", "--project", project.path, "--no-prefect").out
    for said in (checked, ran):
        rows = next(line for line in said.splitlines() if line.startswith("experiments"))
        assert rows.split()[1:] == ["1000", "300", "100", "0", "300", "300"]
    for said in (checked, ran, project.report().read_text()):
        assert "300 rows of [experiments] are from before the first round" in said
        assert "300 rows of [experiments] are from after 2026-W10" in said
    assert statuses(project)["difference"] == "ok"  # exact repeats are harmless


@pytest.mark.parametrize(
    ("lost", "status"),
    [("at random", "ok"), ("the largest gifts", "rows_left_out"), ("unreadable", "rows_left_out")],
)
def test_losses_are_weighed_by_what_they_hold(lost, status, make_project):
    rows = gifts(2).astype({"id": "str"})
    largest = rows.nlargest(40, "amount").index
    if lost == "unreadable":
        rows = rows.astype({"amount": "str"})
        rows.loc[largest, "amount"] = "ask finance"
    else:
        rows.loc[rows.index[:40] if lost == "at random" else largest, "id"] = None
    project = make_project(CONFIG, {"tests/a.csv": rows})
    project.run("2026-W10")
    assert statuses(project)["difference"] == statuses(project)["fused"] == status


def test_events_lost_from_one_arm_flag_the_effect(make_project):
    rng = np.random.default_rng(3)
    assigned = shop.customers(2000).assign(arm=["ad", "none"] * 1000, at=shop.START)
    orders = shop.orders(rng, 2000, weeks=1).astype({"amount": "str"})
    of_treated = orders.index[(orders["customer"] % 2 == 0) & (orders["at"] >= shop.START)]
    orders.loc[of_treated[:25], "amount"] = "ten"
    files = {"orders.csv": orders, "assigned.csv": assigned}
    project = make_project(shop.EVENTS + shop.ASSIGNMENTS + "[readout]\nlatent = false", files)
    project.run("2026-W10")
    assert statuses(project)["fused"] == "rows_left_out"


def test_covariates_from_after_treatment_never_erase_the_effect_in_silence(make_project):
    files = {"tests/a.csv": gifts(4)}
    encoded = make_project(CONFIG + 'covariates = ["before", "x1"]', files, "encoded")
    encoded.run("2026-W10")
    plain, fused = (shop.effect(encoded, method) for method in ("difference", "fused"))
    assert (plain["status"], fused["status"]) == ("ok", "ok")
    assert fused["estimate"] == pytest.approx(plain["estimate"], abs=plain["se"])
    assert "covariate_is_baseline" in shop.failed(encoded)

    mediated = make_project(CONFIG + 'covariates = ["before", "x2"]', files, "mediated")
    mediated.run("2026-W10")
    assert statuses(mediated)["fused"] == "adjustment_in_doubt"


def test_what_gives_the_outcome_away():
    rows = gifts(5)
    amount = rows["amount"]
    noise = np.random.default_rng(5).normal(size=len(rows))
    leaking = {
        "flag": rows["x1"].astype(float),
        "logarithm": np.log1p(amount),
        "card": pd.Series(np.where(noise > 0, "visa", "amex")).where(amount > 0),
        "coupon": ((amount > 0) & (noise > 0.5)).astype(float),
    }
    sound = {
        "nearly the same": amount + 0.5 * noise,
        "may give at all": rows["x2"].astype(float),
        "constant": amount * 0,
        "empty": amount * np.nan,
    }
    found = {
        name: how_it_leaks(cells, amount.to_numpy()) for name, cells in (leaking | sound).items()
    }
    assert {name for name, how in found.items() if how} == set(leaking)
    assert how_it_leaks(-(amount + 5), amount.to_numpy() + 5)  # with no zeros


def test_sound_covariates_seldom_put_the_adjustment_in_doubt():
    readouts = []
    for seed in range(150):
        rows = gifts(seed, 400)
        treated = np.random.default_rng(seed).random(400) < 0.85
        readouts += [
            difference(rows["amount"], treated),
            adjusted(rows["amount"], treated, rows[["before", "x2"]]),
        ]
    found = pd.DataFrame({"estimate": one.estimate, "se": one.se} for one in readouts)
    plain, with_covariates = (found[first::2].reset_index(drop=True) for first in (0, 1))
    assert disagreements(plain, with_covariates, has_suspects=False).sum() <= 2


def test_a_long_gap_has_no_rounds_and_gives_the_same_effects(make_project, monkeypatch):
    config = CONFIG + "[evidence]\nhalf_life = 4"
    files = {"tests/a.csv": gifts(6, 400), "tests/b.csv": gifts(7, 400, "2026-04-14")}
    skipping = make_project(config, files, "skipping")
    assert [outcome.round_id for outcome in skipping.run("2026-W16")] == ["2026-W10", "2026-W16"]
    assert {outcome.action for outcome in skipping.backfill(None, "2026-W16")} == {"unchanged"}

    monkeypatch.setattr("liftloop.flows.gaps._LONG_GAP", 9)
    weekly = make_project(config, files, "weekly")
    assert len(weekly.run("2026-W16")) == 7
    query = "SELECT * FROM effects WHERE round_id = '2026-W16' ORDER BY method"
    pd.testing.assert_frame_equal(skipping.sql(query), weekly.sql(query))


@pytest.mark.parametrize(
    ("fault", "status"),
    [
        ("buyers lack their arm", "rows_left_out"),
        ("buyers lack their date", "rows_left_out"),
        ("buying moves the date", "dated_by_purchase"),
        ("days are delivered twice", "rows_repeated"),
    ],
)
def test_rows_that_are_misplaced_flag_the_effect(fault, status, make_project):
    rows = gifts(8)
    buyers = rows.index[(rows["amount"] > 0) & (rows["arm"] == "none")][:40]
    keys = ""
    if fault == "buyers lack their arm":
        rows.loc[buyers, "arm"] = None
    elif fault == "buyers lack their date":  # beside rows from before the first round
        undated = rows.nlargest(40, "amount").assign(day=None)
        rows = pd.concat([rows.drop(undated.index), gifts(9, 3, "2025-01-07"), undated])
    elif fault == "buying moves the date":
        rows.loc[(rows["amount"] > 0) | (rows["id"] < 100), "day"] = "2026-03-10"
    else:
        rows = pd.concat([rows, rows[:500]])
        keys = 'repeated_rows = "sum"'
    project = make_project(CONFIG + keys, {"tests/a.csv": rows})
    project.run("2026-W11" if fault == "buying moves the date" else "2026-W10")
    assert statuses(project)["fused"] == status


def test_a_stratum_that_gives_the_outcome_away_is_not_used(make_project):
    rows = gifts(10)
    project = make_project(CONFIG + 'stratum = "x1"', {"tests/a.csv": rows})
    project.run("2026-W10")
    means = rows.groupby("arm")["amount"].mean()
    expected = means["ad"] - means["none"]
    assert shop.effect(project, "difference")["estimate"] == pytest.approx(expected)


@pytest.mark.parametrize(
    "fault", ["ids in upper case", "capitalised ids", "assignments without an arm"]
)
def test_events_that_reach_no_row_flag_the_effect(fault, make_project):
    assigned = shop.customers(2000).assign(arm=["ad", "none"] * 1000, at=shop.START)
    orders = shop.orders(np.random.default_rng(11), 2000, weeks=1)
    for table in (assigned, orders):
        table["customer"] = "cu" + table["customer"].astype(str)
    if fault == "ids in upper case":
        orders.loc[::2, "customer"] = orders["customer"].str.upper()
    elif fault == "capitalised ids":
        orders.loc[::2, "customer"] = orders["customer"].str.capitalize()
    else:
        buyers = orders["customer"][orders["at"] >= shop.START].unique()[:80]
        assigned.loc[assigned["customer"].isin(buyers), "arm"] = None
    files = {"orders.csv": orders, "assigned.csv": assigned}
    project = make_project(shop.EVENTS + shop.ASSIGNMENTS + "[readout]\nlatent = false", files)
    project.run("2026-W10")
    assert statuses(project)["fused"] == "rows_left_out"


def test_a_campaign_that_loses_many_of_its_exposures_is_flagged(make_project):
    logs = gifts(12)
    seen = pd.concat([logs[:1500].assign(campaign="big"), logs[1500:1800].assign(campaign="ad")])
    seen.loc[1500:1550, "day"] = "soon"
    config = """
        [project]
        start = "2026-W10"
        [observations]
        path = "logs.csv"
        unit = "id"
        outcome = "amount"
        covariates = ["before"]
        exposures = { path = "seen.csv", unit = "id", campaign = "campaign", date = "day" }
    """
    project = make_project(config, {"logs.csv": logs, "seen.csv": seen})
    project.run("2026-W10")
    assert shop.effect(project, "observational", "ad")["status"] == "rows_left_out"
    assert shop.effect(project, "observational", "big")["status"] == "ok"


def test_a_group_that_always_pays_and_has_its_own_share_is_not_dropped_in_silence(make_project):
    rows = gifts(13).assign(member=np.arange(2000) < 1000)
    chance = np.where(rows["member"], 0.9, 0.5)
    rows["arm"] = np.where(np.random.default_rng(13).random(2000) < chance, "ad", "none")
    rows["amount"] += 20 * rows["member"]
    project = make_project(CONFIG + 'stratum = "member"', {"tests/a.csv": rows})
    project.run("2026-W10")
    assert statuses(project)["difference"] == statuses(project)["fused"] == "adjustment_in_doubt"
