import csv
import io
import subprocess
import sys

import duckdb
import pandas as pd
import pytest

from tests.pipeline import shop

HOSTILE = "=1+1'\"<b>../x"


def test_run_ends_with_what_it_found_and_what_to_test(finished, cli):
    done = cli("run", "--project", finished.path, "--round", "2025-W03", "--no-prefect")
    assert done.code == 0
    assert "2025-W03: effect per unit of 3 campaign(s)" in done.out
    assert "Test next:" in done.out
    assert "no [estimates]" in done.out


def test_sql_prints_one_strict_json_array(finished, cli):
    query = "SELECT count(*) AS n, 'nan'::DOUBLE AS x, 1.5 AS d, 2 AS n, min(issued) AS t FROM runs"
    rows = cli("sql", query, "--project", finished.path, "--format", "json").json()
    assert [list(row.values()) for row in rows] == [[3, None, 1.5, 2, False]]


@pytest.mark.parametrize(
    "query", ["DELETE FROM effects", "SELECT 1; SELECT 2", "COPY runs TO '{}'", "FROM efects"]
)
def test_sql_refuses_writes_and_mistakes(finished, cli, tmp_path, query):
    done = cli("sql", query.format(tmp_path / "out.csv"), "--project", finished.path)
    assert (done.code, done.out) == (2, "")
    assert not (tmp_path / "out.csv").exists()


def test_show_gives_the_latest_round_and_suggests_names(finished, cli):
    rows = cli(
        "show", "--project", finished.path, "--method", "difference", "--format", "json"
    ).json()
    assert [(row["round_id"], row["campaign_id"]) for row in rows] == [
        ("2025-W03", "a"),
        ("2025-W03", "b"),
    ]
    assert "Did you mean 'plans'?" in cli("show", "plan", "--project", finished.path).err
    assert (
        "Did you mean 'difference'?"
        in cli("show", "--method", "diference", "--project", finished.path).err
    )


def test_export_keeps_text_as_text(make_project, cli, tmp_path):
    rows = shop.results("2025-W01").replace({"campaign": {"a": HOSTILE, "b": "007"}})
    config = '[project]\nstart = "2025-W01"\n' + shop.CONFIG[shop.CONFIG.index("[experiments]") :]
    project = make_project(config, {"tests.csv": rows}, name="it's a=b folder")
    project.run("2025-W01")
    export = ("export", "effects", "--project", project.path)
    assert {row["campaign_id"] for row in csv.DictReader(io.StringIO(cli(*export).out))} == {
        f"'{HOSTILE}",
        "007",
    }
    raw = cli(*export, "--raw", "--campaign", HOSTILE).out
    assert {row["campaign_id"] for row in csv.DictReader(io.StringIO(raw))} == {HOSTILE}
    assert cli(*export, "--output", tmp_path / "e.parquet").code == 0
    assert set(pd.read_parquet(tmp_path / "e.parquet")["campaign_id"]) == {HOSTILE, "007"}


def test_status_names_the_round_that_is_waiting(finished, cli):
    assert cli("run", "--project", finished.path, "--round", "2025-W04", "--no-prefect").code == 3
    standing = cli("status", "--project", finished.path, "--format", "json").json()
    assert [row["round_id"] for row in standing["rounds"]] == shop.WEEKS
    assert (standing["held_up"]["round_id"], standing["held_up"]["state"]) == (
        "2025-W04",
        "waiting",
    )
    assert standing["due"][0] == "2025-W04"


def test_a_folder_without_a_project_or_a_run_is_explained(make_project, cli, tmp_path):
    nowhere = cli("status", "--project", tmp_path / "absent")
    assert nowhere.code == 2
    assert "There is no liftloop.toml" in nowhere.err
    assert (
        "Run `liftloop run` first" in cli("show", "--project", make_project(shop.CONFIG).path).err
    )


@pytest.mark.parametrize(
    "command", [["--help"], ["status"], ["show"], ["sql", "FROM runs"], ["audit", "verify"]]
)
def test_commands_that_only_read_load_no_heavy_library(finished, command):
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "liftloop", *command],
        cwd=finished.path,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert not loaded & {"prefect", "great_expectations", "pandas", "sklearn", "scipy", "numba"}


def test_an_analyst_can_open_the_warehouse_from_anywhere(finished):
    with duckdb.connect(finished.path / "warehouse.duckdb", read_only=True) as db:
        assert db.sql("SELECT count(DISTINCT run_id) FROM history.effects").fetchall() == [(3,)]


def test_deleting_the_warehouse_loses_nothing(finished):
    before = finished.sql("FROM effects")
    (finished.path / "warehouse.duckdb").unlink()
    pd.testing.assert_frame_equal(finished.sql("FROM effects"), before)
