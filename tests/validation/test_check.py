import subprocess
import sys

import pandas as pd

CONFIG = """[project]
start = "2026-W01"
[experiments]
path = "tests.csv"
unit = "id"
date = "day"
arm = "group"
control = "holdout"
outcome = "y"
"""


def week(day, bad=0):
    rows = pd.DataFrame({"id": range(100), "day": day, "group": ["ad", "holdout"] * 50, "y": 1.0})
    rows.loc[: bad - 1, "y"] = float("inf")
    return rows


def test_check_reads_every_round_and_stores_nothing(make_project, cli):
    project = make_project(
        CONFIG, {"tests.csv": pd.concat([week("2026-01-01"), week("2026-01-15", bad=2)])}
    )
    found = cli("check", "--project", project.path, "--format", "json").json()
    used = {one["round_id"]: [counts["rows_used"] for counts in one["counts"]] for one in found}
    assert used == {"2026-W01": [100], "2026-W02": [], "2026-W03": [98]}
    assert sorted(path.name for path in project.path.iterdir()) == ["liftloop.toml", "tests.csv"]


def test_check_lists_the_bad_rows_of_refused_rounds(make_project, cli, tmp_path):
    rows = pd.concat(
        [week("2026-01-01", bad=10), week("2026-01-08"), week("2026-01-15", bad=20)]
    ).astype({"id": str})
    project = make_project(CONFIG, {"tests.csv": rows.replace({"id": {"0": "=1+1"}})})
    done = cli("check", "--project", project.path, "--bad-rows", tmp_path / "bad.csv")
    assert done.code == 3
    assert "would stop at 2026-W01" in done.err
    assert "2026-W03" in done.err
    listed = pd.read_csv(tmp_path / "bad.csv")
    assert listed.groupby("round_id")["row"].apply(list).tolist() == [
        list(range(2, 12)),
        list(range(202, 222)),
    ]
    assert listed["unit_id"][0] == "'=1+1"
    assert cli("check", "--project", project.path, "--round", "2026-W02").code == 0


def test_check_never_overwrites_an_input(make_project, cli):
    project = make_project(CONFIG, {"tests.csv": week("2026-01-01")})
    assert (
        cli("check", "--project", project.path, "--bad-rows", project.path / "tests.csv").code == 2
    )
    assert len(pd.read_csv(project.path / "tests.csv")) == 100


def test_check_fails_when_there_is_nothing_to_read(make_project, cli):
    assert "matches no file" in cli("check", "--project", make_project(CONFIG).path).err
    early = make_project(CONFIG, {"tests.csv": week("2025-06-01")}, "early")
    assert cli("check", "--project", early.path).code == 3


def test_check_does_not_import_prefect():
    code = "import sys, liftloop.flows.check; sys.exit('prefect' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
