"""Reads the cells of an OpenDocument spreadsheet, with their errors and percentages."""

import re
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from xml.etree.ElementTree import Element, iterparse
from zipfile import ZipFile

from liftloop.errors import DataError
from liftloop.readers import limits
from liftloop.readers.cells.parsing import UNSAVED_FORMULA
from liftloop.readers.formats.sheets import Percentage, Sheet, SheetRow, attributes_of, local_name

_ERROR_TEXT = re.compile(r"#[^#\s]+[!?]|#N/A|Err:\d+")
_SPACING = {"tab": "\t", "line-break": "\n"}


def ods_sheets(path: Path, name: str) -> list[Sheet]:
    """The sheets of the spreadsheet at `path`, which messages call `name`."""
    sheets = []
    hidden_styles = set()
    rows: list[SheetRow] = []
    next_number = 1
    cell_count = 0
    for element in _elements(path):
        tag = local_name(element.tag)
        if tag == "table-row":
            repeats = int(attributes_of(element).get("number-rows-repeated", 1))
            if cells := _cells_of(element):
                cell_count += repeats * len(cells)
                if cell_count > limits.WORKBOOK_CELLS:
                    raise DataError(
                        f"{name} has over {limits.WORKBOOK_CELLS:,} filled cells, the limit. "
                        "Save the table as CSV."
                    )
                numbers = range(next_number, next_number + repeats)
                rows += [SheetRow(number=number, cells=cells) for number in numbers]
            next_number += repeats
            element.clear()
        elif tag == "table":
            is_visible = attributes_of(element).get("style-name") not in hidden_styles
            title = attributes_of(element).get("name", "")
            sheets.append(Sheet(name=title, is_visible=is_visible, rows=partial(iter, rows)))
            rows = []
            next_number = 1
        elif tag == "style" and _hides_sheet(element):
            hidden_styles.add(attributes_of(element).get("name"))
    return sheets


def _elements(path: Path) -> Iterator[Element]:
    with ZipFile(path) as archive, archive.open("content.xml") as xml:
        for _, element in iterparse(xml):
            yield element


def _hides_sheet(style: Element) -> bool:
    return any(attributes_of(properties).get("display") == "false" for properties in style)


def _cells_of(row: Element) -> dict[int, object]:
    cells: dict[int, object] = {}
    column = 0
    for cell in row:
        repeats = int(attributes_of(cell).get("number-columns-repeated", 1))
        value = _value(cell)
        if value != "":
            cells.update(dict.fromkeys(range(column, min(column + repeats, limits.COLUMNS)), value))
        column += repeats
    return cells


def _value(cell: Element) -> object:
    """A cell's value: "" if it is empty, and the text of an error such as #DIV/0!."""
    attributes = attributes_of(cell)
    value_type = attributes.get("value-type")
    shown = "\n".join(_text_of(child) for child in cell if local_name(child.tag) == "p")
    has_formula = "formula" in attributes
    # LibreOffice says so in a `value-type` of its own. Other programs only show the error.
    is_error = "error" in (value for key, value in cell.items() if key.endswith("}value-type"))
    if is_error or (has_formula and _ERROR_TEXT.fullmatch(shown)):
        return shown if _ERROR_TEXT.fullmatch(shown) else "#ERROR!"
    if number := attributes.get("value"):
        return Percentage(number) if value_type == "percentage" else float(number)
    if flag := attributes.get("boolean-value"):
        return flag.lower() == "true"
    for attribute in ("date-value", "time-value", "string-value"):
        if text := attributes.get(attribute):
            return text
    gave_text = value_type == "string" or cell.find("{*}p") is not None
    return UNSAVED_FORMULA if has_formula and not gave_text else shown


def _text_of(element: Element) -> str:
    tag = local_name(element.tag)
    if tag == "s":
        return " " * min(int(attributes_of(element).get("c", 1)), limits.FIELD_BYTES)
    inner = "".join(_text_of(child) + (child.tail or "") for child in element)
    return _SPACING.get(tag, "") + (element.text or "") + inner
