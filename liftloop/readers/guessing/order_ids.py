"""Tells the lines of an order, which all count, from copies of it, of which one does."""

import pandas as pd

from liftloop.readers.guessing import vocabulary
from liftloop.readers.guessing.keys import is_unique
from liftloop.readers.guessing.roles import ColumnPool, Guess
from liftloop.readers.guessing.sample import Sample

_NEARLY_ALL = 0.9
_FEWEST_AMOUNTS = 10  # with fewer, the lines of an order may well have one price


def add_event_id(pool: ColumnPool, guess: Guess, order_id: str | None) -> bool:
    """Sets `id` to the column under which a repeat counts once, and says whether rows are lines."""
    if order_id is None:
        return False
    sample = pool.sample
    are_lines = not (is_unique(sample, order_id) or _repeats_are_copies(sample, guess, order_id))
    line_id = pool.take_ids(vocabulary.LINE_ID) if are_lines else None
    if line_id and (is_unique(sample, line_id) or _repeats_are_copies(sample, guess, line_id)):
        order_id = line_id
    elif are_lines:
        guess.warnings.append(
            f"{order_id} is not the id, as rows that differ share one. They are taken for the "
            "lines of an order, and all count, also where files overlap. If they are versions of "
            "it, keep one with where."
        )
        return True
    if sample.text[order_id].notna().all():
        guess.keys["id"] = order_id
        guess.notes["id"] = "a repeated id counts once"
    return are_lines


def _repeats_are_copies(sample: Sample, guess: Guess, column: str) -> bool:
    """Whether rows that share an id have one unit, day and amount, but for refunds.

    They are then an order's states, its copies in two exports, or lines that repeat its total.
    """
    value = guess.keys["value"]
    if value is None or sample.label_count(value) < _FEWEST_AMOUNTS:
        return False
    rows = pd.DataFrame(
        {
            "id": sample.text[column],
            "unit": sample.text[guess.keys["unit"]],
            "day": sample.days(guess.keys["date"]),
            "amount": sample.numbers[value],
        }
    )
    rows = rows[rows["amount"] >= 0].dropna(subset="id")
    repeats = rows[rows["id"].duplicated(keep=False)]
    versions = repeats.drop_duplicates()["id"].value_counts()
    return bool((versions == 1).sum() >= _NEARLY_ALL * len(versions))
