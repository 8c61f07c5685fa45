"""Recognises rows that stand for a whole arm: its totals, or its size beside a file of buyers."""

import numpy as np
import pandas as pd

from liftloop.errors import DataError
from liftloop.readers.guessing import vocabulary
from liftloop.readers.guessing.choices import Question
from liftloop.readers.guessing.keys import find_column_like
from liftloop.readers.guessing.order_rows import NO_SIZES, sum_rows
from liftloop.readers.guessing.outcomes import take_outcome
from liftloop.readers.guessing.roles import ColumnPool, Guess
from liftloop.readers.guessing.sample import Sample
from liftloop.readers.guessing.vocabulary import is_named, sounds_post_treatment

_SMALLEST_COUNT = 10  # that the largest row of a table of totals stands for
_MOST_SEGMENTS = 30
_FEWEST_RISING_DAYS = 5  # that suggest running totals


def add_totals(pool: ColumnPool, guess: Guess) -> bool:
    """Completes a guess of [experiments] if its rows are totals per arm, and says whether they are.

    Raises:
        DataError: The rows hold averages and no totals.
    """
    sample = pool.sample
    if guess.keys["unit"] or not _has_one_row_per_arm(pool, guess):
        return False
    count = _find_count(pool)
    measures = [column for column in pool.free if column in sample.numbers and column != count]
    if count is None or not measures:
        guess.warnings.append(
            "The rows look like totals per arm, but each will count as one unit. If they are "
            "totals, add count, the column with the number of units."
        )
        return False

    deviations = [column for column in measures if is_named(column, vocabulary.DEVIATION)]
    pool.free = [
        column
        for column in measures
        if column not in deviations and not is_named(column, vocabulary.AVERAGE)
    ]
    chosen = sample.chosen.get("outcome")
    if not pool.free or (chosen and chosen not in pool.free):
        raise DataError(
            f"The file with the columns {', '.join(sample.text.columns)} has averages per arm, "
            f"and liftloop needs totals. Add a column that holds the average times {count}."
        )
    guess.keys["count"] = count
    guess.notes["count"] = "a row stands for this many units, and outcome is their total"
    _add_outcome(pool, guess, deviations)
    _warn_of_running_totals(sample, guess)
    return True


def guess_sizes(sample: Sample, buyers: Sample, experiments: Guess) -> Guess | None:
    """Reads a file as the sizes of the arms in `buyers`, or gives None if it does not fit.

    Args:
        sample: The file.
        buyers: A file of experiments.
        experiments: The guess for that one.
    """
    pool = ColumnPool(sample)
    guess = Guess(section="sizes")
    for key in ("arm", "campaign"):
        if key in experiments.keys:
            guess.keys[key] = find_column_like(pool, buyers.text[experiments.keys[key]])
            if guess.keys[key] is None:
                return None
            pool.free.remove(guess.keys[key])
    guess.keys["date"] = pool.take_date()
    if pool.find_ids(vocabulary.PERSON_ID) or not _has_one_row_per_arm(pool, guess):
        return None
    guess.keys["count"] = _find_count(pool)
    guess.notes["count"] = "how many were in the arm, buyers included"
    guess.drop_unset_keys()
    return guess if "count" in guess.keys else None


def fit_to_sizes(buyers: Sample, experiments: Guess, sizes: Guess) -> None:
    """Changes the guess for a file of buyers, now that the size of each arm is known."""
    if NO_SIZES in experiments.warnings:
        experiments.warnings.remove(NO_SIZES)
    if experiments.keys.get("cluster"):
        experiments.warnings.append("With sizes, cluster is not used: intervals may be too short.")
    # Nothing is known of those who have no row.
    for key in ("covariates", "response", "exposed", "stratum", "cluster", "probability"):
        experiments.keys.pop(key, None)
    if ("date" in sizes.keys) != ("date" in experiments.keys):
        sizes.keys.pop("date", None)
        experiments.keys.pop("date", None)
        sizes.comments.append("Only one of the two files has dates, so both count as one round.")
    if "unit" in experiments.keys:
        sum_rows(buyers, experiments, are_orders=True)


def _has_one_row_per_arm(pool: ColumnPool, guess: Guess) -> bool:
    """Whether no two rows share their arm, date, campaign and segments, such as a device.

    A label that occurs in one arm only, as a region does in a test of regions, is no segment.
    """
    text = pool.sample.text
    arm = guess.keys["arm"]
    segments = [
        column
        for column in pool.free
        if column not in pool.sample.numbers
        and text[column].nunique() <= _MOST_SEGMENTS
        and text.groupby(column)[arm].nunique().min() > 1
    ]
    keys = [guess.keys[key] for key in ("arm", "date", "campaign") if guess.keys.get(key)]
    return not text.duplicated(keys + segments).any()


def _find_count(pool: ColumnPool) -> str | None:
    """The column with the number of units: by its name, or as the largest that is not a result."""
    numbers = pool.sample.numbers
    counts = [
        column
        for column in pool.free
        if pool.sample.is_whole_numbers(column)
        and column not in pool.sample.chosen.values()
        and (numbers[column] >= _SMALLEST_COUNT).any()
        and not (numbers[column] < 0).any()
    ]
    if named := pool.find(vocabulary.COUNT, among=counts):
        return named
    results = (*vocabulary.VALUE, *vocabulary.CONVERTERS, *vocabulary.NOT_A_VALUE)
    others = [
        column
        for column in counts
        if not is_named(column, results) and not sounds_post_treatment(column)
    ]
    return max(others, key=lambda column: np.nansum(numbers[column]), default=None)


def _add_outcome(pool: ColumnPool, guess: Guess, deviations: list[str]) -> None:
    """Adds an outcome whose spread is known: one with a deviation, or a number of converters."""
    sample = pool.sample
    counts = sample.numbers[guess.keys["count"]]
    converters = [
        column
        for column in pool.free
        if sample.is_whole_numbers(column) and not (sample.numbers[column] > counts).any()
    ]
    outcome = None if deviations else pool.take(vocabulary.CONVERTERS, converters, role="outcome")
    outcome = outcome or take_outcome(pool, guess)
    if outcome is None:
        outcome = pool.free[0]
        guess.questions.append(Question("outcome", "No column looks like an outcome", pool.free))
    guess.keys["outcome"] = outcome
    own = [column for column in deviations if outcome.casefold() in column.casefold()]
    others = [column.casefold() for column in pool.free]
    unowned = [name for name in deviations if not any(other in name.casefold() for other in others)]
    # Beside an amount, a bare "sd" is not that of the number of converters.
    is_of_converters = outcome in converters and is_named(outcome, vocabulary.CONVERTERS)
    if own or (len(unowned) == 1 and not (others and is_of_converters)):
        guess.keys["outcome_sd"] = (own or unowned)[0]
        guess.notes["outcome_sd"] = "the standard deviation of one unit's outcome"
    elif outcome not in converters or is_named(outcome, vocabulary.VALUE[:1]):
        guess.warnings.append(
            f"Add outcome_sd, the column with the standard deviation of one unit's {outcome}. "
            "Only a number of converters needs none."
        )


def _warn_of_running_totals(sample: Sample, guess: Guess) -> None:
    if not guess.keys["date"]:
        return
    counts = pd.Series(sample.numbers[guess.keys["count"]])
    arms = [sample.text[guess.keys[key]] for key in ("arm", "campaign") if guess.keys[key]]
    steps = counts.groupby(arms).diff().dropna()
    if len(steps) >= 2 * _FEWEST_RISING_DAYS and (steps > 0).all():
        guess.warnings.append(
            f"{guess.keys['count']} rises with every row. Rows are added up, so if these are "
            "running totals, keep only the last row of each arm."
        )
