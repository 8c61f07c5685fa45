"""Whole projects on precise data, in which each campaign's true return is 1.5."""

import numpy as np
import pandas as pd
import pytest

CAMPAIGNS = list("abcdefgh")
TESTED = CAMPAIGNS[:6]
CUSTOMERS = 4000
TOP = np.arange(CUSTOMERS) % 5 == 0
EFFECT = np.where(TOP, 3.0, 1.0)  # of seeing any campaign
BASELINE = np.where(TOP, 20.0, 10.0)
INTENT = 0.5  # what being picked for a campaign goes with, over its effect

PROJECT = """[project]
start = "2026-W01"
[plan]
tests = 0
[readout]
latent = false
[campaigns]
path = "campaigns.csv"
campaign = "campaign_id"
spend = "spend"
"""
LOGS = """[observations]
path = "logs/{round}.parquet"
unit = "id"
wait = false
outcome = "revenue"
covariates = ["tier"]
exposures = "ad_*"
"""
TESTS = """[experiments]
path = "tests.parquet"
date = "day"
unit = "id"
campaign = "campaign_id"
arm = "arm"
control = "holdout"
outcome = "revenue"
covariates = ["tier"]
"""


class Shop:
    """Delivery picks each customer with the chance `reach`. Campaigns' effects add up."""

    def __init__(self, reach=0.3):
        self.rng = np.random.default_rng(0)
        self.reach = np.broadcast_to(reach, CUSTOMERS)
        self.treated = {name: self.rng.random(CUSTOMERS) < 0.7 for name in TESTED}

    def week(self, season=1.0, withheld=(), shown=()):
        customers = pd.DataFrame({"id": np.arange(CUSTOMERS), "tier": np.where(TOP, "top", "rest")})
        revenue = BASELINE + self.rng.normal(0, 0.3, CUSTOMERS)
        for name in CAMPAIGNS:
            picked = self.rng.random(CUSTOMERS) < self.reach
            seen = picked | (name in shown)
            if name in withheld:
                seen = seen & self.treated[name]
            revenue = revenue + EFFECT * (seen + INTENT * picked)
            customers[f"ad_{name}"] = seen.astype(int)
        return customers.assign(revenue=season * revenue)

    def rows(self, name, weeks, own_ids=False):
        """A test's row for each customer over some drawn weeks."""
        return weeks[0][["id", "tier"]].assign(
            id=weeks[0]["id"] + own_ids * CUSTOMERS * (1 + TESTED.index(name)),
            campaign_id=name,
            arm=np.where(self.treated[name], "ad", "holdout"),
            revenue=sum(week["revenue"] for week in weeks),
            day="2025-12-29",
            weeks=len(weeks),
        )

    def own_test(self, name, weeks=1, season=1.0):
        """A test on customers who are not in the logs, of whom all the treated see the campaign."""
        drawn = [self.week(season, withheld=[name], shown=[name]) for _ in range(weeks)]
        return self.rows(name, drawn, own_ids=True)

    def run(self, make_project, logs, tests, keys=""):
        files = {f"logs/2026-W0{week}.parquet": rows for week, rows in enumerate(logs, 1)}
        files = {name: rows for name, rows in files.items() if rows is not None}
        files["tests.parquet"] = pd.concat(tests)
        spend = self.reach @ EFFECT / 1.5
        files["campaigns.csv"] = pd.DataFrame({"campaign_id": CAMPAIGNS, "spend": spend})
        project = make_project(PROJECT + (LOGS if logs else "") + TESTS + keys, files)
        project.backfill(last=f"2026-W0{max(len(logs), 1)}")
        return project


def latest(project, table, where="true"):
    last = "round_id = (SELECT max(round_id) FROM runs)"
    rows = project.sql(f"SELECT * FROM {table} WHERE {last} AND {where}")
    return rows.set_index("campaign_id").sort_index()


def returns(project):
    return latest(project, "returns", "measure = 'return_on_ad_spend'")


def assert_right(rows, truth=1.5):
    assert set(rows["status"]) == {"ok"}
    assert rows["estimate"].mean() == pytest.approx(truth, rel=0.1)
    assert ((rows["ci_low"] < truth) & (truth < rows["ci_high"])).mean() >= 0.75


def test_the_logs_give_a_long_tests_reach_and_lose_its_holdout_every_week(make_project):
    shop = Shop(reach=0.7)
    logs = [shop.week(withheld=TESTED) for _ in range(2)]
    project = shop.run(make_project, logs, [shop.rows(name, logs) for name in TESTED], "weeks = 2")
    found = returns(project)
    assert_right(found.loc[TESTED], truth=0.7 * 1.5)  # the spend is that of a week with no holdout
    assert_right(found.drop(TESTED))

    kept = [shop.treated[name].sum() for name in TESTED] + [CUSTOMERS] * 2
    assert latest(project, "nuisance_fits")["units"].tolist() == kept
    tests = latest(project, "evidence", "side = 'experiment'")
    np.testing.assert_allclose(tests["reach"], 0.7, atol=0.02)
    described = tests[["first_round", "weeks", "days", "per", "reach_from"]].drop_duplicates()
    assert described.to_numpy().tolist() == [["2026-W01", 2, 14, "exposed", "logs"]]


def test_totals_are_of_the_exposed_and_of_all_weeks_after_tests_in_a_peak(make_project):
    shop = Shop(reach=np.where(TOP, 0.7, 0.2))
    logs = [shop.week(season=2.0), shop.week()]
    tests = [shop.own_test(name, season=2.0) for name in TESTED]
    project = shop.run(make_project, logs, tests, "reach = 1")
    assert_right(returns(project), truth=1.5 * 1.5)
    assert_right(latest(project, "effects", "method = 'fused'"), truth=1.5 * EFFECT.mean())


def test_unlike_tests_get_a_status_and_teach_nothing(make_project):
    shop = Shop()
    tests = [shop.own_test(name) for name in TESTED[2:]]
    tests += [shop.own_test("a", weeks=4), shop.own_test("b")[TOP]]
    project = shop.run(make_project, [shop.week()], tests, "reach = 1")
    found = returns(project)
    assert found["status"][:2].tolist() == ["different_scale", "different_people"]
    assert_right(found[2:])
    failed = latest(project, "checks", "name = 'like_for_like' AND NOT passed")["detail"]
    assert failed.index.tolist() == ["a", "b"]
    assert "weeks" in failed["a"] and "tier" in failed["b"]


def test_shared_ids_give_no_reach_unless_the_logs_reflect_the_test(make_project):
    shop = Shop()
    tests = [shop.rows(name, [shop.week(withheld=[name])]) for name in TESTED]
    project = shop.run(make_project, [shop.week()], tests)
    assert set(returns(project)["status"]) == {"unknown_reach"}
    assert set(latest(project, "effects", "method = 'fused'")["status"]) == {"ok"}
    assert set(latest(project, "nuisance_fits")["units"]) == {CUSTOMERS}


def test_a_test_that_is_all_of_its_logs_stands_alone(make_project):
    shop = Shop()
    week = shop.week(withheld=["a"], shown=["a"])
    project = shop.run(make_project, [week], [shop.rows("a", [week])])
    assert_right(latest(project, "effects", "method = 'fused'").loc[["a"]], truth=EFFECT.mean())
    assert set(returns(project).drop("a")["status"]) == {"uncorrected"}


def test_without_logs_a_return_needs_no_reach_and_pays_for_every_week(make_project):
    shop = Shop()
    tests = [shop.rows(name, [shop.week(withheld=[name]) for _ in range(4)]) for name in TESTED]
    project = shop.run(make_project, [], tests, "weeks = 4")
    assert_right(returns(project), truth=0.7 * 1.5)


def test_an_issued_holdout_leaves_the_logs_before_its_results_come(make_project):
    shop = Shop()
    week = shop.week()
    plan = '[plan]\nmust_test = ["a"]\ntests = 1\nunits_per_test = 2000\n'
    audience = '[audience]\npath = "audience.parquet"\nunit = "id"\n'
    files = {"logs/2026-W01.parquet": week, "audience.parquet": week[["id"]]}
    project = make_project(
        '[project]\nstart = "2026-W01"\n' + LOGS + plan + audience, files, "shop"
    )
    project.run("2026-W01")
    held_out = project.sql("SELECT unit_id FROM assignments WHERE NOT treated")["unit_id"]
    week.loc[held_out.astype(int), "ad_a"] = 0
    week.to_parquet(project.path / "logs/2026-W02.parquet")
    project.run("2026-W02")
    units = latest(project, "nuisance_fits")["units"]
    assert units[["a", "b"]].tolist() == [CUSTOMERS - len(held_out), CUSTOMERS]


def test_weekly_rows_that_outlast_their_campaign_get_a_status(make_project):
    shop = Shop()
    tests = [shop.own_test(name) for name in "ab"]
    after = shop.rows("a", [shop.week()], own_ids=True)
    later = [rows.assign(day="2026-01-05") for rows in (after, shop.own_test("b"))]
    project = shop.run(make_project, [shop.week(), shop.week()], tests + later, "reach = 1")
    assert returns(project)["status"][["a", "b"]].tolist() == ["different_period", "ok"]


def test_weeks_of_a_test_before_the_logs_are_not_charged_to_the_logs(make_project):
    shop = Shop()
    tests = [shop.own_test(name, weeks=4) for name in TESTED]
    project = shop.run(make_project, [None, shop.week()], tests, "weeks = 4\nreach = 1")
    assert_right(returns(project))


@pytest.mark.parametrize("own_ids", [False, True])
def test_exposure_in_any_of_several_weeks_is_no_weekly_reach(make_project, own_ids):
    shop = Shop()
    logs = [shop.week(withheld=TESTED) for _ in range(3)]
    tests = [
        shop.rows(name, logs, own_ids).assign(saw=sum(week[f"ad_{name}"] for week in logs) > 0)
        for name in TESTED
    ]
    found = returns(shop.run(make_project, logs, tests, 'weeks = 3\nexposed = "saw"'))
    if own_ids:
        assert set(found["status"]) == {"unknown_reach", "uncorrected"}
    else:
        assert_right(found.loc[TESTED], truth=0.7 * 1.5)


def test_a_week_in_which_the_campaign_paused_lowers_its_reach(make_project):
    shop = Shop(reach=0.5)
    running = shop.week(withheld=TESTED)
    paused = shop.week(withheld=TESTED)
    paused["revenue"] -= EFFECT * paused["ad_a"]
    paused["ad_a"] = 0
    logs = [paused, running]
    project = shop.run(make_project, logs, [shop.rows(name, logs) for name in TESTED], "weeks = 2")
    reach = latest(project, "evidence", "side = 'experiment'")["reach"]
    assert reach[["a", "b"]].tolist() == pytest.approx([0.25, 0.5], abs=0.02)
    assert_right(returns(project).loc[["a"]], truth=0.7 * 1.5)


def test_the_reach_of_one_test_is_not_taken_for_that_of_another(make_project):
    shop = Shop()
    logs = [shop.week(withheld=TESTED), shop.week()]
    tests = [shop.rows(name, logs[:1]).assign(share=0.3) for name in TESTED]
    tests += [shop.own_test(name).assign(share=1.0, day="2026-01-05") for name in TESTED]
    found = returns(shop.run(make_project, logs, tests, 'reach = "share"'))
    assert_right(found.loc[TESTED], truth=0.85 * 1.5)


def test_a_total_weighs_each_week_by_its_exposed(make_project):
    narrow, wide = Shop(reach=0.2), Shop(reach=0.6)
    logs = [narrow.week(season=3.0, withheld=TESTED), wide.week(withheld=TESTED)]
    days = ("2025-12-29", "2026-01-05")
    tests = [
        wide.rows(name, [week]).assign(day=day)
        for name in TESTED
        for week, day in zip(logs, days, strict=True)
    ]
    totals = latest(wide.run(make_project, logs, tests), "returns", "measure = 'incremental_total'")
    whole = (3 * 0.2 + 0.6) * EFFECT.sum()
    assert_right(totals.loc[TESTED], truth=0.7 * whole)
    assert_right(totals.drop(TESTED), truth=whole)


@pytest.mark.parametrize(
    ("path", "keys", "starts", "spend"),
    [
        ("{round}.csv", "weeks = 3", [1], 100 + 200 + 300),
        ("{round}.csv", "weeks = 3\n[evidence]\nwindow = 2", [1, 2], 200 + 300 + 300),
        ("2026-W01.csv", "weeks = 1.5", [1], 150),
        ("2026-W01.csv", "until = 2026-01-06", [1, 2], 100 * 9 / 7),
    ],
)
def test_without_logs_a_test_pays_for_the_time_that_it_covers(
    make_project, path, keys, starts, spend
):
    shop = Shop()
    days = {1: "2025-12-29", 2: "2026-01-05"}
    files = {"tests.parquet": pd.concat(shop.own_test("a").assign(day=days[n]) for n in starts)}
    for week in (1, 2, 3):
        files[f"2026-W0{week}.csv"] = pd.DataFrame({"campaign_id": ["a"], "spend": 100 * week})
    config = PROJECT.replace("campaigns.csv", path) + TESTS + "wait = false\n" + keys
    project = make_project(config, files)
    project.backfill(last="2026-W03")
    total = latest(project, "returns", "measure = 'incremental_total'")["estimate"]["a"]
    assert total / returns(project)["estimate"]["a"] == pytest.approx(spend)
