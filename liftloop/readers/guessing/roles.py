"""Hands a sample's columns out to roles: the steps that the guesses of all sources share."""

import re
from collections import defaultdict
from collections.abc import Collection, Container
from dataclasses import dataclass, field
from typing import Any

from liftloop.readers.guessing import vocabulary
from liftloop.readers.guessing.sample import Sample
from liftloop.readers.guessing.vocabulary import (
    is_named,
    sounds_post_treatment,
    sounds_pre_treatment,
)
from liftloop.readers.names import fold_name

_DATE_OF_UNIT = re.compile("sign|birth|join|regist|created|first|last|start|end")
_ID_OR_NAME = re.compile(r"(^|_)(id|index|name)$|^unnamed")
# Dates written as numbers are larger: a spreadsheet's serials pass this in 1998.
_SMALLEST_DATE_NUMBER = 36_000
# A column is free text if it has more labels than _MOST_LABELS, or another in every row of a
# file that has more than _FEW_ROWS.
_MOST_LABELS = 200
_FEW_ROWS = 10
# Files tend to list what was known beforehand, then the results. A result is taken for the start
# of the latter once this many covariates have gone before it.
_COVARIATES_BEFORE_RESULTS = 3


@dataclass
class Guess:
    """A section of the config, with what the user should know about it.

    Attributes:
        section: Which source the file is.
        keys: The section's keys and values, in the order in which they are written.
        notes: By key, a comment for its line.
        warnings: What the user should check.
        comments: Advice for the config only, such as a key to add.
    """

    section: str
    keys: dict[str, Any] = field(default_factory=dict)
    notes: dict[str, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    comments: list[str] = field(default_factory=list)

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
        self, patterns: tuple[str, ...], among: Container[str | None] | None = None
    ) -> str | None:
        """The first free column whose name fits the earliest pattern that any does, or None.

        Args:
            patterns: Regular expressions for a whole name, as in `vocabulary`.
            among: If given, only these columns are considered.
        """
        candidates = [column for column in self.free if among is None or column in among]
        for pattern in patterns:
            for column in candidates:
                if re.fullmatch(pattern, fold_name(column)):
                    return column
        return None

    def take(
        self, patterns: tuple[str, ...], among: Container[str | None] | None = None
    ) -> str | None:
        """Finds a column as `find` does, and removes it from the free ones."""
        column = self.find(patterns, among)
        if column:
            self.free.remove(column)
        return column

    def find_ids(self, patterns: tuple[str, ...]) -> str | None:
        """Finds a column of ids, so not a `device` with three values or a 0/1 `order`."""
        named = [column for column in self.free if is_named(column, patterns)]
        return self.find(
            patterns,
            among=[
                column
                for column in named
                if fold_name(column).endswith("id") or self.sample.may_hold_ids(column)
            ],
        )

    def take_ids(self, patterns: tuple[str, ...]) -> str | None:
        """Finds a column as `find_ids` does, and removes it from the free ones."""
        return self.take(patterns, among=[self.find_ids(patterns)])

    def take_date(self) -> str | None:
        """Takes a column of dates, unless it describes the unit, as a sign-up date does."""
        sample = self.sample
        numeric_dates = [
            column
            for column, values in sample.numbers.items()
            if (values > _SMALLEST_DATE_NUMBER).any()
        ]
        if named_as_date := self.take(vocabulary.DATE, among=sample.dates + numeric_dates):
            return named_as_date
        event_dates = [
            column for column in sample.dates if not _DATE_OF_UNIT.search(fold_name(column))
        ]
        return self.take(vocabulary.ANY_NAME, among=event_dates)

    def date_columns(self) -> list[str]:
        """The free columns of dates, with those of numbers whose name and size make them dates."""
        numbers = self.sample.numbers
        return [
            column
            for column in self.free
            if column in self.sample.dates
            or (
                column in numbers
                and is_named(column, vocabulary.ANY_DATE)
                and (numbers[column] > _SMALLEST_DATE_NUMBER).any()
            )
        ]


def take_outcome(pool: ColumnPool, guess: Guess, unbalanced: Collection[str] = ()) -> str | None:
    """Takes the likeliest outcome, and warns in `guess` if its name does not say so.

    Args:
        pool: The file's columns.
        guess: Gains the warning.
        unbalanced: The columns that differ between an experiment's arms.

    Returns:
        The column, or None if no free column holds numbers.
    """
    numeric = [column for column in pool.free if column in pool.sample.numbers]
    if not numeric:
        return None
    if named_as_outcome := pool.take(vocabulary.OUTCOME, among=numeric):
        return named_as_outcome
    candidates = (
        [column for column in numeric if sounds_post_treatment(column)]
        or [column for column in numeric if column in unbalanced]
        or numeric
    )
    outcome = candidates[-1]
    pool.free.remove(outcome)
    guess.warnings.append(f"No column is named like an outcome: check outcome = {outcome!r}.")
    return outcome


def add_covariates(pool: ColumnPool, guess: Guess, unbalanced: Collection[str] = ()) -> None:
    """Offers the free columns as covariates, less any that the treatment may have changed.

    Args:
        pool: The file's columns.
        guess: Gains the key `covariates`, and a warning for each reason to leave columns out.
        unbalanced: The columns that differ between an experiment's arms.
    """
    covariates: list[str] = []
    left_out_by_reason = defaultdict(list)
    first_result = None
    for column in usable_columns(pool, guess):
        if sounds_post_treatment(column):
            reason = "their names suggest they were measured after treatment"
        elif column in unbalanced:
            reason = "they differ between the arms by more than randomisation explains"
        elif first_result and not sounds_pre_treatment(column):
            reason = f"they come after {first_result}, among what look like results"
        else:
            covariates.append(column)
            continue
        left_out_by_reason[reason].append(column)
        if first_result is None and len(covariates) >= _COVARIATES_BEFORE_RESULTS:
            first_result = column
    guess.keys["covariates"] = covariates
    guess.notes["covariates"] = (
        "only what was known before treatment: anything later biases the effects"
    )
    for reason, columns in left_out_by_reason.items():
        guess.warnings.append(
            f"Left out of covariates as likely post-treatment ({reason}): {', '.join(columns)}."
        )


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


def _is_free_text(sample: Sample, column: str) -> bool:
    if column in sample.numbers:
        return False
    label_count = sample.text[column].nunique()
    row_count = len(sample.text)
    return label_count > _MOST_LABELS or (label_count == row_count and row_count > _FEW_ROWS)
