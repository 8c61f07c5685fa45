"""Cutting rows into weeks, and what a slice's digest depends on."""

import re
from datetime import date, timedelta

import numpy as np
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from liftloop.errors import DataError
from liftloop.readers import slices
from liftloop.readers.cells.covariates import CovariateReader
from liftloop.readers.request import Field
from tests.readers.reading import cut, read, written

FIELDS = [
    Field("unit_id", "unit_id", "unit"),
    Field("date", "date", "date"),
    Field("a", "a", "number"),
    Field("b", "b", "flag"),
]


def table(folder, rows, name="t.csv"):
    return written(folder, "unit_id,date,a,b\n" + "".join(f"{row}\n" for row in rows), name)


def units(found):
    return {
        round_id: [unit for part in piece.parts for unit in part["unit_id"].to_pylist()]
        for round_id, piece in found.slices.items()
    }


def test_rounds_are_iso_weeks_whatever_the_buffer(tmp_path, small_blocks, monkeypatch):
    monkeypatch.setattr(slices, "PART_ROWS", 4)
    monkeypatch.setattr(slices, "BUFFER_BYTES", 3000)
    days = [
        date(2026, 12, 1) + timedelta(int(day))
        for day in np.random.default_rng(1).integers(60, size=200)
    ]
    found = cut(table(tmp_path, [f"{number},{day},1,1" for number, day in enumerate(days)]), FIELDS)
    expected = {}
    for number, day in enumerate(days):
        expected.setdefault(day.strftime("%G-W%V"), []).append(str(number))
    assert "2026-W53" in expected
    assert units(found) == expected
    assert found.rows == sum(piece.rows for piece in found.slices.values()) == 200
    assert max(len(part) for piece in found.slices.values() for part in piece.parts) == 4


def test_a_row_without_a_date_joins_its_nearest_neighbour(tmp_path):
    path = table(
        tmp_path, ["a,?,1,1", "b,2026-01-05,1,1", "c,,1,1", "d,2026-02-30,1,1", "e,2026-01-12,1,1"]
    )
    assert units(cut(path, FIELDS)) == {"2026-W02": ["a", "b", "c"], "2026-W03": ["d", "e"]}
    assert read(path, FIELDS)["problem"].to_pylist()[:3] == [
        "date: not a date ('?')",
        None,
        "date: no date",
    ]


def test_undated_rows_cross_batches(tmp_path, small_blocks):
    rows = [*["a,?,1,1"] * 80, "b,2026-01-05,1,1", *["c,?,1,1"] * 80]
    assert cut(table(tmp_path, rows), FIELDS).slices["2026-W02"].rows == 161


ROWS = ["u1,2026-01-05,1.5,1", "u2,2026-01-06,2,0", "u3,2026-01-06,,"]


def digest(path):
    return cut(path, FIELDS).slices["2026-W02"].digest


def test_the_digest_ignores_order_name_format_and_other_weeks(tmp_path):
    path = table(tmp_path, ROWS)
    pq.write_table(read(path, FIELDS), tmp_path / "t.parquet")
    assert digest(path) == digest(tmp_path / "t.parquet")
    assert digest(path) == digest(table(tmp_path, ["u9,2026-01-12,1,1", *ROWS[::-1]], "other.csv"))


@pytest.mark.parametrize(
    "rows",
    [
        ["u1,2026-01-05,2,1", "u2,2026-01-06,1.5,0", ROWS[2]],
        ["u1,2026-01-05,1.5,0", "u2,2026-01-06,2,1", ROWS[2]],
        [*ROWS[:2], "u3,2026-01-06,0,"],
        [*ROWS[:2], "u3,2026-01-06,,0"],
        [*ROWS[:2], "u3,2026-01-06,oops,"],
        [*ROWS[:2], "u3,2026-01-07,,"],
        [*ROWS[:2], "u4,2026-01-06,,"],
        [*ROWS, ROWS[0], ROWS[0]],
    ],
)
def test_the_digest_sees_any_change_of_data(tmp_path, rows):
    assert digest(table(tmp_path, ROWS)) != digest(table(tmp_path, rows))


COVARIATE = [Field("x.a", "a", "covariate"), Field("b", "b", "number")]


def test_ambiguous_numbers_with_both_marks_are_settled_or_refused(tmp_path):
    rows = "a;b\n" + "1,234;1\n2.345;1\n" * 40
    with pytest.raises(DataError, match="decimal mark or a thousands mark"):
        cut(written(tmp_path, rows), COVARIATE)
    settled = read(written(tmp_path, rows + "7;0,5\n"), COVARIATE)
    assert settled["x.a"].to_pylist()[:2] == [1.234, 2345]
    contradicted = read(written(tmp_path, rows + "0.5;1\n0,5;1\n"), COVARIATE)
    assert "set decimal" in contradicted["problem"][0].as_py()


@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(
    st.lists(st.sampled_from(["1,234", "2.345", "0,5", "0.5", "7", "x", "", "01"]), min_size=1),
    st.sampled_from(",;"),
    st.sampled_from([None, ".", ","]),
)
def test_the_passes_over_any_covariate_settle(tmp_path_factory, cells, separator, decimal):
    lines = [f"a{separator}b", *(f'"{cell}"{separator}1' for cell in cells * 9)]
    path = written(tmp_path_factory.getbasetemp(), "\n".join(lines))
    try:
        outcome = f"{cut(path, COVARIATE, decimal=decimal).rows} rows"
    except DataError as error:
        outcome = str(error)
    assert re.search(rf"^{len(lines) - 1} rows|a thousands mark|mixes \d+ numbers", outcome)


def test_a_file_that_never_settles_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(CovariateReader, "is_stale", lambda self: True)
    with pytest.raises(DataError, match=r"'a' could hold numbers or labels.*categorical"):
        cut(written(tmp_path, "a,b\n1,2\n"), COVARIATE)
