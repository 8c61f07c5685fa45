"""Finds the units of an experiment from the values: many of them, each within one arm."""

import numpy as np
import pandas as pd

from liftloop.readers.guessing import vocabulary
from liftloop.readers.guessing.choices import Question
from liftloop.readers.guessing.roles import ColumnPool, Guess
from liftloop.readers.guessing.sample import Sample
from liftloop.readers.guessing.vocabulary import is_named

_FEWEST_ROWS = 40  # in which numbers that never recur are no accident
_FEWEST_REPEATS = 10
_MOST_CHANGES = 0.1  # of arm among an id's rows, as a share of those that chance would give
_SMALLEST_LONG_ID = 10_000_000
_NOT_AN_ID = (*vocabulary.OUTCOME, *vocabulary.VALUE, *vocabulary.CAMPAIGN, *vocabulary.STRATUM)


def add_unit_and_cluster(pool: ColumnPool, guess: Guess) -> None:
    """Completes `unit` and `cluster` in a guess of [experiments], from its free columns.

    A column whose values recur, and always in the same arm, is what was assigned. It is the unit,
    unless it is a place or a column of people is known already. Then it is their cluster.
    """
    sample = pool.sample
    keys = guess.keys
    candidates = [column for column in pool.free if _may_be_id(sample, column)]
    assigned = [column for column in candidates if _stays_in_one_arm(sample, column, guess)]
    assigned.sort(key=sample.label_count, reverse=True)

    unit = keys["unit"]
    is_settled = unit is not None and (
        "unit" in sample.chosen
        or is_named(unit, vocabulary.PERSON_ID)
        or not _never_recurs(sample, unit)
    )
    if not is_settled:
        people = [column for column in assigned if not is_named(column, vocabulary.PLACE)]
        row_ids = [column for column in candidates if labels_rows(sample, column)]
        if people:
            keys["unit"] = people[0]
            doubt = f"The values of {people[0]} recur, each within one arm, as those of units do"
            guess.questions.append(Question("unit", doubt, people + row_ids, people[0]))
        elif unit is None and row_ids:
            keys["unit"] = row_ids[0]

    unit_count = sample.label_count(keys["unit"]) if keys["unit"] else len(sample.text)
    clusters = [column for column in assigned if sample.label_count(column) < unit_count]
    if clusters and not keys["cluster"]:
        keys["cluster"] = clusters[-1]
        guess.warnings.append(
            f"Each {clusters[-1]} lies within one arm, and is taken to have been assigned whole."
        )
    pool.free = [column for column in pool.free if column not in (keys["unit"], keys["cluster"])]


def labels_rows(sample: Sample, column: str) -> bool:
    """Whether a column gives each row an id: text, or numbers that are dense, sorted or long."""
    if len(sample.text) < _FEWEST_ROWS or not sample.may_hold_ids(column):
        return False
    if not _never_recurs(sample, column):
        return False
    if column not in sample.numbers or is_named(column, vocabulary.ANY_ID):
        return True
    numbers = sample.numbers[column]
    is_dense = np.ptp(numbers) < 2 * len(numbers)
    is_long = numbers.min() >= _SMALLEST_LONG_ID
    return bool(is_dense or is_long or (np.diff(numbers) > 0).all())


def _never_recurs(sample: Sample, column: str) -> bool:
    return sample.label_count(column) == len(sample.text)


def _may_be_id(sample: Sample, column: str) -> bool:
    if column in sample.chosen.values() or is_named(column, _NOT_AN_ID):
        return False
    is_measure = column in sample.numbers and vocabulary.sounds_post_treatment(column)
    if is_measure and not is_named(column, vocabulary.ANY_ID):
        return False
    has_gaps = sample.text[column].isna().any()
    return len(sample.text) >= _FEWEST_ROWS and not has_gaps and sample.may_hold_ids(column)


def _stays_in_one_arm(sample: Sample, column: str, guess: Guess) -> bool:
    """Whether a column's values recur, and hardly ever in another arm of the same test."""
    text = sample.text
    ids = [text[name].fillna("") for name in (column, guess.keys["campaign"]) if name]
    arms = pd.Series(pd.factorize(text[guess.keys["arm"]])[0])
    earlier_arms = arms.groupby(ids).shift()
    is_repeat = earlier_arms.notna() & ~text.duplicated()
    repeats = is_repeat.sum()
    chance_of_change = 1 - (arms.value_counts(normalize=True) ** 2).sum()
    changes = (is_repeat & (earlier_arms != arms)).sum()
    if repeats * chance_of_change < _FEWEST_REPEATS:
        return False
    if changes > _MOST_CHANGES * repeats * chance_of_change:
        return False
    if column not in sample.numbers or is_named(column, vocabulary.ANY_ID):
        return True
    # A result that the treatment moves far stays in one arm too, but its arms are not interleaved.
    arms_in_order = arms.groupby(sample.numbers[column]).first()
    interleaving = (arms_in_order.diff().dropna() != 0).mean()
    return bool(interleaving > chance_of_change / 2)
