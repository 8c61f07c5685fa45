import json

import numpy as np
import pandas as pd
import pytest

from benchmarks.targeting_designs import buyers
from liftloop.errors import ConfigError
from liftloop.methods.targeting import Policy
from liftloop.tasks.segments import refit
from tests.conftest import ROOT

CONFIG = """
[project]
start = "2026-W01"

[experiments]
path = "tests/{round}.csv"
unit = "id"
campaign = "campaign"
arm = "arm"
control = "holdout"
outcome = "spend"
response = "bought"
covariates = ["a", "c"]

[audience]
path = "audience.parquet"
unit = "id"

[heterogeneity]
repeats = 1

[targeting]
separable = ["a"]
draws = 10
"""
NO_TESTS = "\n[plan]\ntests = 0"  # a test would decide for the units in it
ONE_FILE = CONFIG.replace("{round}", "2026-W01")  # so that later rounds wait for no results
AUDIENCE = buyers(3000, 99)


def week(campaign, rows, seed, **columns):
    sample = buyers(rows, seed)
    ids, arm = [f"{seed}-{row}" for row in range(rows)], np.where(sample.treated, "ad", "holdout")
    known = {
        "id": ids,
        "campaign": campaign,
        "arm": arm,
        "spend": sample.outcome,
        "bought": sample.purchase * 1,
    }
    return sample.covariates.assign(**{**known, **columns})


def files(*weeks, **audience):
    people = AUDIENCE.covariates.assign(id=np.arange(3000), **audience)
    return {
        "audience.parquet": people,
        **{f"tests/2026-W0{n + 1}.csv": rows for n, rows in enumerate(weeks)},
    }


def test_rounds_pool_refit_and_score(make_project, monkeypatch):
    troubled = [
        week("tiny", 40, 3),
        week("one_arm", 300, 4, arm="ad"),
        week("unsold", 400, 5, spend=0.0, bought=0),
    ]
    first, second = (
        pd.concat([week("old", 3000, 1), week("live", 3000, 2), *troubled]),
        week("live", 3000, 6),
    )
    project = make_project(CONFIG + 'sweep = [1, "monotone"]' + NO_TESTS, files(first, second))
    refitted, original = [], refit._refit_campaign
    monkeypatch.setattr(
        refit, "_refit_campaign", lambda *a: refitted.append((a[0].round_id, a[2])) or original(*a)
    )
    project.run("2026-W02")
    assert {name for round_id, name in refitted if round_id == "2026-W02"} == {"live"}

    latest = "WHERE round_id = '2026-W02'"
    told = project.sql(f"FROM targeting_rules {latest} AND rule = 'recommended'").set_index(
        "campaign_id"
    )
    assert told.status.to_dict() == {
        "live": "ok",
        "old": "ok",
        "one_arm": "empty_arm",
        "tiny": "small_test",
        "unsold": "few_buyers",
    }
    assert told.units[["live", "old"]].tolist() == [6000, 3000]
    assert (
        project.sql(f"FROM heterogeneity {latest} AND term = 'slope' AND status = 'ok'")
        .estimate.gt(0)
        .sum()
        == 2
    )
    assert (
        len(
            project.sql(
                f"FROM buyer_strata_sweep {latest} AND campaign_id = 'old' AND quantity = 'share'"
            )
        )
        == 8
    )

    scored = project.sql("FROM targeting ORDER BY campaign_id, unit_id::INT")
    assert set(scored.round_id) == {"2026-W02"}
    assert scored.groupby("campaign_id").size().to_dict() == {
        "live": 3000,
        "old": 3000,
        "unsold": 3000,
    }
    live = scored[scored.campaign_id == "live"]
    assert live.treat.to_numpy() @ AUDIENCE.effect > 0.97 * np.maximum(AUDIENCE.effect, 0).sum()
    stored = project.sql(f"FROM targeting_models {latest} AND campaign_id = 'live'").model[0]
    again = Policy.from_dict(json.loads(stored)).score(AUDIENCE.covariates)
    assert again.expected_gain.to_numpy() == pytest.approx(live.expected_gain.to_numpy())
    assert set(project.sql("FROM checks WHERE name = 'audience_scored'").campaign_id) == {
        "tiny",
        "one_arm",
    }


def test_a_budget_holds_across_parts(make_project, monkeypatch):
    monkeypatch.setattr("liftloop.tasks.validation.shuffle.PARTITION_ROWS", 500)
    cost = np.random.default_rng(1).uniform(0.5, 2, 3000)
    config = (
        CONFIG.replace('"audience.parquet"', '"audience.parquet"\ncost = "price"')
        + "contact_cost = 1\nbudget = 200"
        + NO_TESTS
    )
    project = make_project(config, files(week("live", 4000, 1), price=cost))
    project.run("2026-W01")
    scored = project.sql("FROM targeting ORDER BY unit_id::INT")
    assert 198 < cost[scored.treat].sum() <= 200
    assert (scored.expected_gain / cost)[scored.treat].min() > (scored.expected_gain / cost)[
        ~scored.treat
    ].max()


def test_units_in_the_next_test_are_marked_and_ended_campaigns_are_not_scored(make_project):
    config = (
        CONFIG
        + """
[campaigns]
path = "campaigns.csv"
campaign = "id"
end = "end"

[plan]
tests = 1
units_per_test = 500
"""
    )
    campaigns = pd.DataFrame({"id": ["live", "over"], "end": ["", "2026-01-04"]})
    tests = pd.concat([week("live", 500, 1), week("over", 500, 2)])
    project = make_project(config, {**files(tests), "campaigns.csv": campaigns})
    project.run("2026-W01")
    scored, assigned = (
        project.sql("FROM targeting"),
        project.sql("FROM assignments WHERE campaign_id = 'live'"),
    )
    assert set(scored.campaign_id) == {"live"}
    assert len(assigned) == 500
    assert set(scored.unit_id[scored.in_test]) == set(assigned.unit_id)


def test_shares_that_change_between_rounds_do_not_pose_as_an_effect(make_project):
    rng = np.random.default_rng(1)
    weeks = [
        week(
            "idle",
            3000,
            seed,
            arm=np.where(rng.random(3000) < share, "ad", "holdout"),
            spend=rng.gamma(4, level, 3000),
        )
        for seed, share, level in ((1, 0.2, 1), (2, 0.8, 2))
    ]
    project = make_project(CONFIG, files(*weeks))
    project.run("2026-W02")
    told = project.sql(
        "FROM targeting_rules WHERE round_id = '2026-W02' AND rule = 'treat_all'"
    ).iloc[0]
    groups = project.sql("FROM heterogeneity WHERE round_id = '2026-W02' AND term LIKE 'group%'")
    assert abs(told.gain) < 3 * told.se < 0.5
    assert (groups.estimate.abs() < 3 * groups.se).all()


def test_the_sample_is_bounded_and_follows_the_window(make_project):
    weeks = [
        pd.concat([week("old", 500, 1), week("live", 900, 2)]),
        week("live", 700, 3),
        week("new", 500, 4),
    ]
    project = make_project(CONFIG + "max_rows = 1000\n[evidence]\nwindow = 2", files(*weeks))
    project.run("2026-W03")
    units = (
        project.sql("FROM targeting_rules WHERE rule = 'recommended'")
        .set_index(["round_id", "campaign_id"])
        .units
    )
    assert units["2026-W02"].to_dict() == {"live": 1000, "old": 500}
    assert units["2026-W03"].to_dict() == {
        "live": pytest.approx(700 * 1000 / 1600, abs=40),
        "new": 500,
    }


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("budget = 10", "needs a cost"),
        ("log_odds_ratio = 'high'", "monotone"),
        ("max_share = 2", "max_share"),
    ],
)
def test_settings_that_cannot_work_are_refused(make_project, keys, message):
    with pytest.raises(ConfigError, match=message):
        make_project(CONFIG + keys, files(week("live", 200, 1))).run("2026-W01")


def test_job_corps_example_holds_the_published_slope(make_project, public_data):
    config = (ROOT / "examples" / "job_corps" / "liftloop.toml").read_text()
    project = make_project(
        config, {"data/job_corps.csv": public_data("job_corps.csv").read_bytes()}
    )
    project.run("2026-W50")
    terms = project.sql("FROM heterogeneity").set_index("term")
    assert set(terms.status) == {"ok"}
    assert terms.ci_low["slope"] < 72.7 < terms.ci_high["slope"]


def treated_holdouts(project, round_id):
    """The holdouts of any test so far that a round's `targeting` would treat or fails to mark."""
    return project.sql(f"""
        FROM targeting JOIN assignments USING (campaign_id, unit_id)
        WHERE targeting.round_id = '{round_id}' AND (treat != treated OR NOT in_test)
    """)


def test_targeting_keeps_every_week_of_a_running_test_in_its_arms(make_project):
    plan = "[plan]\ntests = 1\nunits_per_test = 1000\ntest_weeks = 3"
    project = make_project(f"{ONE_FILE}max_share = 0.3\n{plan}", files(week("live", 2000, 1)))
    for round_id in ("2026-W01", "2026-W02", "2026-W03"):
        project.run(round_id)
        scored = project.sql(f"FROM targeting WHERE round_id = '{round_id}'")
        assert treated_holdouts(project, round_id).empty
        assert scored.in_test.sum() == 1000
        assert scored.treat.sum() == 900


def test_targeting_is_issued_again_when_an_empty_plan_is_corrected(make_project):
    plan = "[plan]\nunits_per_test = 1000\ntests = "
    project = make_project(f"{ONE_FILE}{plan}0", files(week("live", 2000, 1)))
    project.run("2026-W01")
    (project.path / "liftloop.toml").write_text(f"{ONE_FILE}{plan}1")
    type(project)(project.path).run("2026-W01")
    assert len(project.sql("FROM assignments")) == 1000
    assert treated_holdouts(project, "2026-W01").empty


def test_a_holdout_that_was_drawn_elsewhere_gets_a_warning(make_project):
    project = make_project(ONE_FILE + "[design]\nassign = false", files(week("live", 2000, 1)))
    project.run("2026-W01")
    checks = project.sql("FROM checks WHERE name = 'targeting_clear_of_tests'")
    assert checks.passed.tolist() == [False]


def test_a_running_test_keeps_its_length_when_the_config_changes(make_project):
    plan = "[plan]\ntests = 1\nunits_per_test = 1000\ntest_weeks = "
    project = make_project(f"{ONE_FILE}{plan}2", files(week("live", 2000, 1)))
    project.run("2026-W01")
    (project.path / "liftloop.toml").write_text(f"{ONE_FILE}{plan}1")
    type(project)(project.path).run("2026-W02")
    assert project.sql("FROM plans")["weeks"].tolist() == [2]
    assert treated_holdouts(project, "2026-W02").empty


def test_an_earlier_round_issues_no_test_under_a_later_ones_targeting(make_project):
    plan = "[plan]\ntests = 1\nunits_per_test = 1000\ntest_weeks = 2"
    project = make_project(ONE_FILE + plan, files(week("live", 2000, 1)))
    project.run("2026-W02")
    project.run("2026-W01")
    assert set(project.sql("FROM assignments")["round_id"]) == {"2026-W02"}


def test_a_test_that_passes_the_limits_and_an_export_of_old_rounds_are_pointed_out(
    make_project, cli
):
    plan = "[plan]\ntests = 1\nunits_per_test = 1000"
    project = make_project(f"{ONE_FILE}max_share = 0.01\n{plan}", files(week("live", 2000, 1)))
    project.run("2026-W01")
    treated = project.sql("FROM assignments")["treated"].sum()
    (detail,) = project.sql("FROM checks WHERE name = 'targeting_within_limits'")["detail"]
    assert f"treats {treated - 30} units more" in detail
    project.run("2026-W02")
    assert "--round 2026-W02" in cli("export", "targeting", "--project", project.path).err
