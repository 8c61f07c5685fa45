"""Numbers, dates, flags and covariates as people write them."""

from datetime import UTC, date, datetime

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from liftloop.errors import DataError
from liftloop.readers import limits
from liftloop.readers.request import Field
from tests.readers.reading import column, read, written

NUMBERS = {
    "1,234.5": 1234.5, "1.234,5": 1234.5, "1\u00a0234,5": 1234.5, "1'234.50": 1234.5,
    "12,34,567.5": 1234567.5, "1,234,567": 1234567, "0,125": 0.125, "$1,234.50": 1234.5,
    "12,5 €": 12.5, "EUR 3": 3, "-$4": -4, "$-4": -4, "(4.5)": -4.5, "$(4.5)": -4.5,
    "4-": -4, "−4": -4, "+4": 4, "１２": 12, "1.5E+03": 1500, "1,234e3": 1234, ".5": 0.5,
    "12.5%": 0.125, " 7 ": 7, "yes": 1, "FALSE": 0,
    "n/a": None, "": None, "-": None, "NULL": None,
}  # fmt: skip


@pytest.mark.parametrize("cell", NUMBERS)
def test_number_spellings(tmp_path, cell):
    assert column(tmp_path, "number", [cell, "1"]) == ([NUMBERS[cell], 1], [None, None])


@pytest.mark.parametrize(
    "cell", ["about 3", "12 kg", "1,23,4", "1.2.3", "12 34", "#DIV/0!", "(4", "--4", "1_0", "0x1"]
)
def test_what_is_not_a_number_is_a_problem(tmp_path, cell):
    assert column(tmp_path, "number", [cell, "1"]) == (
        [None, 1],
        [f"v: not a number ({cell!r})", None],
    )


@pytest.mark.parametrize(
    ("cell", "separator"), [("1,234", ";"), ("1,234", ","), ("1.234", ";"), ("1.234", "\t")]
)
def test_a_mark_that_nothing_settles_names_the_key(tmp_path, cell, separator):
    with pytest.raises(DataError, match=rf"'{cell}' could have.*decimal = .*\[experiments\]"):
        column(tmp_path, "number", [cell, "12"], separator)
    assert column(tmp_path, "number", [cell], separator, decimal=cell[1])[0] == [1.234]
    assert column(tmp_path, "number", [cell], separator, decimal=".,".replace(cell[1], ""))[0] == [
        1234
    ]


def test_a_comma_separated_file_has_decimal_points(tmp_path):
    assert column(tmp_path, "number", ["1.234", "12"], ",")[0] == [1.234, 12]


@pytest.mark.parametrize("separator", ",;")
@pytest.mark.parametrize(
    ("first", "last", "value"),
    [("1.234", "2,5", 1234), ("1,234", "2,5", 1.234), ("1,234", "2.5", 1234)],
)
def test_the_last_cell_of_a_long_file_settles_the_first(
    tmp_path, small_blocks, separator, first, last, value
):
    values, problems = column(tmp_path, "number", [first, *["3"] * 200, last], separator)
    assert (values[0], values[-1], any(problems)) == (value, 2.5, False)


def test_another_column_settles_the_mark(tmp_path):
    fields = [Field("a", "a", "number"), Field("b", "b", "number")]
    assert read(written(tmp_path, "a;b\n1.234;2,5\n"), fields)["a"].to_pylist() == [1234]


def test_with_both_marks_only_the_unclear_cells_are_problems(tmp_path, small_blocks):
    values, problems = column(tmp_path, "number", ["1.5", "1.234", *["3"] * 200, "2,5"])
    assert (values[:2], values[-1]) == ([1.5, None], 2.5)
    assert "set decimal" in problems[1]


def test_a_cell_against_the_declared_mark_is_a_problem(tmp_path):
    assert column(tmp_path, "number", ["2.5", "2,5"], decimal=",")[0] == [None, 2.5]


def test_percentage_points_stay_as_written(tmp_path):
    assert column(tmp_path, "percent", ["33%", "12"])[0] == [33, 12]


def test_two_currencies_are_refused(tmp_path):
    with pytest.raises(DataError, match=r"mixes the currencies \$ and €"):
        column(tmp_path, "number", ["$3", "USD 3", "4 €"])


def test_missing_codes(tmp_path):
    assert column(tmp_path, "number", ["-999", "-999.0", "?", "4"], missing=("-999", "?"))[0] == [
        None,
        None,
        None,
        4,
    ]
    assert column(tmp_path, "covariate", ["?", "north"], missing=("?",))[0] == [None, "north"]
    assert column(tmp_path, "text", ["NA", "None", "NULL"])[0] == ["NA", "None", None]


def test_ids_survive_or_are_refused(tmp_path):
    values, problems = column(tmp_path, "unit", ["007", "12e45", "12.0", "1.23457E+18"])
    assert values == ["007", "12e45", "12", None]
    assert "rounded" in problems[3]


def test_flags(tmp_path):
    values, problems = column(tmp_path, "flag", ["Yes", "n", "TRUE", "0.0", "", "2"])
    assert values == [True, False, True, False, None, None]
    assert problems[4:] == [None, "v: not 0/1, yes/no or true/false ('2')"]


@pytest.mark.parametrize(
    "cell",
    ["2026-01-31", "2026/1/31", "31/01/2026", "1/31/2026", "31.01.2026", "1/31/26", "31 Jan 2026",
     "31-JAN-26", "January 31st, 2026", "Sat, 31 Jan 2026 10:00:00 GMT", "20260131", "46053",
     "46053.75", "2026-01-31 23:59:59.5", "1/31/2026 11:30 PM", "2026-01-31T23:30:00Z",
     "2026-02-01T00:30:00+01:00", "2026-02-01 05:00:00 +0530",
     "1769860800", "1769860800000", "2026年1月31日", "2026-W05-6", "20260131T120000Z"],
)  # fmt: skip
def test_date_spellings(tmp_path, cell):
    assert column(tmp_path, "date", [cell]) == ([date(2026, 1, 31)], [None])


def test_day_or_month_first(tmp_path, small_blocks):
    for unclear in ("03/04/2026", "26/01/05"):
        with pytest.raises(
            DataError, match=rf"'{unclear}' could have the day or the month first.*date_format"
        ):
            column(tmp_path, "date", [unclear])
    assert column(tmp_path, "date", ["03/04/2026"], date_format="month_first")[0] == [
        date(2026, 3, 4)
    ]
    assert column(tmp_path, "date", ["26/01/05"], date_format="%y/%m/%d")[0] == [date(2026, 1, 5)]
    assert column(tmp_path, "date", [*["03/04/2026"] * 100, "13/04/2026"])[0][0] == date(2026, 4, 3)


def test_offsets_are_converted_and_naive_times_are_local(tmp_path):
    # New York's clocks go forward on Sunday 8 March, so that Monday starts at 04:00 UTC and not
    # 05:00.
    cells = ["2026-03-02T04:30:00Z", "2026-03-09T04:30:00Z", "2026-03-09T03:30:00Z"]
    days = [date(2026, 3, 1), date(2026, 3, 9), date(2026, 3, 8)]
    zone = {"timezone": "America/New_York"}
    assert column(tmp_path, "date", cells, **zone)[0] == days
    assert column(tmp_path, "date", [*cells, "2026-03-09 00:30"], **zone)[0] == [
        *days,
        date(2026, 3, 9),
    ]
    moments = [datetime.fromisoformat(cell).astimezone(UTC) for cell in cells]
    pq.write_table(pa.table({"v": moments}), tmp_path / "t.parquet")
    assert read(tmp_path / "t.parquet", [Field("v", "v", "date")], **zone)["v"].to_pylist() == days


COVARIATES = {
    "numbers": (["1", "2.5", "NA", "NaN"], [1, 2.5, None, None]),
    "one stray word": (["1", "2", "oops"], [1, 2, None]),
    "labels": (["north", "3", "south"], ["north", "3", "south"]),
    "postcodes": (["12345"] * 150 + ["01234"], ["12345"] * 150 + ["01234"]),
    "yes and no": (["yes", "No", ""], [1, 0, None]),
    "letters": (["F"] * 150 + ["M"], ["F"] * 150 + ["M"]),
    "labels after a long gap": ([""] * 150 + ["north"], [None] * 150 + ["north"]),
    "numbers after a word": (["oops"] + [""] * 150 + ["1", "2"], [None] * 151 + [1, 2]),
}


@pytest.mark.parametrize("case", COVARIATES)
def test_the_whole_file_decides_a_covariates_type(tmp_path, small_blocks, case):
    cells, values = COVARIATES[case]
    assert column(tmp_path, "covariate", cells)[0] == values


@pytest.mark.parametrize(
    "cells", [["1", "2", "3+"] * 10, [*map(str, range(100)), *["unknown"] * 300]]
)
def test_numbers_mixed_with_words_name_both_keys(tmp_path, cells):
    with pytest.raises(DataError, match=r"mixes .*missing = .*categorical = \['v'\]"):
        column(tmp_path, "covariate", cells)
    assert column(tmp_path, "category", cells)[0] == cells


def test_too_many_categories(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "CATEGORIES", 10)
    with pytest.raises(DataError, match="over 10 categories"):
        column(tmp_path, "covariate", [f"user{number}" for number in range(11)])


def test_a_timestamp_that_stands_for_never_is_a_problem(tmp_path):
    moments = [datetime.max.replace(tzinfo=UTC), datetime(1969, 12, 31, 12, tzinfo=UTC), None]
    pq.write_table(pa.table({"v": moments}), tmp_path / "t.parquet")
    table = read(tmp_path / "t.parquet", [Field("v", "v", "date")], timezone="Asia/Tokyo")
    assert table["v"].to_pylist() == [None, date(1969, 12, 31), None]
    assert table["problem"][0].as_py().startswith("v: not a date")
