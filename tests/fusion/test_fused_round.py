import numpy as np
import pandas as pd
import pytest

from liftloop.methods.fusion import Evidence, check_trust, fuse
from liftloop.methods.fusion.returns import BaselineOutcome, relative_lift
from tests.fusion.plain import campaigns
from tests.fusion.projects import ESTIMATES, EXPERIMENTS, OBSERVATIONS, START, effects, logs, trial

LISTED = '[campaigns]\npath = "campaigns.csv"\ncampaign = "campaign_id"\n'


def returns(project, measure):
    query = (
        f"SELECT * FROM returns WHERE measure = '{measure}' "
        "AND round_id = (SELECT max(round_id) FROM runs)"
    )
    return project.sql(query).set_index("campaign_id").sort_index()


def test_the_round_publishes_the_librarys_effects_and_trust_check(make_project):
    frame = campaigns(tested=12)
    project = make_project(START + ESTIMATES, {"estimates.csv": frame})
    project.run("2026-W01")
    expected = fuse(Evidence.from_frame(frame))
    np.testing.assert_allclose(
        effects(project, "fused")[["estimate", "se"]].T, [expected.estimate, expected.se], 1e-6
    )
    assert project.sql("SELECT fused_error FROM fusion").iloc[0, 0] == pytest.approx(
        check_trust(expected).fused_error
    )
    assert len(project.sql("SELECT * FROM trust")) == 12
    assert project.sql("SELECT passed FROM checks WHERE name = 'fusion_helps'").iloc[0, 0]


def test_with_experiments_alone_fused_is_the_experiment(make_project):
    listed = pd.DataFrame({"campaign_id": ["a", "b", "new"], "spend": [100.0, 0.0, 5.0]})
    files = {"tests.csv": trial({"a": 2.0, "b": 0.0}), "campaigns.csv": listed}
    project = make_project(f'{START}{EXPERIMENTS}{LISTED}spend = "spend"\n[plan]\ntests = 1', files)
    project.run("2026-W01")
    fused, columns = effects(project, "fused"), ["estimate", "se", "ci_low", "ci_high"]
    np.testing.assert_allclose(
        fused.loc[["a", "b"], columns], effects(project, "adjusted")[columns], rtol=1e-6
    )
    assert fused.loc["new", "status"] == "no_evidence"
    assert project.sql("SELECT campaign_id, units FROM plans").to_numpy().tolist() == [["new", 400]]
    assert returns(project, "lift_percent").loc["a", "estimate"] == pytest.approx(20, abs=3)
    assert returns(project, "incremental_total").loc["a", "ci_low"] == pytest.approx(
        200 * fused.loc["a", "ci_low"]
    )
    assert returns(project, "return_on_ad_spend")["estimate"].to_dict() == pytest.approx(
        {"a": 2 * fused["estimate"]["a"]}
    )


def test_troubled_inputs_carry_their_reason_and_harm_no_other(make_project):
    truth = dict.fromkeys("abcdef", 1.0)
    seen, tests = logs(truth), trial(dict.fromkeys("abc", 1.0), baseline=12.0)
    seen["ad_everyone"], seen["ad_targeted"] = 1, (seen["recency"] > 0).astype(int)
    lopsided = trial({"d": 50.0}).iloc[np.r_[0:60:2, 1:400:2]]
    config = f'{START}{OBSERVATIONS}{EXPERIMENTS}probability = "share"\n'
    troubled = pd.concat([tests, lopsided, trial({"e": 0.0}).assign(revenue=0.0)]).assign(share=0.5)
    clean = {
        "logs.csv": seen.drop(columns=["ad_everyone", "ad_targeted"]),
        "tests.csv": tests.assign(share=0.5),
    }
    found = {}
    for name, files in {
        "clean": clean,
        "troubled": {"logs.csv": seen, "tests.csv": troubled},
    }.items():
        project = make_project(config, files, name)
        project.run("2026-W01")
        found[name] = effects(project, "fused")
    statuses = found["troubled"]["status"]
    assert list(statuses[list("abcdef")]) == [
        "ok",
        "ok",
        "ok",
        "sample_ratio_mismatch",
        "no_variation",
        "ok",
    ]
    assert statuses["targeted"] == "poor_overlap"
    assert (
        statuses["everyone"] == effects(project, "observational").loc["everyone", "status"] != "ok"
    )
    np.testing.assert_allclose(
        found["troubled"]["estimate"][list("abcdef")], found["clean"]["estimate"], atol=0.01
    )


def test_spend_adds_up_over_the_weeks_that_reach_does(make_project):
    week = logs({"a": 2.0, "b": 1.0})
    seen = pd.concat(
        [
            week.assign(day="2026-01-01"),
            week.assign(day="2026-01-08", customer=week["customer"] + 9000),
        ]
    )
    listed = pd.DataFrame({"campaign_id": ["a", "b"], "spend": 300.0})
    project = make_project(
        f'{START}{OBSERVATIONS}date = "day"\nwait = false\n{LISTED}spend = "spend"',
        {"logs.csv": seen, "campaigns.csv": listed},
    )
    project.run("2026-W03")
    total = returns(project, "incremental_total").loc["a", "estimate"]  # of the exposed alone
    on_all = effects(project, "fused").loc["a", "estimate"]
    assert total == pytest.approx(on_all * seen["ad_a"].sum(), rel=0.002)
    assert returns(project, "return_on_ad_spend").loc["a", ["estimate", "status"]].tolist() == [
        pytest.approx(total / 600),
        "uncorrected",
    ]


def test_a_half_life_makes_an_old_test_count_less(make_project):
    frame = campaigns(count=10, tested=10).assign(day="2026-01-01", experiment_se=0.02)
    later = frame.assign(day="2026-01-22", experiment=np.nan, experiment_se=np.nan)
    se = []
    for name, evidence in {"for_ever": "", "drifting": "[evidence]\nhalf_life = 1"}.items():
        config = f'{START}{ESTIMATES}date = "day"\ncumulative = true\n{evidence}'
        project = make_project(config, {"estimates.csv": pd.concat([frame, later])}, name)
        project.run("2026-W04")
        se.append(effects(project, "fused")["se"].mean())
    assert se[1] / se[0] == pytest.approx(8**0.5, rel=0.1)


def test_lift_intervals_cover_and_refuse_a_baseline_near_zero():
    rng = np.random.default_rng(0)
    treated, control = pd.Series(rng.normal(3, 0.2, 4000)), pd.Series(rng.normal(2, 0.3, 4000))
    control[0], effect, reach = 0.1, treated - control, 1.96 * np.hypot(0.2, 0.3)
    rows = pd.DataFrame(
        {"estimate": effect, "ci_low": effect - reach, "ci_high": effect + reach, "status": "ok"}
    )
    baseline = BaselineOutcome(
        mean=control,
        variance=pd.Series(0.09, control.index),
        covariance=pd.Series(-0.09, control.index),
    )
    lift = relative_lift(rows, baseline)
    assert ((lift["ci_low"] < 50) & (lift["ci_high"] > 50)).mean() == pytest.approx(0.95, abs=0.01)
    assert lift["status"][0] == "baseline_near_zero"
    assert np.isnan(lift["estimate"][0])


def test_facebook_studies_with_each_experiment_hidden(public_data):
    from benchmarks.fusion_facebook import held_out

    errors = held_out(public_data("gordon2016_facebook_obs_vs_rct.csv")).mean()
    assert errors["observational_error"] == pytest.approx(0.474, abs=0.001)
    assert errors["fused_error"] <= 0.39
