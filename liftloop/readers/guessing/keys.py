"""Finds the columns on which two files join, by the values that they share."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from liftloop.readers.cells.spellings import without_zero_fraction
from liftloop.readers.guessing import vocabulary
from liftloop.readers.guessing.roles import ColumnPool
from liftloop.readers.guessing.sample import Sample
from liftloop.readers.guessing.vocabulary import is_named
from liftloop.readers.names import fold_name

# The share of the shorter list of ids that the longer must hold. A shop's orders may be mostly
# from outside a test, and the first rows of two long files need not be about the same people.
_LEAST_OVERLAP = 0.2
_LEAST_OVERLAP_OF_PARTS = 0.01
_LEAST_OVERLAP_OF_LABELS = 0.5
_NAME_WEIGHT = 0.3  # what a hint from a name adds to a score, where the values give at most 1
_CLOSE_SCORES = 0.1
_NOT_A_UNIT = (*vocabulary.CAMPAIGN, *vocabulary.VALUE, *vocabulary.ORDER_ID, *vocabulary.ARM)


class Link(NamedTuple):
    """How the rows of one file find their units in another.

    Attributes:
        own: The column of ids in the one.
        other: That in the other.
        coverage: The share of the other's units that the one has.
        doubt: What the user should check, if anything.
    """

    own: str
    other: str
    coverage: float
    doubt: str | None = None


def find_link(sample: Sample, other: Sample, other_unit: str | None = None) -> Link | None:
    """The likeliest pair of columns with the same units, or None if there is none.

    Args:
        sample: One file.
        other: Another.
        other_unit: The other's column of ids, if that is settled.
    """
    is_whole = sample.is_whole and other.is_whole
    least_overlap = _LEAST_OVERLAP if is_whole else _LEAST_OVERLAP_OF_PARTS
    own_ids = {column: _distinct(sample, column) for column in _id_columns(sample)}
    scored: list[tuple[float, Link]] = []
    for other_column in [other_unit] if other_unit else _id_columns(other):
        other_ids = _distinct(other, other_column)
        for column, ids in own_ids.items():
            is_shared = other_ids.isin(ids)
            overlap = is_shared.sum() / min(len(ids), len(other_ids))
            is_same_name = fold_name(column) == fold_name(other_column)
            is_same_person = is_same_name and is_named(column, vocabulary.PERSON_ID)
            is_same_person |= "unit" in sample.chosen and "unit" in other.chosen
            if overlap < least_overlap and not is_same_person:
                continue
            doubt = None
            if overlap < least_overlap:
                doubt = f"Few or none of the ids in {column} are in the table that it is joined to."
            score = overlap * _spread(is_shared) * _spread(ids.isin(other_ids))
            score += _hint(sample, column) + _hint(other, other_column, may_number_rows=True)
            score += _NAME_WEIGHT * is_same_person
            scored.append((score, Link(column, other_column, float(is_shared.mean()), doubt)))
    if not scored:
        return None
    scored.sort(key=lambda entry: -entry[0])
    best_score, best = scored[0]
    for score, rival in scored[1:2]:
        if score > best_score - _CLOSE_SCORES:
            doubt = (
                f"Check unit: {best.own} was joined to {best.other}, but {rival.own} and "
                f"{rival.other} share values too. Pass --unit to settle it."
            )
            return best._replace(doubt=doubt)
    return best


def find_column_like(pool: ColumnPool, labels: pd.Series) -> str | None:
    """The free column whose values are most like `labels`, if any has most of them."""
    wanted = set(as_ids(labels).dropna())
    likeness = {}
    for column in pool.free:
        values = set(as_ids(pool.sample.text[column]).dropna())
        if len(values & wanted) > _LEAST_OVERLAP_OF_LABELS * len(wanted):
            likeness[column] = len(values & wanted) / len(values | wanted)
    return max(likeness, key=likeness.__getitem__, default=None)


def as_ids(cells: pd.Series) -> pd.Series:
    """Cells as a run reads ids, in which 10001.0 is 10001."""
    if not cells.str.contains(".", regex=False).any():
        return cells
    return cells.map(without_zero_fraction, na_action="ignore")


def is_unique(sample: Sample, column: str) -> bool:
    """Whether no value of a column recurs, but in exact copies of a row."""
    is_repeat = sample.text[column].duplicated() & sample.text[column].notna()
    return not is_repeat.any() or not (is_repeat & ~sample.text.duplicated()).any()


def _id_columns(sample: Sample) -> list[str]:
    """The columns that may hold units: labels or whole numbers, with many values."""
    if "unit" in sample.chosen:
        return [sample.chosen["unit"]]
    pool = ColumnPool(sample)
    named = pool.find_ids(vocabulary.PERSON_ID)
    dates = pool.date_columns()
    return [
        column
        for column in pool.free
        if column == named
        or (
            column not in (*dates, *sample.chosen.values())
            and not is_named(column, _NOT_A_UNIT)
            and sample.may_hold_ids(column)
        )
    ]


def _distinct(sample: Sample, column: str) -> pd.Index:
    """A column's distinct values, in the order of their size if they are numbers."""
    cells = sample.text[column]
    if column in sample.numbers:
        cells = cells.iloc[np.argsort(sample.numbers[column])]
    return pd.Index(as_ids(cells).dropna().unique(), dtype=object)


def _spread(is_shared: np.ndarray) -> float:
    """From a half to 1, by how much of a list of ids lies between its first and last shared ones.

    Ages, quantities and row numbers are all among ids that count from 1, but only the lowest.
    """
    positions = np.flatnonzero(is_shared)
    span = positions[-1] - positions[0] + 1 if len(positions) else 0
    return float(1 + span / len(is_shared)) / 2


def _hint(sample: Sample, column: str, may_number_rows: bool = False) -> float:
    """What speaks for or against a column as the unit, apart from the values that it shares."""
    if is_named(column, vocabulary.PERSON_ID):
        return _NAME_WEIGHT
    numbers = sample.numbers.get(column)
    numbers_rows = numbers is not None and bool((np.diff(numbers) == 1).all())
    return -_NAME_WEIGHT if numbers_rows and not may_number_rows else 0.0
