"""What a workbook's cells hold besides a plain value: errors, formats, and strays far away."""

import re
import zipfile
from datetime import date, datetime, time, timedelta

import openpyxl
import pytest
from openpyxl.cell.rich_text import CellRichText, TextBlock
from openpyxl.cell.text import InlineFont
from openpyxl.utils.datetime import CALENDAR_MAC_1904, CALENDAR_WINDOWS_1900

from liftloop.errors import DataError
from liftloop.readers.formats.values import as_text
from liftloop.readers.formats.xls import xls_sheets
from liftloop.readers.formats.xlsx import xlsx_sheets
from liftloop.readers.request import Field
from tests.readers.reading import cut, read

FIELDS = [Field("id", "id", "unit"), Field("y", "y", "number")]
IN_POINTS = [Field("id", "id", "unit"), Field("y", "y", "percent")]


def book_of(*rows):
    book = openpyxl.Workbook()
    for row in (("id", "y"), *rows):
        book.active.append(row)
    return book


def saved(book, folder, edit_sheet=lambda xml: xml):
    book.save(folder / "plain.xlsx")
    with (
        zipfile.ZipFile(folder / "plain.xlsx") as plain,
        zipfile.ZipFile(folder / "t.xlsx", "w") as edited,
    ):
        for member in plain.namelist():
            xml = plain.read(member).decode()
            edited.writestr(member, edit_sheet(xml) if "worksheets/" in member else xml)
    return folder / "t.xlsx"


def with_prefix(xml):
    return re.sub("<(/?)", r"<\1s:", xml).replace("xmlns=", "xmlns:s=")


def ods(folder, *cells):
    """A spreadsheet with an id and one of `cells` in each row, and a stray cell far away."""

    def text(value):
        return f'<t:table-cell o:value-type="string"><x:p>{value}</x:p></t:table-cell>'

    rows = [text("id") + text("y"), *(text(f"u{n}") + cell for n, cell in enumerate(cells))]
    namespace = "urn:oasis:names:tc:opendocument:xmlns"
    content = (
        f'<o:document-content xmlns:o="{namespace}:office:1.0" xmlns:t="{namespace}:table:1.0" '
        f'xmlns:x="{namespace}:text:1.0" xmlns:c="calcext"><t:table t:name="data">'
        + "".join(f"<t:table-row>{row}</t:table-row>" for row in rows)
        + '<t:table-row t:number-rows-repeated="1000000"><t:table-cell/></t:table-row>'
        + f'<t:table-row><t:table-cell t:number-columns-repeated="16000"/>{text("x")}</t:table-row>'
        + "</t:table></o:document-content>"
    )
    with zipfile.ZipFile(folder / "t.ods", "w") as archive:
        archive.writestr("content.xml", content)
    return folder / "t.ods"


@pytest.mark.parametrize("epoch", [CALENDAR_WINDOWS_1900, CALENDAR_MAC_1904])
def test_plain_values_are_those_that_calamine_reads(tmp_path, epoch):
    book = book_of(
        (7, 1.234, -1e-9, 1e18, True, False, " é & <b> ", "007"),
        (),
        (None, date(2026, 1, 5), datetime(2026, 1, 11, 23, 59, 59), datetime(2026, 1, 12)),
        (datetime(2026, 3, 1, 1, 2, 3, 456000), time(12, 30), timedelta(hours=30)),
        (CellRichText("Spring ", TextBlock(InlineFont(b=True), "Sale")), 46000, 12.5, 3),
    )
    book.epoch = epoch
    for cell, code in {"B6": "[$-409]d-mmm;@", "C6": '[Red]0.0 "days"', "D6": r"0\d"}.items():
        book.active[cell].number_format = code
    path = saved(book, tmp_path)
    ours, theirs = (
        [(row.number, {at: as_text(v) for at, v in row.cells.items()}) for row in sheet.rows()]
        for [sheet] in (xlsx_sheets(path), xls_sheets(path))
    )
    assert len(ours) == 5
    assert ours == theirs


def test_a_percentage_is_read_as_shown_where_points_are_wanted(tmp_path):
    book = book_of(("a", 0.07), ("b", 0.01234), ("c", 12), ("d", 5))
    for cell, code in {"B2": "0%", "B3": "0.000%;[Red]-0.000%", "B5": '0"%"'}.items():
        book.active[cell].number_format = code
    path = saved(book, tmp_path)
    assert read(path, IN_POINTS)["y"].to_pylist() == [7, 1.234, 12, 5]
    assert read(path, FIELDS)["y"].to_pylist() == [0.07, 0.01234, 12, 5]
    path = ods(tmp_path, '<t:table-cell o:value-type="percentage" o:value="0.07"/>')
    assert read(path, IN_POINTS)["y"].to_pylist() == [7]


@pytest.mark.parametrize("edit", [str, with_prefix, lambda xml: re.sub(r' r="\w+"', "", xml)])
def test_errors_and_unsaved_formulas_are_problems(tmp_path, edit):
    book = book_of(("a", "#DIV/0!"), ("b", "=1+1"), ("#REF!", 1), ("d", 4))
    assert read(saved(book, tmp_path, edit), FIELDS)["problem"].to_pylist() == [
        "y: not a number ('#DIV/0!')",
        "y: not a number ('#formula with no saved value')",
        "id: a spreadsheet's error ('#REF!')",
        None,
    ]


@pytest.mark.parametrize(("results", "expected"), [("00", [None, None]), ("02", [0, 2])])
def test_zeros_that_stand_in_for_every_result_are_not_values(tmp_path, results, expected):
    book = book_of(("a", "=1-1"), ("b", "=1+1"))
    book.calculation.fullCalcOnLoad = True
    digits = iter(results)
    path = saved(
        book,
        tmp_path,
        lambda xml: re.sub("<v ?/>|<v></v>", lambda _: f"<v>{next(digits)}</v>", xml),
    )
    assert read(path, FIELDS)["y"].to_pylist() == expected


def test_errors_and_unsaved_formulas_in_opendocument(tmp_path):
    path = ods(
        tmp_path,
        '<t:table-cell t:formula="of:=A1" o:value-type="string" o:string-value="" '
        'c:value-type="error"><x:p>#VALUE!</x:p></t:table-cell>',
        '<t:table-cell t:formula="of:=A1" o:value-type="float" o:value="0"><x:p>Err:502</x:p>'
        "</t:table-cell>",
        '<t:table-cell t:formula="of:=1+1"/>',
        '<t:table-cell t:formula="of:=1+1" o:value-type="float" o:value="2"/>',
        "<t:table-cell/>",
    )
    table = read(path, FIELDS)
    assert table["y"].to_pylist() == [None, None, None, 2, None]
    assert table["problem"].is_valid().to_pylist() == [True, True, True, False, False]


def test_a_stray_cell_far_away_is_left_out_with_a_notice(tmp_path):
    book = book_of(("a", 1), ("b", 2))
    book.active["XFD1048576"] = "oops"
    book.create_sheet("notes")["XFD1048576"] = "oops"
    found = cut(saved(book, tmp_path), FIELDS)
    assert found.rows == 2
    assert "row 1,048,576" in found.notices[0]
    with pytest.raises(DataError, match="'notes' is empty down to row 1,048,576"):
        cut(tmp_path / "t.xlsx", FIELDS, sheet="notes")
