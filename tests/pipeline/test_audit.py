import hashlib
import json
import shutil
import time
from dataclasses import replace

import duckdb
import numpy as np
import pandas as pd
import pytest

from liftloop import AuditError, stamps
from liftloop.flows import replay
from liftloop.warehouse.store import Store
from tests.pipeline import shop


def manifests(project):
    return sorted((project.path / "store/manifests").iterdir())


def artifact(project, output):
    return project.sql(
        f"SELECT path FROM history.artifacts WHERE output = '{output}' AND rows > 0"
    )["path"][0]


def test_an_untouched_project_verifies(finished, cli):
    result = cli("audit", "verify", "--project", finished.path, "--format", "json").json()
    assert (result["ok"], result["manifests"], result["warehouse"]) == (True, 3, "matches")


@pytest.mark.parametrize(
    "harm", [lambda path: path.unlink(), lambda path: path.write_bytes(path.read_bytes() + b" ")]
)
def test_a_harmed_artifact_is_named_and_a_forced_backfill_restores_it(finished, cli, harm):
    path = artifact(finished, "effects")
    harm(finished.path / path)
    done = cli("audit", "verify", "--project", finished.path)
    assert done.code == 4
    assert f"{path}: effects of 2025-W01.1" in done.out
    with pytest.raises(AuditError, match=path):
        finished.rebuild()
    finished.backfill(last="2025-W01", force=True)
    assert finished.verify()["ok"]


@pytest.mark.parametrize("position", [0, 1, 2])
@pytest.mark.parametrize("harm", ["remove", "edit", "edit and rename"])
def test_any_edited_or_removed_manifest_shows(finished, position, harm):
    path = manifests(finished)[position]
    edited = path.read_bytes().replace(b'"seed": 1', b'"seed": 2')
    path.unlink()
    if harm == "edit and rename":
        path = path.with_name(
            f"{path.name.rpartition('_')[0]}_{hashlib.sha256(edited).hexdigest()}.json"
        )
    if harm != "remove":
        path.write_bytes(edited)
    assert {problem["kind"] for problem in finished.verify()["problems"]} == {"manifest"}
    with pytest.raises(AuditError):
        finished.run("2025-W03")


@pytest.mark.parametrize(
    ("statement", "named"),
    [
        ("UPDATE effects SET estimate = estimate + 1e-9 WHERE campaign_id = 'c'", "main.effects"),
        ("DELETE FROM plans WHERE rank = 1", "main.plans"),
        ("CREATE OR REPLACE VIEW assignments AS SELECT 1", "main.assignments"),
    ],
)
def test_an_edited_warehouse_shows_and_is_rebuilt(finished, cli, statement, named):
    with duckdb.connect(finished.path / "warehouse.duckdb") as db:
        db.execute(statement)
    done = cli("audit", "verify", "--project", finished.path)
    assert done.code == 4
    assert named in done.out
    assert cli("rebuild", "--project", finished.path).code == 0
    assert finished.verify()["ok"]


def test_replay_needs_no_source_file_or_config(finished, cli):
    shutil.rmtree(finished.path / "logs")
    for name in ("tests.csv", "audience.csv", "liftloop.toml"):
        (finished.path / name).unlink()
    result = cli("audit", "replay", "--project", finished.path, "--format", "json").json()
    assert {stage["result"] for stage in result["stages"]} == {"identical"}
    assert {"validate", "nuisance", "fuse", "select", "assign"} <= {
        stage["stage"] for stage in result["stages"]
    }


@pytest.mark.parametrize(
    ("factor", "code", "verdict"), [(1 + 1e-13, 0, "equal"), (1.001, 4, "differs")]
)
def test_replay_pins_a_changed_result_on_its_stage(
    finished, cli, monkeypatch, factor, code, verdict
):
    fuse = next(stage for stage in replay.STAGES if stage.name == "fuse")

    def drifted(ctx):
        write = ctx.write
        ctx.write = lambda name, rows: write(
            name, rows.assign(se=rows["se"] * factor) if name == "effects" else rows
        )
        fuse.run(ctx)

    monkeypatch.setattr(replay, "STAGES", [replace(fuse, run=drifted), *replay.STAGES])
    done = cli("audit", "replay", "2025-W01", "--project", finished.path, "--format", "json")
    assert done.code == code
    odd = {
        stage["stage"]: stage["result"]
        for stage in json.loads(done.out)["stages"]
        if stage["result"] != "identical"
    }
    assert odd == {"fuse": verdict}


def test_trace_reaches_the_files_behind_a_number(finished, cli):
    result = cli(
        "audit", "trace", "b", "--round", "2025-W02", "--project", finished.path, "--format", "json"
    ).json()
    query = "FROM effects WHERE round_id = '2025-W02' AND campaign_id = 'b' AND method = 'fused'"
    assert result["effect"]["estimate"] == finished.sql(query)["estimate"][0]
    assert {file["path"] for file in result["inputs"]} == {
        "logs/2025-W01.csv",
        "logs/2025-W02.csv",
        "tests.csv",
    }
    for file in result["inputs"]:
        assert (
            file["sha256"]
            == hashlib.sha256((finished.path / file["path"]).read_bytes()).hexdigest()
        )
    assert "select" not in {stage["stage"] for stage in result["stages"]}
    assert len(result["row_counts"]) == 4
    assert result["config"]["experiments"]["control"] == "holdout"
    assert "logs/2025-W03.csv" in cli("audit", "trace", "b", "--project", finished.path).out


def test_diff_tells_data_config_and_code_apart(finished, cli, monkeypatch):
    shop.correct(finished)
    finished.backfill(last="2025-W03")
    result = finished.diff()
    assert (result["before"], result["after"], result["causes"]) == (
        "2025-W03.1",
        "2025-W03.2",
        ["data"],
    )
    assert [(change["round_id"], change["files"]) for change in result["data"]] == [
        ("2025-W01", ["tests.csv"])
    ]
    assert [
        change["campaign_id"] for change in result["effects"] if change["method"] == "difference"
    ] == ["b"]

    shop.configure(finished, "tests = 2", "tests = 1")
    finished.backfill(last="2025-W03")
    result = finished.diff("2025-W01.2", "2025-W01.3")
    assert (result["causes"], result["effects"]) == (["config"], [])
    assert result["config"] == [{"key": "plan.tests", "before": 2, "after": 1}]
    assert [change["after"] for change in result["picks"]].count(None) == 1
    assert "plan.tests" in cli("audit", "diff", "2025-W01", "--project", finished.path).out

    monkeypatch.setattr("liftloop.tasks.engine.runner.versions", lambda: {"liftloop": "9.0"})
    finished.backfill("2025-W03", "2025-W03", force=True)
    assert finished.diff()["causes"] == ["code"]


def test_clean_removes_leftovers_and_keeps_every_version(finished):
    shop.correct(finished, "2025-W03")
    finished.backfill(last="2025-W03")
    leftovers = [
        finished.path / name
        for name in ("store/tmp/x", "store/artifacts/y.parquet", ".warehouse-z")
    ]
    for path in leftovers:
        path.write_text("left by a killed run")
    assert "store/tmp/x" in finished.clean(dry_run=True)["files"]
    assert all(path.exists() for path in leftovers)
    finished.clean()
    assert not any(path.exists() for path in leftovers)
    assert finished.verify()["ok"]
    assert shop.actions(finished.backfill(last="2025-W03")) == ["unchanged"] * 3


@pytest.mark.parametrize(
    "command", [["status"], ["audit", "verify"], ["clean"], ["run", "--no-prefect"]]
)
def test_a_newer_format_is_refused(finished, cli, command):
    head = finished.path / "store/head.json"
    head.write_text(head.read_text().replace('"format": 1', '"format": 3'))
    done = cli(*command, "--project", finished.path)
    assert done.code == 2
    assert "format 3 by a newer liftloop" in done.err


def test_replay_reports_a_newer_method_that_needs_what_was_not_stored(finished, cli, monkeypatch):
    fuse = next(stage for stage in replay.STAGES if stage.name == "fuse")
    newer = replace(fuse, version=fuse.version + 1, run=lambda ctx: ctx.read("effects")["new"])
    monkeypatch.setattr(replay, "STAGES", [newer, *replay.STAGES])
    done = cli("audit", "replay", "2025-W01", "--project", finished.path)
    assert done.code == 4
    assert "cannot read the inputs" in done.out


@pytest.mark.parametrize("racy_seconds", [0.05, 1e6])  # its hash is remembered, and is not
def test_a_large_artifact_that_is_damaged_after_a_read_is_refused(
    tmp_path, monkeypatch, racy_seconds
):
    monkeypatch.setattr(stamps, "RACY_SECONDS", racy_seconds)
    store = Store(tmp_path)
    artifact = store.put(pd.DataFrame({"x": np.random.default_rng(0).random(300_000)}))
    time.sleep(0.06)
    assert store.get(artifact).num_rows == 300_000
    with store.path(artifact).open("r+b") as file:
        file.seek(1000)
        file.write(b"damage")
    with pytest.raises(AuditError, match="damaged"):
        store.get(artifact)
