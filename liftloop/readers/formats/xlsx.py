"""Reads the cells of an .xlsx workbook, with their errors and the formats that change a meaning."""

import posixpath
import re
from collections.abc import Iterator
from datetime import datetime, timedelta
from functools import cache, partial
from pathlib import Path
from typing import Literal
from xml.etree.ElementTree import Element, fromstring, iterparse
from zipfile import ZipFile

from liftloop.readers.cells.parsing import UNSAVED_FORMULA
from liftloop.readers.formats.sheets import Percentage, Sheet, SheetRow, attributes_of, local_name

_Shown = Literal["number", "percentage", "date", "duration"]

_BUILT_IN_FORMATS: dict[int, _Shown] = {
    9: "percentage",
    10: "percentage",
    **dict.fromkeys((*range(14, 23), 45, 47), "date"),
    46: "duration",
}
_ELAPSED_TIME = re.compile(r"\[(h+|m+|s+)\]")
# In a number format: quoted text, an escaped, skipped or repeated character, a colour or a locale.
_FORMAT_LITERAL = re.compile(r'"[^"]*"|[\\_*].|\[(?!(?:h+|m+|s+)\])[^\]]*\]')
_ESCAPED_CHARACTER = re.compile(r"_x(00[0-9A-Fa-f]{2})_")
_DAY_ZERO = datetime(1899, 12, 30)
_DAY_ZERO_ON_OLD_MACS = datetime(1904, 1, 1)
_MILLISECONDS_IN_DAY = 86_400_000
_TRUE = ("1", "true")


def xlsx_sheets(path: Path) -> list[Sheet]:
    """The worksheets of the workbook at `path`."""
    return _Workbook(path).sheets


class _Workbook:
    """A workbook's sheets, and the texts and formats that they share."""

    def __init__(self, path: Path):
        self._path = path
        with ZipFile(path) as archive:
            [main, *_] = _linked_members(archive, "", "officeDocument").values()
            book = fromstring(archive.read(main))
            sheet_members = _linked_members(archive, main, "worksheet")
            self._texts = [
                text
                for member in _linked_members(archive, main, "sharedStrings").values()
                for text in _shared_texts(archive, member)
            ]
            self._formats: dict[str, _Shown] = {}
            for member in _linked_members(archive, main, "styles").values():
                self._formats = _formats_by_style(fromstring(archive.read(member)))
        counts_from_1904 = _is_set(book, "workbookPr", "date1904")
        self._day_zero = _DAY_ZERO_ON_OLD_MACS if counts_from_1904 else _DAY_ZERO
        self._awaits_calculation = _is_set(book, "calcPr", "fullCalcOnLoad")
        self.sheets = [
            Sheet(
                name=entry["name"],
                is_visible=entry.get("state", "visible") == "visible",
                rows=partial(self._rows, sheet_members[entry["id"]]),
            )
            for entry in map(attributes_of, book.iterfind("{*}sheets/{*}sheet"))
            if entry.get("id") in sheet_members
        ]

    def _rows(self, member: str) -> Iterator[SheetRow]:
        has_placeholders = self._awaits_calculation and self._all_formulas_give_zero(member)
        number = 0
        for row in self._row_elements(member):
            number = int(row.get("r", number + 1))
            namespace = row.tag.removesuffix("row")
            cells = {}
            column = -1
            for cell in row.findall(namespace + "c"):
                reference = cell.get("r")
                column = _column_index(reference.rstrip("0123456789")) if reference else column + 1
                if has_placeholders and cell.find(namespace + "f") is not None:
                    value: object = UNSAVED_FORMULA
                else:
                    value = self._value(cell, namespace)
                if value != "":
                    cells[column] = value
            if cells:
                yield SheetRow(number=number, cells=cells)

    def _row_elements(self, member: str) -> Iterator[Element]:
        with ZipFile(self._path) as archive:
            yield from _elements(archive, member, "row")

    def _all_formulas_give_zero(self, member: str) -> bool:
        """Whether a sheet's results are the zeros that a program writes which cannot calculate."""
        with ZipFile(self._path) as archive:
            if not re.search(rb"[<:]f[ >/]", archive.read(member)):
                return False
        return all(
            cell.findtext("{*}v") in ("0", "", None)
            for row in self._row_elements(member)
            for cell in row.iterfind("{*}c[{*}f]")
        )

    def _value(self, cell: Element, namespace: str) -> object:
        """A cell's value: "" if it is empty, and the text of an error such as #DIV/0!."""
        cell_type = cell.get("t", "n")
        inline = cell.find(namespace + "is")
        if inline is not None:
            return _text_of(inline)
        saved = cell.findtext(namespace + "v")
        if not saved:
            gave_empty_text = cell_type == "str" and saved is not None
            is_unsaved = not gave_empty_text and cell.find(namespace + "f") is not None
            return UNSAVED_FORMULA if is_unsaved else ""
        if cell_type == "s":
            return self._texts[int(saved)]
        if cell_type == "b":
            return saved in _TRUE
        if cell_type != "n":
            return saved
        try:
            return self._as_shown(float(saved), self._formats.get(cell.get("s", "0"), "number"))
        except (ValueError, OverflowError):
            return saved

    def _as_shown(self, number: float, shown: _Shown) -> object:
        if shown == "number":
            return number
        if shown == "percentage":
            return Percentage(number)
        elapsed = timedelta(milliseconds=round(number * _MILLISECONDS_IN_DAY))
        if shown == "duration":
            return elapsed
        moment = self._day_zero + elapsed
        if number < 1:
            return moment.time()
        return moment.date() if number.is_integer() else moment


def _linked_members(archive: ZipFile, source: str, link_type: str) -> dict[str, str]:
    """The members of one type that the member `source` links to, by the id of the link."""
    folder, name = posixpath.split(source)
    members = {member.replace("\\", "/").lower(): member for member in archive.namelist()}
    links = fromstring(archive.read(members[posixpath.join(folder, f"_rels/{name}.rels").lower()]))
    linked = {}
    for link in links:
        target = posixpath.normpath(posixpath.join("/", folder, link.get("Target", "")))
        member = members.get(target.lstrip("/").lower())
        if member and link.get("Type", "").endswith(f"/{link_type}"):
            linked[link.get("Id", "")] = member
    return linked


def _elements(archive: ZipFile, member: str, name: str) -> Iterator[Element]:
    """Streams the elements of one name, whatever their prefix."""
    endings = ("}" + name,)
    with archive.open(member) as xml:
        for _, element in iterparse(xml):
            if element.tag.endswith(endings) or element.tag == name:
                yield element
                element.clear()


def _shared_texts(archive: ZipFile, member: str) -> list[str]:
    return [_text_of(item) for item in _elements(archive, member, "si")]


def _text_of(item: Element) -> str:
    """A text, joined from its runs in several fonts, and without its guide to pronunciation."""
    text = ""
    for child in item:
        if local_name(child.tag) == "t":
            text += child.text or ""
        elif local_name(child.tag) == "r":
            text += child.findtext("{*}t", "")
    return _ESCAPED_CHARACTER.sub(lambda escape: chr(int(escape[1], 16)), text)


def _is_set(book: Element, tag: str, attribute: str) -> bool:
    return any(element.get(attribute) in _TRUE for element in book.iterfind("{*}" + tag))


def _formats_by_style(styles: Element) -> dict[str, _Shown]:
    """How each style shows a number, by the style's index as cells spell it."""
    formats = _BUILT_IN_FORMATS | {
        int(custom.get("numFmtId", 0)): _shown_by(custom.get("formatCode", ""))
        for custom in styles.iterfind("{*}numFmts/{*}numFmt")
    }
    return {
        str(index): formats.get(int(style.get("numFmtId", 0)), "number")
        for index, style in enumerate(styles.iterfind("{*}cellXfs/{*}xf"))
    }


def _shown_by(format_code: str) -> _Shown:
    """How a format such as `0.0%` or `dd/mm/yyyy` shows a positive number."""
    code = _FORMAT_LITERAL.sub("", format_code.lower()).split(";")[0]
    if _ELAPSED_TIME.search(code):
        return "duration"
    if "%" in code:
        return "percentage"
    return "date" if re.search("[dmyhs]", code) else "number"


@cache
def _column_index(letters: str) -> int:
    """0 for column A, 25 for Z, 26 for AA."""
    if not re.fullmatch("[A-Za-z]{1,3}", letters):
        raise ValueError(f"{letters!r} is not a column")
    number = 0
    for letter in letters.upper():
        number = number * 26 + (ord(letter) - ord("A") + 1)
    return number - 1
