"""Opens Excel and OpenDocument workbooks."""

import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np
from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from liftloop.errors import ConfigError, DataError, did_you_mean
from liftloop.readers import limits
from liftloop.readers.formats.header import HEADER_SEARCH_ROWS, find_header
from liftloop.readers.formats.raw import RawBatch, RawTable
from liftloop.readers.formats.values import as_column, as_text
from liftloop.readers.names import fold_name
from liftloop.readers.request import Request

_BATCH_ROWS = 50_000
# A cell of type "e" in a sheet's XML: its column's letters, its row's number and its text.
_ERROR_CELL = re.compile(
    rb'<c r="([A-Z]+)(\d+)"[^>]* t="e"[^>]*>(?:<f[^>]*/>|<f[^>]*>[^<]*</f>)?<v>([^<]*)</v>'
)


class _Header(NamedTuple):
    row_index: int
    names: list[str]


class _ErrorCell(NamedTuple):
    row_index: int
    column_index: int
    text: str


def open_workbook(path: Path, name: str, request: Request) -> RawTable:
    """Loads the sheet that fits `request` from the workbook that messages call `name`."""
    rows = _load_sheet(path, name, request)
    header = _find_sheet_header(rows, request)

    def batches(positions: list[int]) -> Iterator[RawBatch]:
        below_header = range(header.row_index + 1, len(rows))
        filled = [index for index in below_header if not _is_blank(rows[index])]
        for start in range(0, len(filled), _BATCH_ROWS):
            indices = filled[start : start + _BATCH_ROWS]
            columns = [
                as_column([rows[index][position] for index in indices]) for position in positions
            ]
            yield RawBatch(columns=columns, row_numbers=np.array(indices) + 1)

    return RawTable(header=header.names, batches=batches, handmade=True)


def _load_sheet(path: Path, name: str, request: Request) -> list[list[Any]]:
    is_zipped = zipfile.is_zipfile(path)
    if is_zipped:
        _check_unpacked_size(path, name)
    try:
        with path.open("rb") as file, CalamineWorkbook.from_filelike(file) as book:
            sheet = _choose_sheet(book, name, request)
            rows: list[list[Any]] = book.get_sheet_by_name(sheet).to_python(skip_empty_area=False)
    except CalamineError as error:
        raise DataError(
            f"{name} cannot be read as a workbook ({error}). Is it damaged or password-protected?"
        ) from None
    if is_zipped:
        for cell in _error_cells(path, sheet):
            if cell.row_index < len(rows) and cell.column_index < len(rows[cell.row_index]):
                rows[cell.row_index][cell.column_index] = cell.text
    return rows


def _check_unpacked_size(path: Path, name: str) -> None:
    with zipfile.ZipFile(path) as archive:
        unpacked_bytes = sum(member.file_size for member in archive.infolist())
    if unpacked_bytes > limits.WORKBOOK_BYTES:
        raise DataError(
            f"{name} unpacks to over {limits.WORKBOOK_BYTES // limits.GIGABYTE} GB, the limit. "
            "Save it as CSV."
        )


def _is_blank(row: list[Any]) -> bool:
    return all(cell in ("", " ") for cell in row)


def _find_sheet_header(rows: list[list[Any]], request: Request) -> _Header:
    texts = [[as_text(cell).strip() for cell in row] for row in rows[:HEADER_SEARCH_ROWS]]
    index = find_header(texts, request)
    return _Header(row_index=index, names=texts[index] if texts else [])


def _choose_sheet(book: CalamineWorkbook, name: str, request: Request) -> str:
    """The sheet that the config names, else the visible one that fits the request best."""
    if request.sheet is not None:
        for sheet in book.sheet_names:
            if fold_name(sheet) == fold_name(request.sheet):
                return sheet
        hint = did_you_mean(request.sheet, book.sheet_names)
        raise ConfigError(f"{name} has no sheet {request.sheet!r}.{hint}")
    visible = [
        sheet.name
        for sheet in book.sheets_metadata
        if sheet.typ == SheetTypeEnum.WorkSheet and sheet.visible == SheetVisibleEnum.Visible
    ]
    if not visible:
        return book.sheet_names[0]
    if len(visible) == 1:
        return visible[0]

    scores = {sheet: _sheet_score(book, sheet, request) for sheet in visible}
    best_score = max(scores.values())
    best_sheets = [sheet for sheet in visible if scores[sheet] == best_score]
    full_score = max(len(request.fields), 1)
    if len(best_sheets) > 1 and best_score >= full_score:
        listed = ", ".join(map(repr, best_sheets))
        setting = request.setting(f"sheet = {best_sheets[0]!r}")
        raise DataError(
            f"{name} has a table that fits on each of the sheets {listed}. Set {setting}."
        )
    return best_sheets[0]


def _sheet_score(book: CalamineWorkbook, sheet: str, request: Request) -> int:
    """How many requested columns a sheet has. If none are requested, 1 for having any table."""
    rows = book.get_sheet_by_name(sheet).to_python(nrows=HEADER_SEARCH_ROWS)
    names = _find_sheet_header(rows, request).names
    if request.fields:
        return request.count_fields_in(names)
    return 1 if len(names) > 1 else 0


def _error_cells(path: Path, sheet: str) -> Iterator[_ErrorCell]:
    """Finds cells such as #DIV/0! in an .xlsx file.

    calamine gives them as empty, but a failed formula must not pass for a missing value.
    """
    xml = _sheet_xml(path, sheet)
    if xml is None or b't="e"' not in xml:
        return
    for letters, row_number, text in _ERROR_CELL.findall(xml):
        yield _ErrorCell(
            row_index=int(row_number) - 1,
            column_index=_column_number(letters.decode()) - 1,
            text=text.decode(),
        )


def _sheet_xml(path: Path, sheet: str) -> bytes | None:
    """The XML of a sheet, or None if the workbook is not an .xlsx file."""
    with zipfile.ZipFile(path) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            return None
        sheets = ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet")
        entry = next(item for item in sheets if item.get("name") == sheet)
        link_id = next(value for key, value in entry.items() if key.endswith("}id"))
        links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
        target = next(link.get("Target", "") for link in links if link.get("Id") == link_id)
        member = target.removeprefix("/") if target.startswith("/") else f"xl/{target}"
        return archive.read(member)


def _column_number(letters: str) -> int:
    """1 for column A, 26 for Z, 27 for AA."""
    number = 0
    for letter in letters:
        number = number * 26 + (ord(letter) - ord("A") + 1)
    return number
