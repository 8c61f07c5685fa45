"""Guesses the roles in a file of orders or other events, and tells it from weekly logs."""

import numpy as np
import pandas as pd

from liftloop.readers.guessing import vocabulary
from liftloop.readers.guessing.choices import Question
from liftloop.readers.guessing.conditions import add_conditions
from liftloop.readers.guessing.guess import exposure_prefix
from liftloop.readers.guessing.keys import Link
from liftloop.readers.guessing.order_ids import add_event_id
from liftloop.readers.guessing.roles import ColumnPool, Guess
from liftloop.readers.guessing.sample import Sample
from liftloop.readers.guessing.tables import Table
from liftloop.readers.guessing.vocabulary import is_named

_MOST_REPEATS_IN_LOGS = 0.02  # the share of rows that repeat a unit's week
_MOST_ZEROS_IN_ORDERS = 0.2
_NEARLY_ALL = 0.9
_FEWEST_AMOUNTS = 10  # distinct whole numbers that make a column with no telling name an amount


def guess_events(table: Table, unit: str) -> Guess | None:
    """Reads a table as [events], or gives None if nothing dates its rows."""
    sample = table.sample
    pool = ColumnPool(sample, taken=[unit])
    date = pool.take_finest_date(vocabulary.EVENT_DATE)
    if date is None:
        return None
    guess = Guess(section="events", keys={"unit": unit, "date": date})
    order_id = pool.take_ids(vocabulary.EVENT_ID)
    value = guess.keys["value"] = _take_value(pool, guess)
    are_lines = add_event_id(pool, guess, order_id)
    add_conditions(table, pool, guess)
    if value is not None:
        _doubt_amounts(pool, guess, value)
        _skip_lines_without_total(sample, guess, value)

    if value is None:
        guess.comments.append(
            "Events are counted. Add value to sum a column, or once = true for who had any."
        )
    elif _are_purchases(sample, guess):
        further = {"purchased": {"once": True}}
        if not are_lines:
            further["orders"] = {}
        guess.keys["outcomes"] = {name: kind for name, kind in further.items() if name != value}
        guess.notes["outcomes"] = "further outcomes to read out, from the same events"
        if (sample.numbers[value] < 0).any():
            guess.comments.append("Negative rows lower the sum, but count as events in outcomes.")
    return guess


def are_weekly_logs(sample: Sample, events: Guess, link: Link) -> bool:
    """Whether a file that could be events has one row per unit and week, bought or not.

    Args:
        sample: The file.
        events: Its reading as events.
        link: How it joins the table of who was assigned or exposed.
    """
    value = events.keys["value"]
    if value is None:
        return False
    rows = pd.DataFrame({"unit": sample.text[link.own], "week": sample.weeks(events.keys["date"])})
    if rows.duplicated().mean() > _MOST_REPEATS_IN_LOGS:
        return False
    weeks = rows["week"].nunique()
    has_one_date_a_week = sample.text[events.keys["date"]].nunique() == weeks
    has_everyone_each_week = len(rows) > _NEARLY_ALL * weeks * rows["unit"].nunique()
    return (
        sample.zero_share(value) > _MOST_ZEROS_IN_ORDERS
        or link.coverage > _NEARLY_ALL
        or (weeks > 1 and (has_one_date_a_week or has_everyone_each_week))
        or exposure_prefix(ColumnPool(sample)) is not None
    )


def _take_value(pool: ColumnPool, guess: Guess) -> str | None:
    """Takes the column to sum: by its name, or else, with a warning, one that looks like money."""
    sample = pool.sample
    dates = pool.date_columns()
    numeric = [column for column in pool.free if column in sample.numbers and column not in dates]
    if named := pool.take(vocabulary.VALUE, among=numeric, role="outcome"):
        return named
    amounts = [
        column
        for column in numeric
        if not is_named(column, vocabulary.NOT_A_VALUE)
        and (
            not sample.is_whole_numbers(column) or sample.text[column].nunique() >= _FEWEST_AMOUNTS
        )
    ]
    with_fractions = [column for column in amounts if not sample.is_whole_numbers(column)]
    value = pool.take(vocabulary.ANY_NAME, among=with_fractions or amounts)
    if len(with_fractions or amounts) > 1:
        guess.questions.append(Question("outcome", "Several columns may be the amount", amounts))
    elif value:
        guess.warnings.append(
            f"No column is named like an amount: check value = {value!r}. Pass --outcome for "
            "another, or remove it to count events."
        )
    return value


def _doubt_amounts(pool: ColumnPool, guess: Guess, value: str) -> None:
    """Guards against columns that change what `value` means: a quantity, a currency, refunds."""
    sample = pool.sample
    quantity = pool.find(vocabulary.QUANTITY, among=sample.numbers)
    if quantity and is_named(value, vocabulary.PRICE) and (sample.numbers[quantity] > 1).any():
        doubt = f"{value} is not multiplied by {quantity}, so add a column with their product"
        if "outcome" in sample.chosen:
            guess.warnings.append(f"Check value: {doubt}.")
        else:
            guess.questions.append(Question("outcome", doubt, [value]))
    currency = pool.find(vocabulary.CURRENCY)
    if currency and sample.label_count(currency) > 1 and not is_named(value, vocabulary.CONVERTED):
        commonest = sample.text[currency].mode()[0]
        guess.keys["where"][currency] = [commonest]
        guess.warnings.append(
            f"{currency} has several values, so only rows in {commonest} count. Convert {value} "
            "to one currency, unless it is in one already, and take that condition out of where."
        )
    refunds = pool.find(vocabulary.REFUNDED, among=sample.numbers)
    if refunds and sample.zero_share(refunds) < 1:
        guess.warnings.append(f"Check value: {refunds} is not taken off {value}.")


def _skip_lines_without_total(sample: Sample, guess: Guess, value: str) -> None:
    """Counts an order's first line alone, where only that has its total and its status."""
    lacks_value = sample.text[value].isna()
    for column in sample.text.columns:
        is_status = is_named(column, vocabulary.EVENT_KIND) and column not in guess.keys["where"]
        if is_status and lacks_value.any() and sample.text[column].isna().equals(lacks_value):
            guess.keys["where"][column] = sample.find_labels(column)
            guess.warnings.append(
                f"Rows with no {column} and no {value} are taken for an order's further lines, "
                "and do not count."
            )
            return


def _are_purchases(sample: Sample, guess: Guess) -> bool:
    """Whether the rows that count are purchases, and not visits or days that may have had none."""
    counts = np.ones(len(sample.text), bool)
    for column, labels in guess.keys["where"].items():
        counts &= sample.text[column].isin(labels).to_numpy()
    is_zero = np.nan_to_num(sample.numbers[guess.keys["value"]][counts]) == 0
    return bool(is_zero.sum() <= _MOST_ZEROS_IN_ORDERS * counts.sum())
