"""An id or a label is the same text however it is stored, and prints in any locale."""

import io
import sys
from decimal import Decimal
from uuid import UUID

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from liftloop.cli.main import main
from liftloop.readers.request import Field
from liftloop.tasks.validation.rows import fold_label
from tests.readers.reading import Folder, read, written

ID = UUID("0a1b2c3d-0000-4000-8000-00000000abcd")
SECTION = {"path": "*.csv", "campaign": "c", "arm": "arm", "control": "c", "outcome": "y"}


@pytest.mark.parametrize(
    ("stored", "texts"),
    [
        (pa.array([ID.bytes, None], pa.uuid()), [str(ID), None]),
        (pa.array([ID.bytes]), [ID.hex]),
        (pa.array([Decimal(0), Decimal(10**18)], pa.decimal128(38, 9)), ["0", str(10**18)]),
        (pa.array([Decimal(100), Decimal("1.25")], pa.decimal128(9, 2)), ["100", "1.25"]),
        (pa.array([101.0, 0.1], pa.float32()), ["101", "0.1"]),
        (pa.array([101.0, 0.5], pa.float16()), ["101", "0.5"]),
    ],
)
def test_parquet_ids_equal_their_text(tmp_path, stored, texts):
    pq.write_table(pa.table({"v": stored}), tmp_path / "t.parquet")
    table = read(tmp_path / "t.parquet", [Field("id", "v", "unit"), Field("arm", "v", "text")])
    assert table["id"].to_pylist() == table["arm"].to_pylist() == texts


def test_a_json_number_gains_no_zero_as_a_label(tmp_path):
    path = written(tmp_path, '{"v": 1.125}\n{"v": 2.0}\n')
    assert read(path, [Field("arm", "v", "text")])["arm"].to_pylist() == ["1.125", "2"]


@pytest.mark.parametrize(
    ("usual", "other"),
    [("101", "101.0"), ("Big Day", "Big\u00a0Day"), ("Big Day", "Big \u200bDay")],
)
def test_campaigns_that_look_the_same_are_one(tmp_path, usual, other):
    folder = Folder(tmp_path, experiments=SECTION).write(
        {"a.csv": f"c,arm,y\n{usual},t,1\n{usual},c,2\n", "b.csv": f"c,arm,y\n{other},t,3\n"}
    )
    assert folder.rows("2026-W02", "campaign_id") == [(usual,)] * 3


def test_arm_labels_compare_as_people_read_them():
    assert fold_label("0.50") == fold_label(0.5) != fold_label("0.05")
    assert fold_label("-1.00") == fold_label(-1) != fold_label("-10")
    assert fold_label("hold\u00adout") == fold_label("Holdout.")


@pytest.mark.parametrize(("encoding", "shown"), [("ascii", "éя"), ("latin-1", "é\\u044f")])
def test_any_label_prints_in_any_locale(tmp_path, monkeypatch, encoding, shown):
    stream = io.TextIOWrapper(io.BytesIO(), encoding, write_through=True)
    monkeypatch.setattr(sys, "stdout", stream)
    monkeypatch.setattr("liftloop.cli.main.__version__", "éя")
    with pytest.raises(SystemExit) as stop:
        main(["--version"])
    assert stop.value.code == 0
    assert shown in stream.buffer.getvalue().decode(stream.encoding)
