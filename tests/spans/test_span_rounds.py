"""The keys that say what a test's rows cover, and the end of an issued test, through rounds."""

import numpy as np
import pandas as pd
import pytest

from liftloop import Project
from liftloop.errors import ConfigError
from liftloop.flows import sequence
from liftloop.tasks.engine.stage import stage
from liftloop.tasks.shared.running import running_assignments
from liftloop.warehouse.ledger import Ledger
from liftloop.warehouse.store import Store

CONFIG = """
[project]
start = "2026-W02"
[validation]
max_bad_share = 0.5
[experiments]
path = "results/*.parquet"
unit = "customer"
date = "day"
campaign = "campaign"
arm = "arm"
control = "holdout"
outcome = "spend"
missing_outcome = "zero"
wait = false
"""
ISSUING = """
[audience]
path = "audience.parquet"
unit = "customer"
[plan]
tests = 1
units_per_test = 1000
"""
READING_STAGES = ("validate", "match", "estimate")
ISSUING_STAGES = (*READING_STAGES, "fuse", "select", "design", "audience", "assign")
MONDAY = pd.Timestamp("2026-01-05")  # of 2026-W02
BASE = 10.0
EFFECT = 2.0
LAGS = (0.4, 0.3, 0.2, 0.1)


@stage("binding", version=1)
def binding(ctx):
    ctx.write_parts("binding_arms", running_assignments(ctx))


def run_only(monkeypatch, names):
    """Leaves out the other stages and the warehouse, and records whose arms bind next week."""
    stages = [each for each in sequence.STAGES if each.name in names]
    monkeypatch.setattr(sequence, "STAGES", [*stages, binding])
    monkeypatch.setattr(sequence, "refresh", lambda store: None)


def units(count=2000):
    return pd.DataFrame({"customer": np.arange(count), "treated": np.arange(count) % 2 == 0})


def results(units, week=2, effect=EFFECT, weeks=1.0, campaign="a", **columns):
    noise = np.random.default_rng(week).normal(scale=0.3, size=len(units))
    rows = units.assign(
        campaign=campaign,
        day=MONDAY + pd.Timedelta(weeks=week - 2),
        arm=np.where(units.treated, "ad", "holdout"),
        spend=(BASE + effect * units.treated) * weeks + noise,
    )
    return rows.assign(**columns)


def output(project, name, week):
    store = Store(project.path)
    run = Ledger(store).latest(f"2026-W{week:02d}")
    frames = [store.get(part).to_pandas() for _, key, part in run.artifacts() if key == name]
    return pd.concat(frames) if frames else None


def table(project, name, last=2):
    return pd.concat([output(project, name, week) for week in range(2, last + 1)])


def effects(project, week):
    return output(project, "effects", week).set_index("method")


def assert_true(project, week, effect=EFFECT):
    found = effects(project, week)
    assert ((found.estimate - effect).abs() < 3.5 * found.se).all(), found
    assert found.se["adjusted"] < 0.03 * effect
    assert set(found.status) == {"ok"}
    evidence = output(project, "experiment_evidence", week).iloc[0]
    assert evidence.control_mean == pytest.approx(BASE, rel=0.01)
    return evidence


@pytest.fixture
def own_test(make_project, monkeypatch):
    run_only(monkeypatch, READING_STAGES)

    def run(keys, rows, week=2, name="project"):
        project = make_project(CONFIG + keys, {"results/all.parquet": rows}, name)
        project.run(f"2026-W{week:02d}")
        return project

    return run


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("weeks = 0", "not above 0"),
        ("reach = 30", "Write 30% as 0.3"),
        ("window_days = 0", "window_days"),
        ("weeks = 4\nwindow_days = 14", "ends before the 4 weeks"),
        ('until = "2026-02-01"\nweeks = 4', "cannot go with weeks"),
        ('until = "2026-02-01"\nwindow_days = 7', "cannot go with window_days"),
        ('until = "2026-02-01"\nentered = "since"', "cannot go with entered"),
        ('entered = "since"\nweeks = "length"', "cannot go with weeks"),
        ('reach = 0.3\nexposed = "saw"', "exposed measures the reach"),
    ],
)
def test_keys_that_cannot_work_are_refused(own_test, keys, message):
    with pytest.raises(ConfigError, match=message):
        own_test(keys, results(units(10)))


def test_bad_cells_are_quarantined(own_test):
    rows = results(units(100), length=1.0, share=0.5)
    rows.loc[[0, 1, 2], "length"] = [-1, np.nan, 3]
    rows.loc[[4, 6, 7], "share"] = [30, np.nan, np.nan]  # the last is a control
    project = own_test('weeks = "length"\nreach = "share"\nwindow_days = 14', rows)
    reasons = table(project, "quarantine").set_index("unit_id").reason.to_dict()
    assert reasons == {
        "0": "impossible_weeks",
        "1": "missing_value",
        "2": "impossible_weeks",
        "4": "impossible_reach",
        "6": "missing_value",
    }
    assert output(project, "experiment_evidence", 2).reach.item() == pytest.approx(0.5)


def test_four_weeks_in_a_row_with_a_reach_are_rescaled_and_nothing_else(own_test):
    orders = np.random.default_rng(0).integers(1, 4, 2000)
    rows = results(units(), weeks=4, orders=orders)
    rows = pd.concat([rows, rows.assign(campaign="b", spend=rows.spend + orders / 9)])
    more = 'secondary = ["orders"]\nratios = { value = ["spend", "orders"] }\n'
    more += "[readout]\nwinsorize = 0.9"
    plain = own_test(more, rows, name="plain")
    project = own_test("weeks = 4\nreach = 0.25\n" + more, rows)

    before, after = table(plain, "readouts"), table(project, "readouts")
    scaled = ["estimate", "se", "ci_low", "ci_high", "always_valid_low", "always_valid_high"]
    scaled.append("baseline")
    before.loc[before.estimand != "ratio", scaled] /= 4
    pd.testing.assert_frame_equal(after, before)

    names = ["estimate", "variance", "ci_low", "exposed_units"]
    before, after = (output(each, "experiment_evidence", 2) for each in (plain, project))
    pd.testing.assert_frame_equal(after[names], before[names])  # a quarter, of four weeks
    said = ["per", "weeks", "days", "first_round"]
    assert before[said].iloc[0].tolist() == ["assigned", 1, 7, "2026-W02"]
    assert after[said].iloc[0].tolist() == ["exposed", 4, 28, "2026-W02"]
    assert before.reach.isna().all()
    assert after.control_mean[0] == pytest.approx(BASE, rel=0.01)
    before, after = (output(each, "experiment_covariance", 2) for each in (plain, project))
    assert after.covariance.item() == pytest.approx(before.covariance.item())
    assert output(project, "test_spans", 2).iloc[0].tolist() == ["a", 2000, 4, 28, 4, 0, 4]
    assert output(plain, "test_spans", 2).iloc[0].tolist() == ["a", 2000, 1, 7, 1, 0, 1]
    before, after = (output(each, "pilot_rows", 2).outcome for each in (plain, project))
    assert after.tolist() == pytest.approx((before / 4).tolist())


def test_a_window_longer_than_the_campaign_changes_only_the_baseline(own_test):
    rows = results(units(), effect=EFFECT / 4, weeks=4)
    assert assert_true(own_test("window_days = 28", rows), 2).days == 28


@pytest.mark.parametrize("weeks", ["", "weeks = 2"])
def test_exposure_gives_the_measured_reach(own_test, weeks):
    rows = results(units(), saw=np.arange(2000) % 8 == 0)
    evidence = output(own_test(f'exposed = "saw"\n{weeks}', rows), "experiment_evidence", 2).iloc[0]
    assert (evidence.per, evidence.reach) == ("exposed", pytest.approx(0.25))
    assert evidence.estimate * evidence.weeks == pytest.approx(4 * EFFECT, rel=0.02)
    assert evidence.exposed_units == pytest.approx(250 * evidence.weeks)


def test_customers_who_enter_on_different_days(own_test):
    offset = np.random.default_rng(1).integers(14, size=4000)
    entry = MONDAY + pd.to_timedelta(offset, "D")
    whole = results(units(4000), weeks=(13 - offset) / 7, day=entry)
    in_time = (offset < 13) | (np.arange(4000) < 100)
    project = own_test("until = 2026-01-17", whole[in_time], week=3, name="until")
    assert assert_true(project, 3).weeks == pytest.approx(1, rel=0.03)
    assert output(project, "test_spans", 2).log_weeks.item() == 2
    assert set(table(project, "quarantine", 3).reason) == {"after_until"}

    weekly = [
        results(units(4000), week, weeks=np.clip(week - 1 - offset / 7, 0, 1), since=entry)
        for week in (2, 3)
    ]
    project = own_test('entered = "since"', pd.concat(weekly), week=3)
    assert assert_true(project, 3).first_round == "2026-W02"
    assert set(table(project, "quarantine", 3).reason) == {"before_entry"}


def test_follow_up_ages_with_the_week_that_caused_it(own_test):
    rows = [
        results(units(), week, lag * EFFECT, length=float(week == 2))
        for week, lag in enumerate(LAGS, start=2)
    ]
    keys = 'weeks = "length"\n[evidence]\nhalf_life = 1\nwindow = 4'
    project = own_test(keys, pd.concat(rows), week=6)
    assert set(effects(project, 3).status) == {"still_growing"}
    assert_true(project, 5)
    assert effects(project, 6).status["adjusted"] == "follow_up_alone"


@pytest.fixture
def issued(make_project, monkeypatch):
    """Issues a test of campaign a in 2026-W02, after a pilot too small to count."""
    run_only(monkeypatch, ISSUING_STAGES)

    def issue(keys="", plan=""):
        pilot = results(units(4).assign(customer=np.arange(4) + 5000), length=1.0)
        files = {"results/pilot.parquet": pilot, "audience.parquet": units(1000)}
        project = make_project(CONFIG + keys + ISSUING + plan, files)
        project.run("2026-W02")
        arms = table(project, "assignments").rename(columns={"unit_id": "customer"})
        return project, arms[["customer", "treated"]]

    return issue


def deliver(project, week, rows):
    rows.to_parquet(project.path / f"results/{week}.parquet")
    project.run(f"2026-W{week:02d}")


def ended_checks(project, last):
    return table(project, "checks", last).query("name == 'test_ended'")


def test_a_late_order_adds_no_week_and_starts_no_other_list(issued):
    project, arms = issued()
    deliver(project, 3, results(arms, 3))
    newer = output(project, "assignments", 3).query("treated").unit_id
    buyer = arms[arms.treated & arms.customer.isin(newer)][:1]
    deliver(project, 4, results(buyer, 4))
    columns = ["estimate", "se", "status"]
    pd.testing.assert_frame_equal(effects(project, 4)[columns], effects(project, 3)[columns])
    (check,) = ended_checks(project, 4).itertuples()
    assert not check.passed
    assert "[plan] test_weeks" in check.detail and "window_days" in check.detail
    assert output(project, "test_spans", 4) is None


def test_late_purchases_are_flagged_until_the_window_holds_them(issued):
    project, arms = issued()
    for week, lag in enumerate(LAGS, start=3):
        deliver(project, week, results(arms, week, lag * EFFECT))
    assert effects(project, 6).status[["adjusted", "fused"]].tolist() == ["still_growing"] * 2
    assert ended_checks(project, 6).passed.tolist() == [False] * 3

    (project.path / "liftloop.toml").write_text(CONFIG + "window_days = 28" + ISSUING)
    project = Project(project.path, prefect=False)
    project.run("2026-W06")
    assert set(effects(project, 5).status) == {"still_growing"}
    assert_true(project, 6)
    assert ended_checks(project, 6).passed.tolist() == [True] * 3


@pytest.mark.parametrize(
    ("keys", "status"),
    [("window_days = 14", "still_growing"), ('weeks = "length"', "ok")],
)
def test_arms_that_are_kept_are_flagged_unless_the_rows_say_so(issued, keys, status):
    project, arms = issued(keys)
    for week in (3, 4):
        deliver(project, week, results(arms, week, length=1.0))
    assert set(effects(project, 4).status) == {status}
    if status == "ok":
        assert assert_true(project, 4).rounds == 3
    else:  # a campaign is not tested again inside its window
        assert table(project, "plans", 4).round_id.tolist() == ["2026-W02", "2026-W04"]


def test_buyers_alone_are_counted_over_the_weeks_of_all(issued):
    project, arms = issued("weeks = 4", plan="test_weeks = 4")
    rows = results(arms, 3)
    bought = np.random.default_rng(2).random(1000) < np.where(arms.treated, 0.6, 0.2)
    deliver(project, 3, rows.assign(spend=20.0)[bought])
    found = effects(project, 3).loc["difference"]
    assert abs(found.estimate - 0.4 * 20 / 4) < 3 * found.se < 0.5
    deliver(project, 4, results(arms[~bought][:1], 4))
    assert effects(project, 4).estimate["difference"] == pytest.approx(found.estimate, abs=0.01)


def test_a_test_that_starts_late_runs_from_its_first_results(issued):
    project, arms = issued(plan="test_weeks = 3")
    for week in (5, 6, 7, 8):
        deliver(project, week, results(arms, week))
    assert table(project, "plans", 7).query("issued").round_id.tolist() == ["2026-W02", "2026-W07"]
    assert set(output(project, "binding_arms", 6).unit_id) == set(arms.customer)
    assert output(project, "binding_arms", 7) is None
    assert ended_checks(project, 8).round_id.tolist() == ["2026-W08"]
    assert_true(project, 7)


def test_models_of_single_rows_are_per_week_and_say_when_they_miss_follow_up(
    make_project, monkeypatch
):
    run_only(monkeypatch, (*READING_STAGES, "latent", "targeting"))
    rng = np.random.default_rng(3)
    rows = results(units(6000), length=4.0, age=rng.random(6000))
    rows["spend"] = (rng.random(6000) < 0.2 + 0.2 * rows.treated) * rng.lognormal(3, 0.5, 6000)
    follow_up = results(units(6000), 3, effect=0.0, length=0.0, age=rows.age)
    keys = 'weeks = "length"\ncovariates = ["age"]\n[targeting]\ndraws = 10'
    project = make_project(CONFIG + keys, {"results/all.parquet": pd.concat([rows, follow_up])})
    project.run("2026-W03")
    weekly = effects(project, 2).estimate
    everyone = output(project, "targeting_rules", 2).set_index("rule").loc["treat_all"]
    assert everyone.gain == pytest.approx(weekly["difference"], rel=0.1)
    assert "without_follow_up" in set(output(project, "targeting_rules", 3).status)
    assert effects(project, 3).estimate["latent"] == weekly["latent"]
