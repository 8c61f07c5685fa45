import pandas as pd

from tests.fusion.plain import campaigns
from tests.fusion.projects import CAMPAIGNS, ESTIMATES, START


def planned(project):
    return (
        project.sql("SELECT * FROM plans ORDER BY round_id, rank")
        .groupby("round_id")["campaign_id"]
        .agg(list)
    )


def project_of(make_project, frame, columns="", plan=""):
    files = {"estimates.csv": frame, "campaigns.csv": frame}
    return make_project(f"{START}{ESTIMATES}{CAMPAIGNS}{columns}\n[plan]\n{plan}", files)


def test_eligibility_dates_lists_and_budget(make_project):
    frame = campaigns(count=10, tested=3).assign(
        cost=10.0, open=True, first="2025-12-01", last="2026-06-01"
    )
    frame.loc[4, "open"], frame.loc[5, "last"], frame.loc[6, "first"] = (
        False,
        "2026-01-04",
        "2026-01-12",
    )
    frame.loc[7, "cost"], frame.loc[8, ["first", "last"]] = 1000.0, ["2026-01-11", "2026-01-11"]
    columns = 'test_cost = "cost"\neligible = "open"\nstart = "first"\nend = "last"'
    plan = (
        "budget = 100\nretest = false\n"
        'must_test = ["c09", "c07", "c04", "c9"]\nnever_test = ["c03"]'
    )
    project = project_of(make_project, frame, columns, plan)
    project.run("2026-W01")
    assert list(planned(project)) == [["c09", "c08"]]
    details = " ".join(project.sql("SELECT detail FROM checks WHERE name = 'plan_lists'")["detail"])
    assert all(
        text in details for text in ("left of the budget", "not eligible", "Did you mean 'c09'")
    )


def test_issued_tests_are_not_picked_while_they_run(make_project):
    project = project_of(
        make_project,
        campaigns(count=10, tested=3),
        plan='tests = 2\ntest_weeks = 2\nmust_test = ["c05"]',
    )
    for week in (2, 3, 4):
        project.run(f"2026-W0{week}")
    plans = planned(project)
    assert ["c05" in picks for picks in plans] == [
        True,
        True,
        False,
        True,
    ]  # the first week's plan was not issued
    assert not set(plans["2026-W02"]) & set(plans["2026-W03"])


def test_a_campaign_that_never_pays_off_is_still_tested(make_project):
    frame = campaigns(count=10, tested=3).assign(weight=[1.0] * 9 + [0.0])
    frame.loc[9, "observational_se"] = 5.0
    project = project_of(make_project, frame, plan="tests = 5\nmax_wait = 2")
    project.backfill("2026-W01", "2026-W07")
    plans = planned(project)
    assert "c09" not in plans["2026-W01"] + plans["2026-W02"]
    assert set(plans.sum()) == set(frame["campaign_id"])


def test_compare_replays_a_project(make_project, cli, tmp_path):
    project = project_of(make_project, campaigns(count=30, tested=25))
    assert "liftloop run" in cli("compare", "--project", project.path).err
    project.run("2026-W01")
    chart = tmp_path / "chart.svg"
    rows = cli(
        "compare",
        "--project",
        project.path,
        "--seeds",
        2,
        "--tests",
        5,
        "-o",
        chart,
        "--format",
        "json",
    ).json()
    assert {(row["estimator"], row["strategy"], row["tests"]) for row in rows} == {
        (estimator, strategy, 15)
        for estimator in ("shrinkage", "fused")
        for strategy in ("random", "thompson", "value")
    }
    assert "Tests spent" in chart.read_text()


def test_compare_simulates_outside_a_project(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = cli(
        "compare",
        "--seeds",
        1,
        "--rounds",
        3,
        "--strategy",
        "ucb",
        "--by-round",
        "--format",
        "json",
    ).json()
    assert sorted(set(pd.DataFrame(rows)["tests"])) == [15, 20, 25]
    assert '<script src="http' not in (tmp_path / "compare.html").read_text()
    refused = cli("compare", "--strategy", "valu")
    assert refused.code == 2
    assert "Did you mean 'value'" in refused.err


def test_an_empty_plan_does_not_restart_the_wait(make_project):
    frame = campaigns(count=10, tested=3).assign(weight=[1.0] * 9 + [0.0])
    frame.loc[9, "observational_se"] = 5.0
    others = frame["campaign_id"][:9].tolist()
    project = project_of(make_project, frame, plan="tests = 1\nmax_wait = 2")
    config = project.path / "liftloop.toml"
    usual = config.read_text()
    project.run("2026-W01")
    config.write_text(usual.replace("tests = 1", "tests = 0"))
    type(project)(project.path).run("2026-W02")
    config.write_text(usual.replace("tests = 1", f"tests = 5\nnever_test = {others[:5]}"))
    type(project)(project.path).run("2026-W03")
    last = project.sql("FROM plans WHERE round_id = '2026-W03'")
    assert "It has waited longest for a test." in last["reason"].tolist()
