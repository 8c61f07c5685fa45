"""Where lower is better, everything mirrors the same data with its sign turned."""

import json

import numpy as np
import pandas as pd
import pytest

from liftloop.methods.decisions import Prospects, decide
from liftloop.methods.fusion import Evidence, check_trust, fuse
from liftloop.methods.targeting import Policy, fit_targeting
from tests.fusion import projects
from tests.fusion.plain import campaigns


def test_decisions_and_the_trust_check_mirror():
    frame = campaigns(24, tested=22).assign(spend=1000, exposed=2000)
    mirrored = frame.assign(observational=-frame["observational"], experiment=-frame["experiment"])
    up, down = (fuse(Evidence.from_frame(each)) for each in (frame, mirrored))
    expected = decide(Prospects.from_frame(up, frame))
    found = decide(Prospects.from_frame(down, mirrored, better="lower"))
    pd.testing.assert_frame_equal(found.campaigns, expected.campaigns, rtol=1e-6)
    assert check_trust(down, better="lower").top_claim == pytest.approx(-check_trust(up).top_claim)


@pytest.mark.parametrize("rule", [None, "uplift", "pseudo_strata", "direct_linear"])
def test_a_rule_treats_those_whom_the_campaign_keeps_from_churning(rule):
    rng = np.random.default_rng(0)
    people = pd.DataFrame({"risk": rng.uniform(-1, 1, 6000)})
    treated = rng.random(6000) < 0.5
    churned = rng.random(6000) < 0.5 - 0.4 * treated * people["risk"]
    fit = fit_targeting(people, churned.astype(float), treated, rule=rule, better="lower", folds=3)
    policy = Policy.from_dict(json.loads(json.dumps(fit.policy.to_dict())))
    scored = policy.score(pd.DataFrame({"risk": [-0.7, 0.7]}))
    assert list(scored["treat"]) == [False, True]
    assert list(scored["expected_gain"]) == pytest.approx([-0.28, 0.28], abs=0.07)
    recommended = fit.rules.set_index("rule").loc["recommended"]
    assert recommended["gain"] == pytest.approx(0.1, abs=0.03)
    assert recommended["value"] == pytest.approx(-0.4, abs=0.03)


def test_a_round_follows_the_direction_and_can_be_replayed_by_profit(make_project, cli):
    effects = {"harms": 3.0, "helps": -4.0, "idle": 0.0, "small": -0.2}
    tests = projects.trial(effects, baseline=9.5)
    files = {
        "campaigns.csv": pd.DataFrame({"campaign_id": list(effects), "spend": 600}),
        "logs.csv": projects.logs(effects),
        "tests.csv": tests,
        "audience.csv": pd.DataFrame({"id": range(50)}),
    }
    config = f"""{projects.START}
        better = "lower"
        {projects.OBSERVATIONS}{projects.EXPERIMENTS}
        reach = 1.0
        [campaigns]
        path = "campaigns.csv"
        campaign = "campaign_id"
        spend = "spend"
        [audience]
        path = "audience.csv"
        unit = "id"
        [readout]
        latent = false
        [plan]
        tests = 0
        [targeting]
        campaigns = ["harms", "helps"]
        draws = 10
        [decisions]
    """
    project = make_project(config, files)
    project.run("2026-W01")
    actions = project.sql("FROM decisions").set_index("campaign_id")["action"]
    assert (actions["harms"], actions["helps"]) == ("cut", "scale")
    shown = project.sql("FROM targeting").groupby("campaign_id")["treat"].mean()
    assert shown.to_dict() == {"harms": 0, "helps": 1}

    chart = project.path / "compare.html"
    options = ["--seeds", 1, "--first-tests", 4, "--rounds", 1, "--format", "json", "-o", chart]
    [row, *_] = cli("compare", "--score", "profit", "--project", project.path, *options).json()
    earned = project.sql("SELECT sum(greatest(expected_profit, 0)) FROM decisions").iloc[0, 0]
    assert row["profit"] / row["share_of_oracle"] == pytest.approx(14 * earned, rel=0.02)
