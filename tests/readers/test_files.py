"""Every way of saving one table gives the rows of the clean file, or a message naming the cause."""

import bz2
import csv
import gzip
import io
import json
import lzma
import zipfile
from datetime import date
from decimal import Decimal

import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from liftloop.errors import ConfigError, DataError
from liftloop.readers import limits
from liftloop.readers.formats import text
from liftloop.readers.request import Field
from tests.readers.reading import FIELDS, cut, read, written

HEADER = "customer_id,day,group,revenue,seen,region\n"
ROWS = [
    "007,2026-01-05,holdout,0,0,north\n",
    "1234567890123456789,2026-01-06,treated,1234.5,1,Zürich\n",
    "0012,2026-01-14,treated,-12.25,1,NA\n",
]
CLEAN = HEADER + "".join(ROWS)
EXPECTED = {
    "unit_id": ["007", "1234567890123456789", "0012"],
    "date": [date(2026, 1, 5), date(2026, 1, 6), date(2026, 1, 14)],
    "arm": ["holdout", "treated", "treated"],
    "outcome": [0.0, 1234.5, -12.25],
    "exposed": [False, True, True],
    "x.region": ["north", "Zürich", "NA"],
    "problem": [None] * 3,
}
TYPED = dict(zip(HEADER.strip().split(","), EXPECTED.values(), strict=False))


def values(path, **options):
    return read(path, **options).drop_columns(["file", "row"]).to_pydict()


def each_line(change):
    return "".join(change(line) + "\n" for line in CLEAN.splitlines())


def zipped(content):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr("t.csv", content)
    return buffer.getvalue()


SAME = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "western windows": CLEAN.encode("cp1252"),
    "utf-32": CLEAN.encode("utf-32"),
    "decomposed accents": CLEAN.replace("ü", "u\u0308"),
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "old mac line ends": CLEAN.replace("\n", "\r"),
    "no final line end": CLEAN.strip(),
    "semicolons and decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "bars": CLEAN.replace(",", "|"),
    "sep line": "sep=;\n" + CLEAN.replace(",", ";"),
    "all quoted": each_line(lambda line: '"' + line.replace(",", '","') + '"'),
    "spaces before quotes": each_line(lambda line: '"' + line.replace(",", '", "') + '"'),
    "spaces everywhere": each_line(lambda line: " " + line.replace(",", " , ") + "\u00a0"),
    "header as words": HEADER.replace("_", " ").title() + "".join(ROWS),
    "columns reversed": each_line(lambda line: ",".join(reversed(line.split(",")))),
    "title rows": "Weekly revenue by group,,,,,\nExported,2026-01-20\n\n" + CLEAN,
    "blank rows": HEADER + ROWS[0] + "\n   \n,,,,,\n" + ROWS[1] + ROWS[2] + ",,,,,\n",
    "only rows of separators": CLEAN + ",,,,,\n",
    "total row": CLEAN + "Total,,,1222.25,2,\n\n",
    "repeated header": HEADER + ROWS[0] + HEADER + ROWS[1] + ROWS[2],
    "code fence": "```csv\n" + CLEAN + "```\n",
    "trailing separators": each_line(lambda line: line + ","),
    "trailing separators in rows only": HEADER + "".join(row.replace("\n", ",\n") for row in ROWS),
    "a stray byte in an unused column": CLEAN.encode().replace(b"\n", b",caf\xe9\n"),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zstd": pa.compress(CLEAN.encode(), "zstd", asbytes=True),
    "zip": zipped(CLEAN),
    "json lines": "".join(
        json.dumps(dict(zip(TYPED, row, strict=True)), default=str) + "\n"
        for row in zip(*TYPED.values(), strict=True)
    ),
}


@pytest.mark.parametrize("form", SAME)
def test_gives_the_rows_of_the_clean_file(tmp_path, form):
    assert values(written(tmp_path, SAME[form])) == EXPECTED


REFUSED = {
    "two encodings": (
        CLEAN.encode().replace(b"north", b"Gen\xe8ve"),
        r"line 2.*cp1252 reads 'Genève'.*encoding = ",
    ),
    "rds": (gzip.compress(b"X\n\0\0\0\3\0\4\3\1\0\3\5\0"), r"R data file.*write\.csv"),
    "rdata": (lzma.compress(b"RDX3\nX\n\0\0\0\3\0\4\3\1"), r"R data file.*write\.csv"),
    "feather": (b"ARROW1\0\0\xff\xff", "Feather file"),
    "unclosed quote": (CLEAN.replace("north", '"north'), "line 2: a quote opens"),
    "repeated column": (
        each_line(lambda line: line + "," + line.split(",")[3]),
        "2 columns named 'revenue'",
    ),
    "second table": (
        CLEAN + "day,customer_id,group,revenue,seen,region\n",
        "line 5: a second header",
    ),
    "cut-off gzip": (gzip.compress(CLEAN.encode())[:-12], "cannot be unpacked"),
    "cut-off parquet": (b"PAR1\x15\x04", "cannot be read as Parquet"),
    "cut-off workbook": (b"PK\x03\x04abc", "damaged workbook"),
    "json array": ('[\n{"a":\n1}\n]', "not JSON Lines"),
    "web page": ("<!DOCTYPE html><p>Sign in", "web page"),
    "no readable date": (
        CLEAN.replace("2026-01-", "day "),
        "no row has a readable date.*date_format",
    ),
    "long cell": (CLEAN.replace("north", "n" * (limits.FIELD_BYTES + 1)), "limit of 1 MB"),
    "too many columns": (HEADER.strip() + ",c" * limits.COLUMNS, "the limit is 20,000"),
}


@pytest.mark.parametrize("form", REFUSED)
def test_refusals_name_the_cause(tmp_path, form):
    content, message = REFUSED[form]
    with pytest.raises(DataError, match=rf"t\.csv.*{message}"):
        read(written(tmp_path, content))


def test_a_declared_code_page_does_not_spoil_utf8_files(tmp_path):
    for encoding in ("cp1252", "utf-8"):
        assert values(written(tmp_path, CLEAN.encode(encoding)), encoding="cp1252") == EXPECTED


def test_an_unknown_column_gets_a_suggestion(tmp_path):
    with pytest.raises(ConfigError, match=r"no column 'revenue'.*Did you mean 'revenues'"):
        read(written(tmp_path, CLEAN.replace("revenue", "revenues")))


def test_a_file_that_unpacks_too_far_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "UNPACKED_BYTES", 1 << 20)
    with pytest.raises(DataError, match="unpacks to over 500 times"):
        read(written(tmp_path, bz2.compress((CLEAN + "\n" * (2 << 20)).encode())))


def test_shifted_and_short_rows_are_problems_with_their_line_numbers(tmp_path):
    table = read(
        written(tmp_path, CLEAN + "\n8,2026-01-14,treated,1,234,1,north\n9,2026-01-14,treated,12")
    )
    assert table["row"].to_pylist() == [2, 3, 4, 6, 7]
    assert table["outcome"].to_pylist()[3:] == [None, None]
    assert [problem[-9:] for problem in table["problem"].to_pylist()[3:]] == [
        "(7 for 6)",
        "(4 for 6)",
    ]


def test_a_campaign_called_total_is_kept(tmp_path):
    fields = [Field("campaign_id", "campaign", "text"), Field("spend", "spend", "number")]
    assert len(read(written(tmp_path, "campaign,spend\nShell,5\nBP,6\nTotal,7\n"), fields)) == 3
    assert cut(written(tmp_path, "campaign,spend\nShell,5\nBP,6\nTotal,11\n"), fields).rows == 2


def test_a_family_of_columns_keeps_each_name(tmp_path):
    fields = [Field("outcome", "ad_revenue", "number"), Field("e.*", "ad_*", "flag")]
    table = read(written(tmp_path, "Ad Spring,ad_007,ad_revenue\nyes,0,3\n,1,4\n"), fields)
    assert table.select(["e.007", "e.Spring"]).to_pydict() == {
        "e.007": [False, True],
        "e.Spring": [True, None],
    }
    assert "e.revenue" not in table.column_names


@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(st.lists(st.text('ab,"\n; é', max_size=6), min_size=1, max_size=40), st.integers(16, 90))
def test_any_quoting_survives_any_block_boundary(tmp_path_factory, cells, block):
    content = io.StringIO()
    csv.writer(content).writerows([("n", "v"), *enumerate(cells)])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(text, "FIRST_BLOCK_BYTES", block)
        patch.setattr(text, "BLOCK_BYTES", block)
        path = written(tmp_path_factory.getbasetemp(), content.getvalue())
        table = read(path, [Field("n", "n", "text"), Field("v", "v", "text")])
    assert table["v"].to_pylist() == [cell.strip() or None for cell in cells]
    assert table["problem"].null_count == len(cells)


def test_parquet_of_any_column_types(tmp_path):
    stored = TYPED | {
        "group": pa.array(TYPED["group"]).dictionary_encode(),
        "revenue": [Decimal(str(value)) for value in TYPED["revenue"]],
        "seen": pa.array([0, 1, 1], pa.int8()),
        "region": pa.array(TYPED["region"], pa.large_string()),
    }
    pq.write_table(pa.table(stored), tmp_path / "t.parquet")
    assert values(tmp_path / "t.parquet") == EXPECTED


def test_numeric_ids_become_text_unless_digits_are_lost(tmp_path):
    ids = {
        "exact": [1234567890123456789, 7],
        "float": [1.2345678901234568e18, 7.0],
        "user": [{"id": 1}, {"id": 2}],
    }
    pq.write_table(pa.table(ids), tmp_path / "t.parquet")
    table = read(
        tmp_path / "t.parquet",
        [Field(name, name, "unit") for name in ("exact", "float", "user.id")],
    )
    assert table["exact"].to_pylist() == ["1234567890123456789", "7"]
    assert table["float"].to_pylist() == [None, "7"]
    assert table["user.id"].to_pylist() == ["1", "2"]
    assert "loses digits" in table["problem"][0].as_py()


def test_json_lines_with_absent_nested_and_broken_fields(tmp_path):
    content = (
        '// exported today\n{"user": {"id": 1234567890123456789}}\n'
        '{"user": {"id": 2}, "v": 1.234}\n{"user": {"id'
    )
    table = read(
        written(tmp_path, content), [Field("unit_id", "user.id", "unit"), Field("v", "v", "number")]
    )
    assert table["unit_id"].to_pylist() == ["1234567890123456789", "2", None]
    assert table["v"].to_pylist() == [None, 1.234, None]
    assert table["problem"].to_pylist() == [None, None, "line: not a JSON object"]


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


TABLE = [list(TYPED), *zip(*TYPED.values(), strict=True)]


def test_excel_finds_the_sheet_and_the_header(tmp_path):
    rows = [["Results"], [], *TABLE, [], ["Total", None, None, 1222.25]]
    path = workbook(tmp_path / "t.xlsx", notes=[["Read me"]], data=rows)
    assert values(path) == EXPECTED
    assert read(path)["row"].to_pylist() == [4, 5, 6]


def test_excel_with_two_fitting_sheets_needs_the_key(tmp_path):
    path = workbook(tmp_path / "t.xlsx", old=TABLE[:2], new=TABLE)
    with pytest.raises(DataError, match="sheet = 'old'"):
        read(path)
    assert values(path, sheet="New") == EXPECTED


def test_excel_errors_and_rounded_ids_are_problems(tmp_path):
    rows = [
        TABLE[0],
        [1, date(2026, 1, 5), "a", "#DIV/0!", 1, "x"],
        [1234567890123456789, *TABLE[1][1:]],
    ]
    problems = read(workbook(tmp_path / "t.xlsx", data=rows), FIELDS)["problem"].to_pylist()
    assert problems[0] == "revenue: not a number ('#DIV/0!')"
    assert "spreadsheet has rounded" in problems[1]
