"""Finds the table in an Excel or OpenDocument workbook."""

import zipfile
import zlib
from collections.abc import Iterable, Iterator
from decimal import Decimal
from itertools import takewhile
from pathlib import Path
from typing import NamedTuple
from xml.etree.ElementTree import ParseError

import numpy as np
import pyarrow as pa

from liftloop.errors import ConfigError, DataError, did_you_mean
from liftloop.readers import limits
from liftloop.readers.formats.header import HEADER_SEARCH_ROWS, find_header
from liftloop.readers.formats.ods import ods_sheets
from liftloop.readers.formats.raw import RawBatch, RawTable
from liftloop.readers.formats.sheets import Percentage, Sheet, SheetRow
from liftloop.readers.formats.values import as_column, as_text
from liftloop.readers.formats.xls import xls_sheets
from liftloop.readers.formats.xlsx import xlsx_sheets
from liftloop.readers.names import fold_name
from liftloop.readers.request import Request

_BATCH_ROWS = 50_000
_DAMAGE = (
    ValueError,
    LookupError,
    EOFError,
    RuntimeError,
    ParseError,
    zipfile.BadZipFile,
    zlib.error,
)


class _Header(NamedTuple):
    row_number: int
    names: list[str]


def open_workbook(path: Path, name: str, request: Request, is_zipped: bool) -> RawTable:
    """Loads the sheet that fits `request` from the workbook that messages call `name`."""
    notices: list[str] = []
    try:
        sheet = _choose_sheet(_find_sheets(path, name, is_zipped, notices), name, request)
        all_rows = [row for row in sheet.rows() if _has_values(row, row.cells)]
    except _DAMAGE as error:
        raise DataError(
            f"{name} cannot be read as a workbook ({error}). Is it damaged or password-protected?"
        ) from None
    if all_rows and all_rows[0].number > HEADER_SEARCH_ROWS:
        raise DataError(
            f"{name}: sheet {sheet.name!r} is empty down to row {all_rows[0].number:,}. Put the "
            f"table's header in its first {HEADER_SEARCH_ROWS} rows."
        )
    header = _find_sheet_header(all_rows, request)
    named = [position for position, column in enumerate(header.names) if column]
    rows: list[SheetRow] = []
    stray_rows: list[SheetRow] = []
    for row in all_rows:
        if row.number > header.row_number:
            (rows if _has_values(row, named) else stray_rows).append(row)
    if stray_rows:
        notices.append(
            f"{name}: left out {len(stray_rows):,} row(s) with cells only outside the table's "
            f"columns, the first being row {stray_rows[0].number:,}."
        )

    def batches(positions: list[int]) -> Iterator[RawBatch]:
        for start in range(0, len(rows), _BATCH_ROWS):
            batch = rows[start : start + _BATCH_ROWS]
            columns = [
                _column([row.cells.get(at) for row in batch], header.names[at], request)
                for at in positions
            ]
            yield RawBatch(columns=columns, row_numbers=np.array([row.number for row in batch]))

    above_header = takewhile(lambda row: row.number < header.row_number, all_rows)
    titles = [" ".join(map(as_text, row.cells.values())) for row in above_header]
    return RawTable(
        header=header.names, batches=batches, handmade=True, notices=notices, titles=titles
    )


def _find_sheets(path: Path, name: str, is_zipped: bool, notices: list[str]) -> list[Sheet]:
    """A workbook's sheets. What its format hides is added to `notices`."""
    if is_zipped:
        with zipfile.ZipFile(path) as archive:
            members = archive.namelist()
            unpacked_bytes = sum(member.file_size for member in archive.infolist())
        if unpacked_bytes > limits.WORKBOOK_BYTES:
            raise DataError(
                f"{name} unpacks to over {limits.WORKBOOK_BYTES // limits.GIGABYTE} GB, the "
                "limit. Save it as CSV."
            )
        if "content.xml" in members:
            return ods_sheets(path, name)
        if "xl/workbook.bin" not in members:
            return xlsx_sheets(path)
    notices.append(
        f"{name} is a binary workbook, in which an error such as #DIV/0! reads as an empty cell "
        "and 12% as 0.12. If it has either, save it as .xlsx."
    )
    return xls_sheets(path)


def _has_values(row: SheetRow, positions: Iterable[int]) -> bool:
    return any(row.cells.get(position, " ") != " " for position in positions)


def _column(values: list[object], column: str, request: Request) -> pa.Array:
    """A column as text. Where percentage points are wanted, a percentage is spelled as shown."""
    if "percent" in request.kinds_of(column):
        values = [
            as_text(Decimal(repr(value)).scaleb(2)) + "%"
            if isinstance(value, Percentage)
            else value
            for value in values
        ]
    return as_column(values, are_labels=request.holds_labels(column))


def _find_sheet_header(rows: Iterable[SheetRow], request: Request) -> _Header:
    first_rows = list(takewhile(lambda row: row.number <= HEADER_SEARCH_ROWS, rows))
    if not first_rows:
        return _Header(row_number=0, names=[])
    width = max(max(row.cells) for row in first_rows) + 1
    texts = [[as_text(row.cells.get(at)).strip() for at in range(width)] for row in first_rows]
    index = find_header(texts, request)
    return _Header(row_number=first_rows[index].number, names=texts[index])


def _choose_sheet(sheets: list[Sheet], name: str, request: Request) -> Sheet:
    """The sheet that the config names, else the visible one that fits the request best."""
    if request.sheet is not None:
        for sheet in sheets:
            if fold_name(sheet.name) == fold_name(request.sheet):
                return sheet
        hint = did_you_mean(request.sheet, [sheet.name for sheet in sheets])
        raise ConfigError(f"{name} has no sheet {request.sheet!r}.{hint}")
    if not sheets:
        raise DataError(f"{name} has no worksheet.")
    visible = [sheet for sheet in sheets if sheet.is_visible] or sheets[:1]
    if len(visible) == 1:
        return visible[0]

    scores = {sheet.name: _sheet_score(sheet, request) for sheet in visible}
    best_score = max(scores.values())
    best_sheets = [sheet for sheet in visible if scores[sheet.name] == best_score]
    full_score = max(len(request.fields), 1)
    if len(best_sheets) > 1 and best_score >= full_score:
        listed = ", ".join(repr(sheet.name) for sheet in best_sheets)
        setting = request.setting(f"sheet = {best_sheets[0].name!r}")
        raise DataError(
            f"{name} has a table that fits on each of the sheets {listed}. Set {setting}."
        )
    return best_sheets[0]


def _sheet_score(sheet: Sheet, request: Request) -> int:
    """How many requested columns a sheet has. If none are, the rows of any table."""
    names = _find_sheet_header(sheet.rows(), request).names
    if request.fields:
        return request.count_fields_in(names)
    is_table = len([column for column in names if column]) > 1
    return sum(1 for _ in sheet.rows()) if is_table else 0
