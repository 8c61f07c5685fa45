import hashlib
import subprocess
import sys
import time

import pytest

from liftloop.tasks.ingest import cache
from tests.conftest import ROOT
from tests.pipeline import shop

ANALYST = """
import sys, duckdb
db = duckdb.connect(sys.argv[1], read_only=sys.argv[2] == "True")
for _ in sys.stdin:
    print(db.sql("SELECT count(*) FROM runs").fetchall()[0][0], flush=True)
"""


def test_two_backfills_at_once_do_the_work_once_and_sql_works_meanwhile(finished):
    weeks = [*shop.WEEKS, "2025-W04", "2025-W05", "2025-W06"]
    shop.deliver(finished, shop.files(weeks))
    command = [
        sys.executable,
        "-m",
        "liftloop",
        "backfill",
        "--project",
        finished.path,
        "--to",
        weeks[-1],
        "--no-prefect",
    ]
    runs, seen = [subprocess.Popen(command) for _ in range(2)], []
    while any(run.poll() is None for run in runs):
        seen.append(
            finished.sql(
                "SELECT (FROM runs SELECT count(*)), count(DISTINCT round_id) FROM effects"
            ).iloc[0]
        )
        time.sleep(0.3)
    assert [run.returncode for run in runs] == [0, 0]
    assert all(counts.nunique() == 1 for counts in seen)
    assert finished.sql("FROM history.runs")["round_id"].tolist() == weeks
    assert finished.verify()["ok"]


@pytest.mark.parametrize("read_only", [True, False])
def test_a_round_and_an_analyst_do_not_block_each_other(finished, read_only):
    command = [sys.executable, "-c", ANALYST, finished.path / "warehouse.duckdb", str(read_only)]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    ) as analyst:

        def ask():
            print(file=analyst.stdin, flush=True)
            return analyst.stdout.readline().strip()

        assert ask() == "3"
        assert finished.verify()["ok"]
        shop.deliver(finished, shop.files([*shop.WEEKS, "2025-W04"]))
        finished.run("2025-W04")
        assert (ask(), len(finished.sql("FROM runs"))) == ("3", 4)


def test_a_file_that_changes_mid_run_is_recorded_as_it_was_read(make_project, monkeypatch):
    project = make_project(shop.CONFIG, shop.files(["2025-W01"]))
    original, open_table = (project.path / "tests.csv").read_bytes(), cache.open_table

    def change_then_open(path, name, *rest):
        if name == "tests.csv" and (project.path / name).read_bytes() == original:
            shop.correct(project)
        return open_table(path, name, *rest)

    with monkeypatch.context() as patch:
        patch.setattr(cache, "open_table", change_then_open)
        project.run("2025-W01")
    lineage = project.trace("b", method="difference")
    assert hashlib.sha256(original).hexdigest() in {file["sha256"] for file in lineage["inputs"]}
    assert shop.actions(project.run("2025-W01")) == ["restated"]
    assert project.trace("b", method="difference")["effect"]["estimate"] == pytest.approx(
        lineage["effect"]["estimate"] + 5
    )


def test_a_killed_run_or_a_full_disk_loses_nothing():
    command = [sys.executable, "-m", "benchmarks.crashes", "--kills", "6", "--full", "2"]
    command += ["--erasure-kills", "2", "--expiry-kills", "0"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert "round: 8 of 8 recovered" in done.stdout
    assert "erasure: 2 of 2 recovered" in done.stdout
