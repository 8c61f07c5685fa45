"""Which rows a round gets from a project's files, and what it costs to get them again."""

import hashlib
import os
import pickle
import shutil
from types import SimpleNamespace

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from liftloop import stamps
from liftloop.errors import ConfigError, DataError, WaitingError
from liftloop.readers.locations import inputs
from liftloop.tasks.ingest import cache
from liftloop.tasks.ingest.reading import ingest
from tests.readers.reading import Folder

HEADER = "id,day,arm,y,size\n"
WEEK_2, WEEK_3 = "a,2026-01-05,t,1,10\nb,2026-01-11,c,2,20\n", "c,2026-01-12,t,3,30\n"


def experiments(path="t.csv", **keys):
    return {
        "path": path,
        "unit": "id",
        "date": "day",
        "arm": "arm",
        "control": "c",
        "outcome": "y",
    } | keys


@pytest.fixture
def parses(monkeypatch):
    """The names of the files that get parsed."""
    names, open_table = [], cache.open_table
    monkeypatch.setattr(
        cache, "open_table", lambda *given: names.append(given[1]) or open_table(*given)
    )
    return names


def test_a_file_is_parsed_once_and_every_row_is_accounted_for(tmp_path, parses):
    folder = Folder(tmp_path, experiments=experiments()).write(
        {"t.csv": HEADER + "z,2025-06-01,t,0,0\n" + WEEK_2 + WEEK_3 + "y,2962-01-01,t,0,0"}
    )
    arrivals = [folder.ingest(f"2026-W0{week}") for week in (2, 3, 4)]
    assert [
        (found.slice.rows, found.slice.rows_in, found.has_later_rows) for found in arrivals
    ] == [
        (2, 5, True),
        (1, 5, False),
        (0, 0, False),
    ]
    assert folder.rows("2026-W02", "unit_id", "file", "row") == [
        ("a", "t.csv", 3),
        ("b", "t.csv", 4),
    ]
    assert (
        arrivals[0].slice.files[0].sha256
        == hashlib.sha256((tmp_path / "t.csv").read_bytes()).hexdigest()
    )
    assert parses == ["t.csv"]


def test_only_a_late_or_corrected_row_changes_its_rounds_digest(tmp_path):
    folder = Folder(tmp_path, experiments=experiments("*.csv"))

    def digests(files):
        return [folder.write(files).ingest(week).slice.digest for week in ("2026-W02", "2026-W03")]

    first = digests({"t.csv": HEADER + WEEK_2})
    appended = digests({"t.csv": HEADER + WEEK_3 + WEEK_2})
    split = digests(
        {"t.csv": HEADER + WEEK_3 + WEEK_2.split()[0], "u.csv": HEADER + WEEK_2.split()[1]}
    )
    late = digests({"v.csv": HEADER + "d,2026-01-06,t,4,40"})
    assert first[0] == appended[0] == split[0] != late[0]
    assert first[1] != appended[1] == split[1] == late[1]


def test_an_unchanged_file_is_not_read_and_a_disguised_edit_is(tmp_path, monkeypatch):
    monkeypatch.setattr(stamps, "RACY_SECONDS", 0)
    folder, path = (
        Folder(tmp_path, experiments=experiments()).write({"t.csv": HEADER + WEEK_2}),
        tmp_path / "t.csv",
    )
    folder.ingest("2026-W02")
    with monkeypatch.context() as patch:
        patch.setattr(inputs.LocalFile, "copy_to", None)
        assert folder.ingest("2026-W02").slice.rows == 2
    status = path.stat()
    while path.stat().st_ctime_ns == status.st_ctime_ns:
        path.write_text(HEADER + WEEK_2.replace(",1,", ",9,"))
        os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))
    assert folder.rows("2026-W02", "outcome") == [(9,), (2,)]


def test_only_new_files_are_shared_out_and_the_rows_are_the_same(tmp_path, monkeypatch, parses):
    monkeypatch.setattr(stamps, "RACY_SECONDS", 0)
    monkeypatch.setattr(cache, "SHARED_BYTES", 0)
    files, sent = {f"{number}.csv": HEADER + WEEK_2 * number for number in (1, 2, 3)}, []

    def elsewhere(function, items):
        sent.extend(item.name for item in items)
        return map(pickle.loads(pickle.dumps(function)), pickle.loads(pickle.dumps(items)))

    shared, alone = (
        Folder(tmp_path / name, experiments=experiments("*.csv")).write(files) for name in "ab"
    )
    found = [
        ingest("experiments", shared.config, "2026-W02", shared.store, mapper=elsewhere)
        for _ in range(2)
    ]
    assert sent == parses == list(files)
    assert found == [alone.ingest("2026-W02")] * 2


def test_a_file_just_written_is_not_trusted_by_its_times(tmp_path):
    Folder(tmp_path, experiments=experiments()).write({"t.csv": HEADER})
    assert inputs.LocalFile("t.csv", tmp_path / "t.csv").stamp() is None


def test_the_hash_is_of_the_bytes_parsed_when_the_file_changes_mid_run(tmp_path, monkeypatch):
    folder, open_table = Folder(tmp_path, experiments=experiments()), cache.open_table
    with monkeypatch.context() as patch:
        patch.setattr(
            cache,
            "open_table",
            lambda *given: folder.write({"t.csv": HEADER}) and open_table(*given),
        )
        found = folder.write({"t.csv": HEADER + WEEK_2}).ingest("2026-W02").slice
    assert (found.rows, found.files[0].sha256) == (
        2,
        hashlib.sha256((HEADER + WEEK_2).encode()).hexdigest(),
    )
    assert folder.ingest("2026-W02").slice.rows == 0


def test_a_file_that_keeps_growing_is_waited_for(tmp_path, monkeypatch):
    folder, write_hashed = (
        Folder(tmp_path, experiments=experiments()).write({"t.csv": HEADER}),
        inputs.write_hashed,
    )

    def write_and_grow(*given):
        with (tmp_path / "t.csv").open("a") as file:
            file.write(WEEK_3)
        return write_hashed(*given)

    monkeypatch.setattr(inputs, "write_hashed", write_and_grow)
    with pytest.raises(WaitingError, match="still being written"):
        folder.ingest("2026-W03")


@pytest.mark.parametrize("lost", ["artifacts", "cache"])
def test_lost_or_damaged_slices_are_made_again(tmp_path, lost):
    folder = Folder(tmp_path, experiments=experiments()).write({"t.csv": HEADER + WEEK_2})
    first = folder.ingest("2026-W02")
    for path in (tmp_path / "store" / lost).rglob("*.*"):
        path.write_text("{")
    assert folder.ingest("2026-W02") == first
    shutil.rmtree(tmp_path / "store" / lost)
    assert len(folder.rows("2026-W02", "unit_id")) == 2


def test_rows_with_no_date_column_are_dated_by_their_path_or_counted_once(tmp_path, parses):
    files = {"t-2026-W02.csv": HEADER + WEEK_3, "t-2026-W04.csv": HEADER + WEEK_2}
    weekly = Folder(tmp_path, experiments=experiments("t-{round}.csv", date=None)).write(files)
    assert weekly.rows("2026-W02", "unit_id") == [("c",)]
    assert (weekly.ingest("2026-W03").slice.rows, weekly.ingest("2026-W03").has_later_rows) == (
        0,
        True,
    )
    assert parses == ["t-2026-W02.csv"]
    undated = Folder(tmp_path, experiments=experiments("t-*.csv", date=None))
    assert [undated.ingest(week).slice.rows for week in ("2026-W02", "2026-W03")] == [3, 0]


def test_a_later_weeks_file_gives_late_rows_but_cannot_block(tmp_path):
    files = {"2026-W03.csv": HEADER + WEEK_2 + WEEK_3, "2026-W04.csv": b"\x1f\x8b\x08"}
    folder = Folder(tmp_path, experiments=experiments("{round}.csv")).write(files)
    assert folder.ingest("2026-W02").slice.rows == 2
    with pytest.raises(DataError, match="cannot be unpacked"):
        folder.ingest("2026-W04")


def test_standing_tables_go_whole_to_every_round(tmp_path):
    files = {"c-2026-W01.csv": "id\na\n", "c-2026-W04.csv": "id\na\nb\n"}
    folder = Folder(tmp_path, campaigns={"path": "c-{round}.csv", "campaign": "id"}).write(files)
    assert [folder.ingest(f"2026-W0{week}", "campaigns").slice.rows for week in (2, 3, 4, 5)] == [
        1,
        1,
        2,
        2,
    ]


def test_partitioned_parquet_reads_only_the_rounds_folders(tmp_path, parses):
    frame = pd.DataFrame(
        {"id": ["007", "b", "c"], "day": ["2026-01-06", "2026-01-07", "2026-01-21"], "y": 1.0}
    )
    pq.write_to_dataset(
        pa.table(frame.assign(arm=["t", "no mail", "t"])), tmp_path / "logs", ["day", "arm"]
    )
    folder = Folder(tmp_path, experiments=experiments("logs")).write(
        {"logs/_SUCCESS": "", "logs/.a.crc": "x"}
    )
    assert folder.ingest("2026-W02").has_later_rows
    assert folder.rows("2026-W02", "unit_id", "arm") == [("007", "t"), ("b", "no mail")]
    assert len(parses) == 2
    with pytest.raises(DataError, match="Delta"):
        folder.write({"logs/_delta_log/0.json": "{}"}).ingest("2026-W02")


def test_paths_with_brackets_and_empty_files(tmp_path):
    folder = Folder(tmp_path, experiments=experiments("export [1].csv"))
    assert folder.ingest("2026-W02").paths == frozenset()
    assert folder.write({"export [1].csv": ""}).ingest("2026-W02").slice.rows == 0
    assert folder.write({"export [1].csv": HEADER + WEEK_2}).ingest("2026-W02").slice.rows == 2


def after(folder, round_id):
    return [
        SimpleNamespace(round_id=round_id, sources={folder.main: folder.ingest(round_id).slice})
    ]


@pytest.mark.parametrize(("cell", "value"), [("30", "30"), ("", None)])
def test_a_category_stays_one(tmp_path, cell, value):
    files = {
        "a.csv": HEADER + WEEK_2.replace("0\n", "cm\n"),
        "b.csv": HEADER + WEEK_3.replace("30", cell),
    }
    folder = Folder(tmp_path, experiments=experiments("*.csv", covariates=["size"])).write(files)
    table = folder.store.get(
        folder.ingest("2026-W03", earlier=after(folder, "2026-W02")).slice.parts[0]
    )
    assert (table["x.size"].type, table["x.size"].to_pylist()) == (pa.string(), [value])


def test_a_number_cannot_turn_into_a_category_unless_declared(tmp_path):
    files = {"a.csv": HEADER + WEEK_2, "b.csv": HEADER + WEEK_3.replace("30", "large")}
    folder = Folder(tmp_path, experiments=experiments("*.csv", covariates=["size"])).write(files)
    with pytest.raises(
        DataError, match=r"b\.csv.*numbers in \[experiments\] in 2026-W02.*categorical = \['size'\]"
    ):
        folder.ingest("2026-W03", earlier=after(folder, "2026-W02"))
    declared = Folder(
        tmp_path, experiments=experiments("*.csv", covariates=["size"], categorical=["size"])
    )
    assert declared.rows("2026-W02", "x.size") == [("10",), ("20",)]


def test_the_files_of_a_round_and_the_audience_agree_on_types(tmp_path):
    files = {
        "t1.csv": HEADER + WEEK_2,
        "t2.csv": HEADER + "d,2026-01-06,t,4,large",
        "people.csv": "id,size\nu,10\n",
    }
    audience = {"path": "people.csv", "unit": "id"}
    folder = Folder(
        tmp_path, experiments=experiments("t*.csv", covariates=["size"]), audience=audience
    ).write(files)
    assert folder.rows("2026-W02", "x.size") == [("10",), ("20",), ("large",)]
    assert folder.rows("2026-W02", "x.size", name="audience") == [("10",)]


def test_the_case_of_a_header_makes_no_new_campaign(tmp_path):
    logs = {"path": "{round}.csv", "outcome": "y", "exposures": "ad_*"}
    files = {
        "2026-W02.csv": "y,ad_fall\n1,0\n",
        "2026-W03.csv": "Y,AD_FALL,AD_SPRING\n1,0,1\n",
        "c.csv": "id\nSpring\n",
    }
    folder = Folder(
        tmp_path, observations=logs, campaigns={"path": "c.csv", "campaign": "id"}
    ).write(files)
    table = folder.store.get(
        folder.ingest("2026-W03", earlier=after(folder, "2026-W02")).slice.parts[0]
    )
    assert [name.split(".")[1] for name in table.column_names if "." in name] == ["Spring", "fall"]


@pytest.mark.parametrize("slip", ["SPRING", "spring.", "ｓｐｒｉｎｇ"])
def test_a_slip_in_a_label_splits_nothing_silently(tmp_path, slip):
    files = {
        "t.csv": HEADER
        + "".join(f"a,2026-01-05,t,1,{label}\n" for label in (slip, "spring", "spring"))
    }

    def labels(role, sections=None, **keys):
        folder = Folder(tmp_path, experiments=experiments(**keys), **sections or {})
        return {
            label
            for (label,) in folder.write(files | {"c.csv": "id\nSpring\n"}).rows("2026-W02", role)
        }

    with pytest.raises(DataError, match=f"has '{slip}' as well as 'spring'.*case_sensitive"):
        labels("campaign_id", campaign="size")
    assert labels("campaign_id", campaign="size", case_sensitive=False) == {"spring"}
    assert labels("campaign_id", campaign="size", case_sensitive=True) == {"spring", slip}
    assert labels(
        "campaign_id", {"campaigns": {"path": "c.csv", "campaign": "id"}}, campaign="size"
    ) == {"Spring"}
    assert labels("x.size", covariates=["size"]) == {"spring"}


def test_a_label_keeps_last_weeks_spelling(tmp_path):
    files = {"a.csv": HEADER + "a,2026-01-05,t,1,Large", "b.csv": HEADER + "a,2026-01-12,t,1,LARGE"}
    folder = Folder(tmp_path, experiments=experiments("*.csv", covariates=["size"])).write(files)
    found = folder.ingest("2026-W03", earlier=after(folder, "2026-W02"))
    assert folder.store.get(found.slice.parts[0])["x.size"].to_pylist() == ["Large"]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"encoding": "ansi-ish"}, "not an encoding"),
        ({"date_format": "DD/MM/YYYY"}, "day_first"),
        ({"covariates": ["size"], "categorical": ["sise"]}, "Did you mean 'size'"),
        ({"query": "SELECT 1"}, "either path, or both url and query"),
        ({"path": "s3://key:hunter2@bucket/t.csv"}, "credentials in the environment"),
        (
            {"path": "", "query": "SELECT 1", "url": "postgresql://me:hunter2@db/x"},
            "holds a password",
        ),
        (
            {"path": "", "query": "SELECT 1", "url": "postgresql://db/x?password=hunter2"},
            "holds a password",
        ),
    ],
)
def test_bad_keys_are_refused_without_showing_a_secret(tmp_path, keys, message):
    with pytest.raises(ConfigError, match=message) as refusal:
        Folder(tmp_path, experiments=experiments(**keys))
    assert "hunter2" not in str(refusal.value)


@pytest.mark.parametrize("log", ["_delta_log/0.json", ".hoodie/hoodie.properties"])
@pytest.mark.parametrize("path", ["lake/t/*/*.csv", "lake/**/*.csv", "lake/t/p=1", "lake"])
def test_a_glob_into_a_delta_or_hudi_table_is_refused(tmp_path, path, log):
    files = {f"lake/t/{log}": "{}", "lake/t/p=1/0.csv": HEADER + WEEK_2, "lake/u.csv": HEADER}
    with pytest.raises(DataError, match="lake/t is a Delta or Hudi table"):
        Folder(tmp_path, experiments=experiments(path)).write(files).ingest("2026-W02")
    assert Folder(tmp_path, experiments=experiments("lake/*.csv")).ingest("2026-W02").paths
