import shutil
from dataclasses import replace

import pandas as pd
import pytest

from liftloop import ConfigError, DataError, Project, WaitingError
from liftloop.flows import sequence
from tests.pipeline import shop
from tests.pipeline.shop import WEEKS, actions

DIFFERENCE = (
    "SELECT estimate FROM {} "
    "WHERE method = 'difference' AND campaign_id = 'b' AND round_id = '2025-W03'"
)


def stored(project):
    return {path: path.stat().st_size for path in project.path.rglob("*") if path.is_file()}


def test_a_backfill_gives_the_tables_of_running_week_by_week(make_project):
    weekly = make_project(shop.CONFIG, shop.files(WEEKS[:1]), name="weekly")
    for count, week in enumerate(WEEKS, 1):
        shop.deliver(
            weekly, shop.files(WEEKS[:count])
        )  # later data does not exist yet, and tests.csv grows
        assert actions(weekly.run(week)) == ["unchanged"] * (count - 1) + ["computed"]
    filled = make_project(shop.CONFIG, shop.files(), name="filled")
    filled.backfill(WEEKS[0], WEEKS[-1])
    one, other = shop.tables(weekly), shop.tables(filled)
    assert one["plans"].pop("issued").all()
    assert not other["plans"].pop("issued").any()
    for name in one.keys() - {"row_counts"}:
        pd.testing.assert_frame_equal(one[name], other[name], obj=name)
    assert actions(filled.backfill(WEEKS[0], WEEKS[-1])) == ["unchanged"] * 3


def test_a_correction_restates_its_round_and_later_ones_but_not_what_was_issued(finished):
    before, estimate = shop.tables(finished), finished.sql(DIFFERENCE.format("effects")).estimate[0]
    assert len(before["assignments"]) == 200
    shop.correct(finished, "2025-W02")
    outcomes = finished.backfill("2025-W02", "2025-W02")
    assert actions(outcomes) == ["unchanged", "restated", "restated"]
    assert outcomes[1].reasons == ("rows of [experiments] changed",)
    assert not {"validate", "nuisance", "observational"} & set(outcomes[2].stages)
    assert finished.sql(DIFFERENCE.format("effects")).estimate[0] == pytest.approx(estimate + 5 / 3)
    assert (
        finished.sql(DIFFERENCE.format("history.effects") + " AND run_id = '2025-W03.1'").estimate[
            0
        ]
        == estimate
    )
    shop.configure(finished, "tests = 2", "tests = 1")
    finished.run("2025-W03")
    after = shop.tables(finished)
    pd.testing.assert_frame_equal(after["assignments"], before["assignments"])
    pd.testing.assert_frame_equal(
        *(each["plans"].query("issued").reset_index(drop=True) for each in (after, before))
    )
    assert finished.replay()["ok"]


def test_a_dry_run_says_why_and_stores_nothing(finished):
    shop.correct(finished, "2025-W02")
    before = stored(finished)
    preview = finished.backfill(last="2025-W04", dry_run=True)
    assert actions(preview) == ["unchanged", "restated", "restated", "waiting"]
    assert preview[2].reasons == ("an earlier round was restated",)
    assert stored(finished) == before
    for foreseen, done in zip(preview, finished.backfill(last="2025-W03"), strict=False):
        assert set(done.stages) <= set(foreseen.stages)


def test_only_stages_that_read_a_changed_setting_or_method_are_recomputed(finished, monkeypatch):
    shop.configure(finished, "tests = 2", "tests = 1")
    first = finished.backfill(last="2025-W03")[0]
    assert first.reasons == ("config [plan] changed",)
    assert "select" in first.stages
    assert not {"validate", "nuisance", "estimate"} & set(first.stages)
    newer = [
        replace(stage, version=99) if stage.name == "estimate" else stage
        for stage in sequence.STAGES
    ]
    monkeypatch.setattr(sequence, "STAGES", newer)
    first = finished.backfill(last="2025-W03")[0]
    assert first.reasons == ("the method of estimate changed",)
    assert "fuse" not in first.stages  # its inputs came out the same


def test_running_a_backfilled_round_issues_it_once(make_project):
    project = make_project(shop.CONFIG + shop.AUDIENCE, shop.files(WEEKS[:1]))
    project.backfill(last="2025-W01")
    assert project.sql("FROM assignments").empty
    assert [outcome.reasons for outcome in project.run("2025-W01")] == [("issued",)]
    assert project.sql("FROM plans")["issued"].tolist() == [True, True]
    assert (
        actions(project.run("2025-W01"))
        == actions(project.backfill(last="2025-W01"))
        == ["unchanged"]
    )


def test_a_backfill_resumes_after_bad_data(make_project):
    broken = shop.logs("2025-W02").assign(revenue="inf")
    project = make_project(shop.CONFIG, shop.files(WEEKS[:2]) | {"logs/2025-W02.csv": broken})
    with pytest.raises(DataError):
        project.backfill(last="2025-W02")
    assert project.sql("FROM runs")["round_id"].tolist() == ["2025-W01"]
    shop.deliver(project, shop.files(WEEKS[:2]))
    assert actions(project.backfill(last="2025-W02")) == ["unchanged", "computed"]


def test_absent_logs_wait_and_an_absent_test_week_does_not(finished):
    with pytest.raises(WaitingError, match=r"2025-W04 is waiting for data: \[observations\]"):
        finished.run("2025-W04")
    shop.deliver(finished, {"logs/2025-W04.csv": shop.logs("2025-W04")})
    finished.run("2025-W04")
    assert finished.sql("FROM checks WHERE name = 'data_arrived'")["round_id"].tolist() == [
        "2025-W04"
    ]


def test_absent_impressions_are_never_read_as_nobody_exposed(make_project):
    long = (
        'exposures = { path = "seen.csv", unit = "customer", campaign = "campaign", date = "day" }'
    )
    seen = shop.logs("2025-W02").query("ad_a == 1").assign(campaign="a")
    project = make_project(
        shop.CONFIG.replace('exposures = "ad_*"', long), shop.files() | {"seen.csv": seen}
    )
    with pytest.raises(WaitingError, match=r"2025-W01 is waiting for data: \[exposures\]"):
        project.run("2025-W02")


def test_logs_that_retention_removed_keep_their_stored_copy(finished, caplog):
    (finished.path / "logs/2025-W01.csv").unlink()
    assert actions(finished.backfill(last="2025-W03")) == ["unchanged"] * 3
    assert "stored copies stand" in caplog.text
    assert actions(finished.backfill(last="2025-W03", forget_missing=True)) == ["restated"] * 3
    assert finished.sql(
        "FROM effects WHERE round_id = '2025-W01' AND method = 'observational'"
    ).empty
    assert actions(finished.backfill(last="2025-W03")) == ["unchanged"] * 3


def test_a_week_that_vanishes_from_a_file_needs_a_decision(finished):
    shop.deliver(finished, {"tests.csv": shop.files(WEEKS[1:])["tests.csv"]})
    with pytest.raises(DataError, match="held 200 rows of 2025-W01 and now holds none"):
        finished.backfill(last="2025-W03")
    shop.configure(finished, 'path = "tests.csv"', 'path = "tests.csv"\nrolling = true')
    assert actions(finished.backfill(last="2025-W03")) == ["unchanged"] * 3


def test_a_moved_project_verifies_queries_and_runs(finished, tmp_path):
    moved = Project(shutil.move(finished.path, tmp_path / "elsewhere"), prefect=False)
    assert moved.verify()["warehouse"] == "matches"
    assert len(moved.sql("FROM assignments")) == 200
    shop.deliver(moved, shop.files([*WEEKS, "2025-W04"]))
    assert actions(moved.run("2025-W04")) == ["unchanged"] * 3 + ["computed"]
    assert not [path for path in stored(moved) if str(tmp_path).encode() in path.read_bytes()]


@pytest.mark.parametrize(
    ("first", "last"), [("2024-W52", "2025-W02"), ("2025-W03", "2025-W02"), ("2025-3", None)]
)
def test_an_impossible_range_is_refused(finished, first, last):
    with pytest.raises(ConfigError):
        finished.backfill(first, last)
