"""The short cut that finds a run unchanged. A counter stands in for the run itself."""

import json
import logging
import os
import subprocess
import sys
from datetime import date

import pytest

from liftloop import WaitingError, stamps
from liftloop.flows import unchanged
from liftloop.flows.outcome import RoundOutcome
from liftloop.warehouse.attempts import record_attempt
from liftloop.warehouse.ledger import Ledger
from liftloop.warehouse.running import noting_run
from liftloop.warehouse.store import Store
from tests.pipeline import shop

LAST = shop.WEEKS[-1]


@pytest.fixture
def store(finished, monkeypatch):
    monkeypatch.setattr(unchanged, "_PIPELINE", "not loaded")
    monkeypatch.setattr(stamps, "RACY_SECONDS", 0)
    return Store(finished.path)


def stored_rounds(store):
    current = Ledger(store).current()
    return [RoundOutcome(week, entry.run_id, "unchanged") for week, entry in current.items()]


def runs(store, round_id=LAST, meanwhile=lambda: None):
    """Whether the run is made."""
    made = []

    def run():
        made.append(meanwhile())
        return stored_rounds(store)

    assert unchanged.run_unless_unchanged(store, round_id, run) == stored_rounds(store)
    return bool(made)


def append(path, text="\n"):
    with path.open("a") as file:
        file.write(text)


def edit_keeping_size_and_time(store):
    path = store.project / "tests.csv"
    before = path.stat()
    path.write_bytes(path.read_bytes().replace(b"1", b"2"))
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


def interrupt(store):
    with pytest.raises(KeyboardInterrupt), noting_run(store, LAST):
        raise KeyboardInterrupt


CHANGES = {
    "a file edited": edit_keeping_size_and_time,
    "a file added": lambda store: append(store.project / "logs" / "late.csv"),
    "a file removed": lambda store: next(store.project.glob("logs/*")).unlink(),
    "the audience": lambda store: append(store.project / "audience.csv"),
    "the config": lambda store: append(store.project / "liftloop.toml", "[retention]\nweeks = 9"),
    "an artifact lost": lambda store: next(store.root.glob("artifacts/*/*")).unlink(),
    "a manifest edited": lambda store: append(next(store.root.glob("manifests/*"))),
    "the warehouse lost": lambda store: (store.project / "warehouse.duckdb").unlink(),
    "an erasure cut short": lambda store: append(store.root / "erasing", "0"),
    "a leftover": lambda store: store.put_bytes(b"left by a killed run", "txt"),
    "a waiting round": lambda store: record_attempt(store, LAST, WaitingError("no rows")),
    "an interrupted run": interrupt,
    "a damaged note": lambda store: append(store.cache / "unchanged.json", "}"),
}


@pytest.mark.parametrize("change", CHANGES)
def test_each_change_takes_a_run(store, change):
    assert runs(store)
    assert not runs(store)
    CHANGES[change](store)
    assert runs(store)


def test_another_round_week_or_code_takes_a_run(store, monkeypatch):
    class Later(date):
        @classmethod
        def today(cls):
            return date(2999, 1, 1)

    assert [runs(store), runs(store), runs(store, "2025-W04"), runs(store)] == [1, 0, 1, 1]
    monkeypatch.setattr(unchanged, "date", Later)
    assert [runs(store), runs(store)] == [1, 0]
    monkeypatch.setattr(unchanged, "versions", lambda: {"code": "other"})
    assert [runs(store), runs(store)] == [1, 0]


def test_a_run_in_any_doubt_leaves_no_note(store, monkeypatch):
    assert runs(store, meanwhile=lambda: logging.getLogger("liftloop").warning("Rows are gone"))
    assert runs(store, meanwhile=lambda: append(store.project / "tests.csv"))
    with pytest.raises(ZeroDivisionError):
        runs(store, meanwhile=lambda: 1 / 0)
    monkeypatch.setattr(stamps, "RACY_SECONDS", 1e6)
    assert runs(store)
    assert runs(store)


@pytest.mark.parametrize("origin", ['path = "s3://b/t"', 'url = "sqlite://"\nquery = "SELECT 1"'])
def test_queries_and_buckets_are_left_to_the_run(store, origin):
    config = store.project / "liftloop.toml"
    config.write_text(config.read_text().replace('path = "tests.csv"', origin))
    assert unchanged.load_config(store.project)
    assert runs(store)
    assert runs(store)


def test_an_unchanged_run_loads_nothing_heavy_and_says_the_same(store, finished, cli, tmp_path):
    arguments = ["run", "--project", str(store.project), "--round", LAST]
    in_full = cli(*arguments, "--no-prefect")
    script = (
        "import atexit, json, sys; from liftloop.cli.main import main; "
        "atexit.register(lambda: print(json.dumps(list(sys.modules)), file=sys.stderr)); main()"
    )
    environment = os.environ | {"PREFECT_HOME": str(tmp_path / "prefect")}
    quick = subprocess.run(
        [sys.executable, "-c", script, *arguments],
        capture_output=True,
        text=True,
        check=True,
        env=environment,
    )
    assert quick.stdout == in_full.out
    heavy = {"prefect", "great_expectations", "altair", "numba", "pandas", "scipy"}
    assert not heavy & set(json.loads(quick.stderr))
    assert finished.run(LAST) == finished._run(LAST)
