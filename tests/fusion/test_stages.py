import numpy as np
import pandas as pd
import pytest

from liftloop.methods.fusion import Evidence, shrink
from tests.fusion.plain import ATTRIBUTES, campaigns
from tests.fusion.projects import (
    CAMPAIGNS,
    ESTIMATES,
    EXPERIMENTS,
    OBSERVATIONS,
    START,
    effects,
    logs,
    trial,
)

DATED = pd.DataFrame(
    {
        "campaign_id": ["a", "a", "b"],
        "day": ["2026-01-01", "2026-01-08", "2026-01-01"],
        "observational": [1.0, 4.0, 2.0],
        "observational_se": [1.0, 2.0, 1.0],
        "experiment": [0.5, None, None],
        "experiment_se": [0.5, None, None],
    }
)


def test_estimates_alone_give_the_librarys_numbers_and_a_plan(make_project):
    frame = campaigns()
    project = make_project(
        START + CAMPAIGNS + ESTIMATES, {"estimates.csv": frame, "campaigns.csv": frame}
    )
    project.run("2026-W01")
    expected = shrink(Evidence.from_frame(frame, attributes=ATTRIBUTES, weight="weight"))
    np.testing.assert_allclose(effects(project, "shrinkage")["estimate"], expected.estimate)
    np.testing.assert_allclose(
        effects(project, "difference")["se"], frame["experiment_se"].dropna()
    )
    stored = project.sql("SELECT shrinkage_lambda, shrinkage_risk FROM fusion").iloc[0]
    assert list(stored) == pytest.approx([expected.factor, max(expected.risk, expected.variance)])
    plan = project.sql("SELECT * FROM plans ORDER BY rank")
    assert list(plan["rank"]) == [1, 2, 3, 4, 5]
    assert plan["issued"].all()


@pytest.mark.parametrize(
    ("settings", "estimate", "variance", "campaigns_left"),
    [
        ("", 1.6, 0.8, 2),
        ("cumulative = true", 4.0, 4.0, 2),
        ("[evidence]\nwindow = 1", 4.0, 4.0, 1),
        ("[evidence]\nhalf_life = 1", 2.0, 0.5 / 0.75**2, 2),
    ],
)
def test_rounds_are_pooled_replaced_or_aged(
    make_project, settings, estimate, variance, campaigns_left
):
    project = make_project(f'{START}{ESTIMATES}date = "day"\n{settings}', {"estimates.csv": DATED})
    project.run("2026-W02")
    found = effects(project, "observational")
    assert found.loc["a", ["estimate", "se"]].tolist() == pytest.approx([estimate, variance**0.5])
    assert len(found) == campaigns_left
    assert len(effects(project, "difference")) == campaigns_left - 1


def test_lifts_are_pooled_in_logs_and_reported_in_percent(make_project):
    lifts = DATED.assign(observational=[0.0, 300.0, 50.0], observational_se=[10.0, 40.0, 15.0])
    project = make_project(
        f'{START}{ESTIMATES}date = "day"\nscale = "lift_percent"', {"estimates.csv": lifts}
    )
    project.run("2026-W02")
    found = effects(project, "observational").loc["a"]
    assert found["estimate"] == pytest.approx(100)
    assert found["ci_high"] == pytest.approx(200 * np.exp(1.96 * 0.1 / 2**0.5) - 100, rel=1e-4)


def test_a_study_given_twice_counts_once(make_project):
    frame = campaigns(count=12, tested=3)
    project = make_project(
        START + EXPERIMENTS + ESTIMATES,
        {"estimates.csv": frame, "tests.csv": trial({"c00": 9, "c11": 1})},
    )
    project.run("2026-W01")
    found = effects(project, "difference")
    assert list(found.index) == ["c00", "c01", "c02", "c11"]
    assert found.loc["c00", "estimate"] == pytest.approx(9, abs=0.5)
    assert list(
        project.sql("SELECT campaign_id FROM checks WHERE name = 'estimates_used'")["campaign_id"]
    ) == ["c00"]
    assert project.sql("SELECT tests FROM fusion")["tests"][0] == 4


@pytest.mark.parametrize("strategy", ["thompson", "random"])
@pytest.mark.parametrize("source", [EXPERIMENTS, OBSERVATIONS])
def test_one_unit_level_source_gives_a_plan(make_project, source, strategy):
    files = {
        "tests.csv": trial({"a": 1.0, "b": 0.0, "c": 2.0}),
        "logs.csv": logs({"a": 1.0, "b": 0.0, "c": 2.0}),
    }
    project = make_project(f'{START}{source}[plan]\ntests = 2\nstrategy = "{strategy}"', files)
    project.run("2026-W01")
    assert project.sql("SELECT * FROM plans")["campaign_id"].nunique() == 2
    assert set(effects(project, "shrinkage")["status"]) == (
        {"uncorrected"} if source is OBSERVATIONS else set()
    )


def test_a_backfill_picks_what_weekly_runs_do(make_project):
    files = {"estimates.csv": campaigns(), "campaigns.csv": campaigns()}
    weekly, filled = (
        make_project(START + CAMPAIGNS + ESTIMATES, files, name) for name in ("weekly", "filled")
    )
    for week in (1, 2, 3):
        weekly.run(f"2026-W0{week}")
    filled.backfill("2026-W01", "2026-W03")
    query = "SELECT * EXCLUDE (issued) FROM plans ORDER BY round_id, rank"
    pd.testing.assert_frame_equal(
        *(p.sql(query).drop(columns="run_id", errors="ignore") for p in (weekly, filled))
    )
    assert not filled.sql("SELECT issued FROM plans")["issued"].any()
