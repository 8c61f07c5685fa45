"""Recognises experiments whose rows are orders or days, or list only those who bought."""

import numpy as np
import pandas as pd

from liftloop.readers.guessing import vocabulary
from liftloop.readers.guessing.roles import ColumnPool, Guess
from liftloop.readers.guessing.sample import Sample

# Repeats are the shape of a file, and no slip, from these shares of the rows: of those with an
# amount, or of all where the outcome is 0 or 1.
_REPEATED_AMOUNTS = 0.005
_REPEATED_FLAGS = 0.2
_MOST_FREE_ORDERS = 0.02  # the share of rows worth nothing in a file that lists only orders
_FEWEST_UNITS = 10
_NEARLY_ALL = 0.95
_MOST_KINDS = 6  # fewer than the days of a week

NO_SIZES = (
    "Hardly any row has an outcome of zero. If the file lists only buyers, the comparison leaves "
    "out who did not buy, and is wrong. Then give init a table with the size of each arm too, or "
    "one of everyone's assignment."
)


def describe_order_rows(sample: Sample, guess: Guess) -> None:
    """Adds `repeated_rows` where a unit has several rows a week, and warns if all rows bought."""
    has_order_id = bool(ColumnPool(sample).find_ids(vocabulary.ORDER_ID))
    outcome = guess.keys["outcome"]
    if guess.keys["unit"] and _has_repeats(sample, guess, has_order_id):
        if doubt := (None if has_order_id else _why_not_summed(sample, guess)):
            guess.warnings.append(f'{doubt} If they should be, set repeated_rows = "sum".')
        else:
            sum_rows(sample, guess, are_orders=has_order_id)
    is_amount = has_order_id or vocabulary.is_named(outcome, vocabulary.VALUE)
    if is_amount and lists_only_buyers(sample, outcome):
        guess.warnings.append(NO_SIZES)


def lists_only_buyers(sample: Sample, outcome: str) -> bool:
    """Whether nearly every row has an outcome other than zero."""
    return sample.zero_share(outcome) <= _MOST_FREE_ORDERS


def sum_rows(sample: Sample, guess: Guess, are_orders: bool) -> None:
    """Has each unit's rows added up, and keeps only the covariates that describe the unit.

    Args:
        sample: The file.
        guess: Its guess, which has a unit.
        are_orders: Whether rows with an amount are known to be orders, and not days.
    """
    keys = guess.keys
    keys["repeated_rows"] = "sum"
    guess.notes["repeated_rows"] = "a unit's rows in a week are orders or days, and are added up"
    order_id = ColumnPool(sample).find_ids(vocabulary.ORDER_ID)
    are_lines = order_id is not None and sample.text[order_id].dropna().duplicated().any()
    if are_lines and (copies := sample.text.duplicated().sum()):
        guess.warnings.append(
            f"{copies:,} rows are exact copies of others, {order_id} included, and will be added "
            "up too. Remove them if they are the same order."
        )
    is_countable = are_orders and not are_lines and lists_only_buyers(sample, keys["outcome"])
    if is_countable and "orders" not in sample.text:
        keys["count_rows_as"] = "orders"

    by_unit = sample.text.groupby(_unit_and_week(sample, guess), dropna=False)
    covariates = keys.get("covariates", [])
    varying = [column for column in covariates if by_unit[column].nunique().max() > 1]
    if varying:
        keys["covariates"] = [column for column in covariates if column not in varying]
        guess.warnings.append(
            f"Left out of covariates, as they differ among a unit's rows: {', '.join(varying)}."
        )


def _unit_and_week(sample: Sample, guess: Guess) -> list[pd.Series]:
    """What the rows that are added up share."""
    keys = guess.keys
    shared = [sample.text[keys[key]] for key in ("unit", "campaign", "arm") if keys.get(key)]
    return [*shared, sample.weeks(keys["date"])] if keys.get("date") else shared


def _why_not_summed(sample: Sample, guess: Guess) -> str | None:
    """Says how a unit's several rows seem to be something else than orders or days, if they do."""
    outcome = guess.keys["outcome"]
    unit = pd.concat(_unit_and_week(sample, guess), axis=1, ignore_index=True)
    groups = unit.groupby(list(unit.columns), dropna=False).ngroup()
    by_unit = pd.Series(sample.numbers[outcome]).groupby(groups).agg(["size", "nunique", "max"])
    repeated = by_unit[by_unit["size"] > 1]
    buyers = repeated[repeated["max"] > 0]
    has_both = _FEWEST_UNITS <= len(buyers) <= len(repeated) - _FEWEST_UNITS
    if has_both and (buyers["nunique"] == 1).mean() > _NEARLY_ALL:
        return f"Each unit's rows all have the same {outcome}, so they are not added up."
    roles = {*sample.dates, *(value for value in guess.keys.values() if isinstance(value, str))}
    for column in sample.text.columns.difference(list(roles)):
        labels = sample.text[column]
        kinds = sample.label_count(column)
        if column in sample.numbers or not 2 <= kinds <= _MOST_KINDS:
            continue
        has_one_of_each = (labels.groupby(groups).nunique() == kinds).mean() > _NEARLY_ALL
        if has_one_of_each and not vocabulary.is_named(column, vocabulary.ANY_DATE):
            return (
                f"Each unit has a row for every {column}, as different measures or periods do, so "
                "they are not added up. Keep the rows of one."
            )
    return None


def _has_repeats(sample: Sample, guess: Guess, has_order_id: bool) -> bool:
    """Whether units often have several rows in a week. Exact copies of a row do not count."""
    shared = pd.concat(_unit_and_week(sample, guess), axis=1, ignore_index=True)
    is_repeat = shared.duplicated() & shared[0].notna()
    if not is_repeat.any():
        return False
    repeats = (is_repeat & ~sample.text.duplicated()).sum()
    if has_order_id:
        return bool(repeats)
    outcome = guess.keys["outcome"]
    if sample.is_flag(outcome):
        return bool(repeats > _REPEATED_FLAGS * len(shared))
    return bool(repeats > _REPEATED_AMOUNTS * np.count_nonzero(sample.numbers[outcome]))
