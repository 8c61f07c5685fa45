"""Hands a sample's columns out to roles: the steps that the guesses of all sources share."""

import re
from collections.abc import Container
from dataclasses import dataclass, field
from typing import Any

from liftloop.readers.guessing import vocabulary
from liftloop.readers.guessing.choices import Question
from liftloop.readers.guessing.sample import Sample
from liftloop.readers.guessing.vocabulary import is_named
from liftloop.readers.names import fold_name

_DATE_OF_UNIT = re.compile("sign|birth|join|regist|created|first|last|start|end|dob|since|updat")
_ID_OR_NAME = re.compile(r"(^|_)(id|index|name)$|^unnamed")
# Dates written as numbers are larger: a spreadsheet's serials pass this in 1998.
_SMALLEST_DATE_NUMBER = 36_000
# A column is free text if it has more labels than _MOST_LABELS, or another in every row of a
# file that has more than _FEW_ROWS.
_MOST_LABELS = 200
_FEW_ROWS = 10
_MOST_UNDATED = 0.2  # of the rows; a date that more lack is that of something that only some did


@dataclass
class Guess:
    """A section of the config, with what the user should know about it.

    Attributes:
        section: Which source the file is.
        keys: The section's keys and values, in the order in which they are written.
        notes: By key, a comment for its line.
        warnings: What the user should check.
        comments: Advice for the config only, such as a key to add.
        questions: What a flag would settle.
    """

    section: str
    keys: dict[str, Any] = field(default_factory=dict)
    notes: dict[str, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    comments: list[str] = field(default_factory=list)
    questions: list[Question] = field(default_factory=list)

    def drop_unset_keys(self) -> None:
        """Removes the keys for which nothing was found."""
        self.keys = {key: value for key, value in self.keys.items() if value not in (None, [], {})}


class ColumnPool:
    """A sample's columns, which roles take one by one.

    Attributes:
        sample: The file.
        free: The columns that have no role yet, in the file's order.
    """

    def __init__(self, sample: Sample, taken: Container[str | None] = ()):
        self.sample = sample
        self.free: list[str] = [column for column in sample.text.columns if column not in taken]

    def find(
        self,
        patterns: tuple[str, ...],
        among: Container[str | None] | None = None,
        role: str | None = None,
    ) -> str | None:
        """The first free column whose name fits the earliest pattern that any does, or None.

        A column that the user chose for a role is found for that role, and for no other.

        Args:
            patterns: Regular expressions for a whole name, as in `vocabulary`.
            among: If given, only these columns are considered.
            role: The flag that can name this column, if there is one.
        """
        chosen = self.sample.chosen
        if role in chosen:
            return chosen[role] if chosen[role] in self.free else None
        candidates = [
            column
            for column in self.free
            if (among is None or column in among) and column not in chosen.values()
        ]
        for pattern in patterns:
            for column in candidates:
                if re.fullmatch(pattern, fold_name(column)):
                    return column
        return None

    def take(
        self,
        patterns: tuple[str, ...],
        among: Container[str | None] | None = None,
        role: str | None = None,
    ) -> str | None:
        """Finds a column as `find` does, and removes it from the free ones."""
        column = self.find(patterns, among, role)
        if column:
            self.free.remove(column)
        return column

    def find_ids(self, patterns: tuple[str, ...], role: str | None = None) -> str | None:
        """Finds a column of ids, so not a `device` with three values or a 0/1 `order`."""
        named = [column for column in self.free if is_named(column, patterns)]
        ids = [
            column
            for column in named
            if fold_name(column).endswith("id") or self.sample.may_hold_ids(column)
        ]
        return self.find(patterns, among=ids, role=role)

    def take_ids(self, patterns: tuple[str, ...], role: str | None = None) -> str | None:
        """Finds a column as `find_ids` does, and removes it from the free ones."""
        return self.take(patterns, among=[self.find_ids(patterns, role)], role=role)

    def take_date(self) -> str | None:
        """Takes the column that dates the rows: not a sign-up date, nor one that many lack."""
        sample = self.sample
        numeric_dates = [
            column
            for column, values in sample.numbers.items()
            if (values > _SMALLEST_DATE_NUMBER).any()
        ]
        dates = [
            column
            for column in sample.dates + numeric_dates
            if sample.text[column].isna().mean() <= _MOST_UNDATED
        ]
        if named_as_date := self.take(vocabulary.DATE, among=dates, role="date"):
            return named_as_date
        event_dates = [
            column
            for column in dates
            if column in sample.dates and not _DATE_OF_UNIT.search(fold_name(column))
        ]
        # Units' own dates, under whatever name, reach further back than the rows do.
        latest = min(event_dates, key=sample.span_days, default=None)
        return self.take(vocabulary.ANY_NAME, among=[latest])

    def take_finest_date(self, patterns: tuple[str, ...]) -> str | None:
        """Takes a date by its name, but not one that many rows lack, nor a day beside its time."""
        sample = self.sample
        dates = self.date_columns()
        filled = [name for name in dates if sample.text[name].isna().mean() <= _MOST_UNDATED]
        date = self.find(patterns, filled, role="date") or self.find(patterns, dates, role="date")
        if date and "date" not in sample.chosen:
            date = (
                self.find(patterns, [name for name in filled if _is_time_of(sample, name, date)])
                or date
            )
        return self.take(vocabulary.ANY_NAME, among=[date], role="date")

    def date_columns(self) -> list[str]:
        """The free columns of dates, with those of numbers whose name and size make them dates."""
        numbers = self.sample.numbers
        return [
            column
            for column in self.free
            if column in (*self.sample.dates, self.sample.chosen.get("date"))
            or (
                column in numbers
                and is_named(column, vocabulary.ANY_DATE)
                and (numbers[column] > _SMALLEST_DATE_NUMBER).any()
            )
        ]


def usable_columns(pool: ColumnPool, guess: Guess) -> list[str]:
    """The free columns, less ids, dates and free text, which `guess` gains a warning about."""
    usable = []
    skipped = []
    for column in pool.free:
        is_id = _ID_OR_NAME.search(fold_name(column))
        if is_id or column in pool.sample.dates or _is_free_text(pool.sample, column):
            skipped.append(column)
        else:
            usable.append(column)
    if skipped:
        guess.warnings.append(
            f"Not used, as they look like ids, dates or free text: {', '.join(skipped)}."
        )
    return usable


def _is_time_of(sample: Sample, column: str, day_column: str) -> bool:
    """Whether a column holds the instants whose days, in some time zone, another column holds."""
    if sample.label_count(column) <= 2 * sample.label_count(day_column):
        return False
    apart = (sample.days(column) - sample.days(day_column)).abs().dropna()
    return bool((apart <= 1).all() and (apart == 0).mean() > 0.5)


def _is_free_text(sample: Sample, column: str) -> bool:
    if column in sample.numbers:
        return False
    label_count = sample.label_count(column)
    row_count = len(sample.text)
    return label_count > _MOST_LABELS or (label_count == row_count and row_count > _FEW_ROWS)
