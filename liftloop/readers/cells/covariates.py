"""Tells whether a covariate is a number or a category, from all of its cells in a file."""

from functools import lru_cache
from typing import Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from liftloop.errors import DataError
from liftloop.readers import limits
from liftloop.readers.cells import parsing as cells
from liftloop.readers.cells.conventions import Convention
from liftloop.readers.cells.numbers import FLAG_WORDS, NumberReader
from liftloop.readers.cells.parsing import Cells
from liftloop.readers.request import Request

CovariateType = Literal["number", "category"]
# A column of numbers may have this many unreadable cells, or this share, before its type is in doubt.
STRAY_CELLS, STRAY_SHARE = 5, 0.01
_PROBED_CELLS = 50
_FEW_WORDS, _MANY_NUMBERS = 3, 50


class CovariateReader:
    """Reads one covariate as `read_as`, or as its first cells suggest, and counts what each cell looks like."""

    def __init__(
        self, numbers: NumberReader, request: Request, read_as: CovariateType | None, declared: bool
    ):
        self.numbers, self.request, self.read_as, self.declared = (
            numbers,
            request,
            read_as,
            declared,
        )
        # Trying a category's labels as numbers must not count as evidence of the file's decimal mark.
        self.trial = NumberReader(numbers.column, Convention(None, None), numbers.missing)
        self._is_number = lru_cache(limits.CATEGORIES)(self.trial.is_number)
        self.number_cells = self.flag_cells = self.word_cells = 0
        self.words: set[str] = set()
        self.labels: set[str] = set()
        self.padded = False
        self.gave_numbers = False

    def read(self, array: pa.Array) -> Cells:
        if self.read_as == "number":
            return self._read_numbers(array)
        if not self.declared and self.read_as is None and _holds_numbers(array):
            self.read_as = "number" if array.null_count < len(array) else None
            return self._read_numbers(array)
        if not self.declared and self.read_as is None and len(array) > _PROBED_CELLS:
            # A look at the first cells spares a column of numbers the count of its distinct values.
            probe = CovariateReader(self.trial, self.request, None, False)
            probe.read(array[:_PROBED_CELLS])
            self.read_as = probe.read_as
            if self.read_as == "number":
                return self._read_numbers(array)
        found = cells.read_text(array, self.request.missing)
        self._count_labels(found.values)
        self.read_as = self.read_as or self.found_type()
        if self.read_as == "number":
            self.number_cells = self.flag_cells = self.word_cells = 0
            return self._read_numbers(array)
        self.gave_numbers |= self.read_as is None
        return found if self.read_as else Cells(pa.nulls(len(array), pa.float64()))

    def is_stale(self) -> bool:
        """Whether some batch was given out as the wrong type."""
        return self.gave_numbers if self.found_type() == "category" else self.read_as == "category"

    def _read_numbers(self, array: pa.Array) -> Cells:
        self.gave_numbers = True
        found = self.numbers.read(array)
        found.values = cells.blank_out(found.values, pc.is_nan(found.values))
        flags = 0
        if cells.is_text(array):
            self.padded = self.padded or _has_leading_zeros(array)
            if found.problems:
                self._note_words(array.take(list(found.problems)).unique().to_pylist())
            if (cells.text_bytes(array) > ord("9")).any():
                words = pc.utf8_lower(pc.utf8_trim_whitespace(array))
                flags = pc.sum(pc.is_in(words, pa.array(list(FLAG_WORDS)))).as_py() or 0
            if len(self.labels) <= _MANY_NUMBERS:
                self.labels.update(array[:5000].drop_null().unique().to_pylist())
        self.flag_cells += flags
        self.word_cells += len(found.problems)
        self.number_cells += len(array) - found.values.null_count - flags
        return cells.refuse(found, pc.is_inf(found.values), "not a finite number")

    def _count_labels(self, labels: pa.Array) -> None:
        counted = labels.drop_null().value_counts()
        distinct, counts = counted.field("values"), counted.field("counts").to_numpy()
        texts = distinct.to_pylist()
        if len(self.labels) <= limits.CATEGORIES:
            self.labels.update(texts)
        if self.declared:
            return
        self.padded = self.padded or _has_leading_zeros(distinct)
        for text, count in zip(texts, counts.tolist(), strict=True):
            if cells.simplify(text) in FLAG_WORDS:
                self.flag_cells += count
            elif (is_number := self._is_number(text)) is False:
                self.word_cells += count
                self._note_words([text])
            elif is_number:
                self.number_cells += count

    def _note_words(self, texts: list[str]) -> None:
        if len(self.words) <= _FEW_WORDS:
            self.words.update(texts)

    def found_type(self) -> CovariateType | None:
        """What the cells so far are, or None while they are all missing."""
        if self.declared or self.padded:
            return "category"
        if not self.word_cells:
            return "number" if self.number_cells or self.flag_cells else None
        # Many distinct numbers beside a word or two are amounts with a code for "missing", however frequent the code.
        coded = len(self.words) <= _FEW_WORDS and len(self.labels) > _MANY_NUMBERS + _FEW_WORDS
        return "number" if coded or self.number_cells > self.word_cells else "category"

    def check(self, file: str) -> None:
        """Refuse a column that is neither clearly numbers nor a usable category."""
        column, setting = self.numbers.column, self.request.setting
        if self.read_as == "category" and len(self.labels) > limits.CATEGORIES:
            raise DataError(
                f"{file}: column {column!r} has over {limits.CATEGORIES:,} categories, the limit. "
                f"If it is an id, take it out of [{self.request.section}]."
            )
        if self.read_as == "number" and self.word_cells > max(
            STRAY_CELLS, STRAY_SHARE * self.number_cells
        ):
            word = min(self.words).strip()[:40]
            raise DataError(
                f"{file}: column {column!r} mixes {self.number_cells:,} numbers with {self.word_cells:,} texts such as "
                f"{word!r}. If that means no value, set {setting(f'missing = [{word!r}]')}; "
                f"if the values are labels, set categorical = [{column!r}]."
            )


def _holds_numbers(array: pa.Array) -> bool:
    kinds = (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal, pa.types.is_boolean)
    return any(is_kind(array.type) for is_kind in kinds)


def _has_leading_zeros(array: pa.Array) -> bool:
    """Whether some cell is a code such as 01234, which reading it as a number would damage."""
    raw = cells.text_bytes(array)
    if len(raw) < 2:
        return False
    offsets = np.frombuffer(array.buffers()[1], np.int32, len(array) + 1, array.offset * 4)
    long = np.flatnonzero(np.diff(offsets) > 1)
    starts = offsets[long] - offsets[0]
    suspects = long[
        (raw[starts] <= ord("0")) & (raw[starts] != ord("-")) & (raw[starts + 1] >= ord("0"))
    ]
    return bool(pc.any(pc.match_substring_regex(array.take(suspects), r"^\s*0\d+\s*$")).as_py())
