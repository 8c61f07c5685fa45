"""Excel and OpenDocument workbooks."""

import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from liftloop.errors import ConfigError, DataError, did_you_mean
from liftloop.readers import limits
from liftloop.readers.formats.delimited import HEADER_SEARCH_ROWS, find_header
from liftloop.readers.formats.values import as_column, as_text
from liftloop.readers.request import RawBatch, RawTable, Request, fold

_BATCH_ROWS = 50_000
_ERROR_CELL = re.compile(
    rb'<c r="([A-Z]+)(\d+)"[^>]* t="e"[^>]*>(?:<f[^>]*/>|<f[^>]*>[^<]*</f>)?<v>([^<]*)</v>'
)


def open_workbook(path: Path, name: str, request: Request) -> RawTable:
    zipped = zipfile.is_zipfile(path)
    if zipped:
        with zipfile.ZipFile(path) as archive:
            if sum(item.file_size for item in archive.infolist()) > limits.WORKBOOK_BYTES:
                raise DataError(
                    f"{name} unpacks to over {limits.WORKBOOK_BYTES >> 30} GB, the limit. Save it as CSV."
                )
    try:
        with path.open("rb") as file, CalamineWorkbook.from_filelike(file) as book:
            sheet = _choose_sheet(book, name, request)
            rows: list[list[Any]] = book.get_sheet_by_name(sheet).to_python(skip_empty_area=False)
    except CalamineError as error:
        raise DataError(
            f"{name} cannot be read as a workbook ({error}). Is it damaged or password-protected?"
        ) from None
    for row, column, text in _error_cells(path, sheet) if zipped else ():
        if row < len(rows) and column < len(rows[row]):
            rows[row][column] = text
    start, header = _header(rows, request)

    def batches(positions: list[int]) -> Iterator[RawBatch]:
        filled = [
            at
            for at in range(start + 1, len(rows))
            if any(cell != "" and cell != " " for cell in rows[at])
        ]
        for first in range(0, len(filled), _BATCH_ROWS):
            chosen = filled[first : first + _BATCH_ROWS]
            columns = [as_column([rows[at][position] for at in chosen]) for position in positions]
            yield RawBatch(columns, np.array(chosen) + 1)

    return RawTable(header, batches, handmade=True)


def _header(rows: list[list[Any]], request: Request) -> tuple[int, list[str]]:
    texts = [[as_text(cell).strip() for cell in row] for row in rows[:HEADER_SEARCH_ROWS]]
    start = find_header(texts, request)
    return start, texts[start] if texts else []


def _choose_sheet(book: CalamineWorkbook, name: str, request: Request) -> str:
    if request.sheet is not None:
        for sheet in book.sheet_names:
            if fold(sheet) == fold(request.sheet):
                return sheet
        raise ConfigError(
            f"{name} has no sheet {request.sheet!r}.{did_you_mean(request.sheet, book.sheet_names)}"
        )
    sheets = [
        sheet.name
        for sheet in book.sheets_metadata
        if sheet.typ == SheetTypeEnum.WorkSheet and sheet.visible == SheetVisibleEnum.Visible
    ]
    if len(sheets) <= 1:
        return (sheets or book.sheet_names)[0]
    scores = {}
    for sheet in sheets:
        rows = book.get_sheet_by_name(sheet).to_python(nrows=HEADER_SEARCH_ROWS)
        header = _header(rows, request)[1]
        scores[sheet] = request.matches(header) if request.fields else len(header) > 1
    best = [sheet for sheet in sheets if scores[sheet] == max(scores.values())]
    if len(best) > 1 and scores[best[0]] >= max(len(request.fields), 1):
        raise DataError(
            f"{name} has a table that fits on each of the sheets {', '.join(map(repr, best))}. "
            f"Set {request.setting(f'sheet = {best[0]!r}')}."
        )
    return best[0]


def _error_cells(path: Path, sheet: str) -> Iterator[tuple[int, int, str]]:
    """Cells such as #DIV/0!, which calamine gives as empty: a failed formula must not pass for a missing value."""
    with zipfile.ZipFile(path) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            return
        sheets = ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet")
        entry = next(item for item in sheets if item.get("name") == sheet)
        link = next(value for key, value in entry.items() if key.endswith("}id"))
        links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
        target = next(item.get("Target", "") for item in links if item.get("Id") == link)
        xml = archive.read(target[1:] if target.startswith("/") else f"xl/{target}")
    for letters, row, text in _ERROR_CELL.findall(xml) if b't="e"' in xml else ():
        column = sum((letter - 64) * 26**power for power, letter in enumerate(reversed(letters)))
        yield int(row) - 1, column - 1, text.decode()
