"""Tells whether a covariate is a number or a category, from all of its cells in a file."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from liftloop.errors import DataError
from liftloop.readers import limits
from liftloop.readers.cells.arrow import is_text, null_where, text_bytes, text_offsets
from liftloop.readers.cells.conventions import Convention
from liftloop.readers.cells.flags import FLAG_WORDS
from liftloop.readers.cells.labels import read_text
from liftloop.readers.cells.numbers import NumberReader
from liftloop.readers.cells.parsing import SHOWN_CHARACTERS, Cells, refuse_where, simplify
from liftloop.readers.request import Request

CovariateType = Literal["number", "category"]

# A column of numbers may have this many unreadable cells, or this share, before its type is in
# doubt.
_STRAY_CELLS = 5
_STRAY_SHARE = 0.01
# Many distinct numbers beside a few distinct words are amounts with codes for "missing", however
# frequent the codes.
_MANY_NUMBERS = 50
_FEW_WORDS = 3
_CELLS_SEARCHED_FOR_MANY_NUMBERS = 5000  # in each batch
_PROBED_CELLS = 50


@dataclass
class _CellCounts:
    """How many cells are numbers, how many are words such as yes and no, and how many others."""

    numbers: int = 0
    flags: int = 0
    words: int = 0


class CovariateReader:
    """Reads one covariate in one pass over a file, and counts what its cells look like.

    Args:
        number_reader: Reads the column if it holds numbers.
        request: For the user's codes for no value, and for messages.
        read_as: The type to read it as, or None to go by the first cells that have a value.
        is_declared_category: Whether it is a category whatever its cells look like.
    """

    def __init__(
        self,
        number_reader: NumberReader,
        request: Request,
        read_as: CovariateType | None = None,
        is_declared_category: bool = False,
    ):
        self._number_reader = number_reader
        self._request = request
        self._read_as = read_as
        self._is_declared_category = is_declared_category
        # Trying a category's labels as numbers must not count as evidence of the file's decimal
        # mark, so it has a reader of its own.
        self._trial_reader = NumberReader(number_reader.column, Convention(), number_reader.missing)
        self._is_number = lru_cache(limits.CATEGORIES)(self._trial_reader.is_number)
        self._counts = _CellCounts()
        # These two stop growing once they are past the size that matters.
        self._distinct_words: set[str] = set()
        self._distinct_cells: set[str] = set()
        self._has_leading_zeros = False
        self._gave_numbers = False

    def read(self, array: pa.Array) -> Cells:
        """Reads a batch: as float64 for a number, and as text for a category."""
        if self._read_as is None and not self._is_declared_category:
            if _has_numeric_type(array):
                if array.null_count < len(array):
                    self._read_as = "number"
                return self._read_numbers(array)
            if len(array) > _PROBED_CELLS:
                self._read_as = self._type_of_first_cells(array)
        if self._read_as == "number":
            return self._read_numbers(array)

        labels = read_text(array, self._request.missing)
        self._count_labels(labels.values)
        self._read_as = self._read_as or self.found_type()
        if self._read_as == "category":
            return labels
        if self._read_as == "number":
            self._counts = _CellCounts()  # Reading them as numbers counts the cells again.
            return self._read_numbers(array)
        # Every cell so far is missing.
        self._gave_numbers = True
        return Cells(pa.nulls(len(array), pa.float64()))

    def found_type(self) -> CovariateType | None:
        """What the cells so far are, or None while they are all missing."""
        counts = self._counts
        if self._is_declared_category or self._has_leading_zeros:
            return "category"
        if not counts.words:
            return "number" if counts.numbers or counts.flags else None
        words_are_missing_codes = (
            len(self._distinct_words) <= _FEW_WORDS
            and len(self._distinct_cells) > _MANY_NUMBERS + _FEW_WORDS
        )
        return "number" if words_are_missing_codes or counts.numbers > counts.words else "category"

    def is_stale(self) -> bool:
        """Whether some batch was given out as the wrong type."""
        if self.found_type() == "category":
            return self._gave_numbers
        return self._read_as == "category"

    def check(self, file_name: str) -> None:
        """Raises DataError for a column that is neither clearly numbers nor a usable category."""
        column = self._number_reader.column
        counts = self._counts
        if self._read_as == "category" and len(self._distinct_cells) > limits.CATEGORIES:
            raise DataError(
                f"{file_name}: column {column!r} has over {limits.CATEGORIES:,} categories, the "
                f"limit. If it is an id, take it out of [{self._request.section}]."
            )
        allowed_words = max(_STRAY_CELLS, _STRAY_SHARE * counts.numbers)
        if self._read_as == "number" and counts.words > allowed_words:
            word = min(self._distinct_words).strip()[:SHOWN_CHARACTERS]
            setting = self._request.setting(f"missing = [{word!r}]")
            raise DataError(
                f"{file_name}: column {column!r} mixes {counts.numbers:,} numbers with "
                f"{counts.words:,} texts such as {word!r}. If that means no value, set {setting}; "
                f"if the values are labels, set categorical = [{column!r}]."
            )

    def _type_of_first_cells(self, array: pa.Array) -> CovariateType | None:
        """Looks at a few cells, which spares a column of numbers a count of its distinct values."""
        probe = CovariateReader(self._trial_reader, self._request)
        probe.read(array[:_PROBED_CELLS])
        return probe._read_as

    def _read_numbers(self, array: pa.Array) -> Cells:
        self._gave_numbers = True
        cells = self._number_reader.read(array)
        cells.values = null_where(cells.values, pc.is_nan(cells.values))
        flag_count = 0
        word_count = len(cells.problems)
        if is_text(array):
            flag_count = _count_flag_words(array)
            self._note_leading_zeros(array)
            if cells.problems:
                # A number whose decimal mark is in doubt is unreadable, but is no word.
                unreadable = array.take(list(cells.problems)).to_pylist()
                words = [cell for cell in unreadable if not self._is_number(cell)]
                word_count = len(words)
                self._note_words(words)
            if len(self._distinct_cells) <= _MANY_NUMBERS:
                searched = array[:_CELLS_SEARCHED_FOR_MANY_NUMBERS]
                self._distinct_cells.update(searched.drop_null().unique().to_pylist())
        self._counts.flags += flag_count
        self._counts.words += word_count
        filled_count = len(array) - cells.values.null_count + len(cells.problems)
        self._counts.numbers += filled_count - flag_count - word_count
        return refuse_where(cells, pc.is_inf(cells.values), "not a finite number")

    def _count_labels(self, labels: pa.Array) -> None:
        distinct, row_counts = labels.drop_null().value_counts().flatten()
        texts = distinct.to_pylist()
        if len(self._distinct_cells) <= limits.CATEGORIES:
            self._distinct_cells.update(texts)
        if self._is_declared_category:
            return
        self._note_leading_zeros(distinct)
        for text, row_count in zip(texts, row_counts.to_numpy().tolist(), strict=True):
            if simplify(text) in FLAG_WORDS:
                self._counts.flags += row_count
                continue
            is_number = self._is_number(text)  # None for a missing value
            if is_number:
                self._counts.numbers += row_count
            elif is_number is False:
                self._counts.words += row_count
                self._note_words([text])

    def _note_words(self, words: list[str]) -> None:
        if len(self._distinct_words) <= _FEW_WORDS:
            self._distinct_words.update(words)

    def _note_leading_zeros(self, texts: pa.Array) -> None:
        if not self._has_leading_zeros:
            self._has_leading_zeros = _has_leading_zeros(texts)


def _has_numeric_type(array: pa.Array) -> bool:
    return (
        pa.types.is_integer(array.type)
        or pa.types.is_floating(array.type)
        or pa.types.is_decimal(array.type)
        or pa.types.is_boolean(array.type)
    )


def _count_flag_words(texts: pa.Array) -> int:
    may_have_letters = (text_bytes(texts) > ord("9")).any()
    if not may_have_letters:
        return 0
    words = pc.utf8_lower(pc.utf8_trim_whitespace(texts))
    return pc.sum(pc.is_in(words, pa.array(list(FLAG_WORDS)))).as_py() or 0


def _has_leading_zeros(texts: pa.Array) -> bool:
    """Whether some cell is a code such as 01234, which reading it as a number would damage."""
    raw = text_bytes(texts)
    if len(raw) < 2:
        return False
    # The regular expression is slow, so it sees only the cells whose first two bytes are suspect.
    offsets = text_offsets(texts)
    positions = np.flatnonzero(np.diff(offsets) > 1)
    starts = offsets[positions] - offsets[0]
    opens_with_zero_or_space = (raw[starts] <= ord("0")) & (raw[starts] != ord("-"))
    may_go_on_with_digit = raw[starts + 1] >= ord("0")
    suspects = texts.take(positions[opens_with_zero_or_space & may_go_on_with_digit])
    return bool(pc.any(pc.match_substring_regex(suspects, r"^\s*0\d+\s*$")).as_py())
