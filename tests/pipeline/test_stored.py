"""Every release must open, whole, what earlier ones stored."""

import shutil

import pandas as pd
import pytest

from liftloop import Project
from liftloop.flows.order import STAGES
from liftloop.warehouse.ledger import Ledger
from liftloop.warehouse.store import Store
from tests.conftest import ROOT
from tests.pipeline import search, shop

FORGOTTEN = "c2025-W02-123"


@pytest.fixture(
    params=sorted((ROOT / "tests/stored").glob("format-*.tar.gz")), ids=lambda path: path.name
)
def stored(request, tmp_path):
    """Rounds 2025-W01 and W02, the second issued and both then restated, with their tables.

    From format 2 on, a round before them has expired, and `FORGOTTEN` is forgotten.
    """
    shutil.unpack_archive(request.param, tmp_path)
    exported = {path.stem: pd.read_parquet(path) for path in (tmp_path / "exported").iterdir()}
    return Project(tmp_path / "project", prefect=False), exported


def test_it_verifies_and_shows_every_table_as_it_was(stored):
    project, exported = stored
    assert project.verify()["ok"]
    assert {"effects", "plans", "assignments", "checks", "runs"} <= exported.keys()
    for name, then in exported.items():
        columns = ", ".join(f'"{column}"' for column in then)
        now = project.sql(f'SELECT {columns} FROM history."{name}" ORDER BY ALL')
        pd.testing.assert_frame_equal(now, then, check_dtype=False, obj=name)
    assert project.diff()["causes"] == ["data"]
    assert project.trace("a")["inputs"]


def test_it_runs_on_without_the_forgotten_and_what_was_issued_stands(stored):
    project, _ = stored
    issued = "FROM assignments WHERE round_id = '2025-W02' ORDER BY ALL"
    before = project.sql(issued)
    if Ledger(Store(project.path)).format == 1:
        project.forget([FORGOTTEN])
    project.run("2025-W03")
    assert project.sql("FROM runs")["round_id"].tolist()[-3:] == shop.WEEKS
    assert Ledger(Store(project.path)).format == 2
    assert search.files_with(project.path / "store", [FORGOTTEN]) == []
    assert len(before) == 200
    pd.testing.assert_frame_equal(project.sql(issued), before)
    assert project.verify()["ok"]


def test_each_stage_whose_method_stands_replays_what_another_processor_stored(stored):
    project, _ = stored
    run = Ledger(Store(project.path)).find()
    same_method = {
        stage.name
        for stage in STAGES
        if (record := run.stage(stage.name)) and record.version == stage.version
    }
    results = {stage["stage"]: stage["result"] for stage in project.replay()["stages"]}
    assert same_method & results.keys()
    assert [name for name in same_method if results.get(name) == "differs"] == []
