"""Reads the cells of Excel's binary workbooks, .xls and .xlsb, with calamine.

calamine gives an error as an empty cell, and does not tell how a number is shown.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from liftloop.readers.formats.sheets import Sheet, SheetRow


def xls_sheets(path: Path) -> list[Sheet]:
    """The worksheets of the workbook at `path`."""
    with _open(path) as book:
        return [
            Sheet(
                name=sheet.name,
                is_visible=sheet.visible == SheetVisibleEnum.Visible,
                rows=partial(_rows, path, sheet.name),
            )
            for sheet in book.sheets_metadata
            if sheet.typ == SheetTypeEnum.WorkSheet
        ]


def _rows(path: Path, sheet: str) -> Iterator[SheetRow]:
    with _open(path) as book:
        grid = book.get_sheet_by_name(sheet).to_python(skip_empty_area=False)
    for number, values in enumerate(grid, start=1):
        cells: dict[int, object] = {at: value for at, value in enumerate(values) if value != ""}
        if cells:
            yield SheetRow(number=number, cells=cells)


@contextmanager
def _open(path: Path) -> Iterator[CalamineWorkbook]:
    """The workbook. A failure to read it is a ValueError, as for the other kinds."""
    try:
        with path.open("rb") as file, CalamineWorkbook.from_filelike(file) as book:
            yield book
    except CalamineError as error:
        raise ValueError(str(error)) from None
