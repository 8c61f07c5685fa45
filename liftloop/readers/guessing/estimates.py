"""Guesses the roles in a file of estimates made elsewhere, which is known by their uncertainty."""

import re
from typing import Any

from liftloop.readers.guessing import vocabulary
from liftloop.readers.guessing.roles import ColumnPool, Guess

# By config key, the words that the columns of that kind of estimate have in their names.
_WORDS_BY_KEY = {
    "observational": r"obs\w*|logs?|naive|attributed",
    "experiment": r"rct|exp\w*|test|randomi[sz]ed",
}
_PERCENT = re.compile("pct|percent|%")


def guess_estimates(pool: ColumnPool) -> Guess | None:
    """Reads a file as [estimates], or gives None if it has no estimates or no campaigns."""
    # The campaign is written first, but is known only once the other columns are taken.
    guess = Guess(section="estimates", keys={"campaign": None, "date": pool.take_date()})
    for key, words in _WORDS_BY_KEY.items():
        guess.keys |= _take_estimate(pool, key, words)
    estimates = [guess.keys[key] for key in _WORDS_BY_KEY if key in guess.keys]
    if not estimates:
        return None
    campaign = pool.take(vocabulary.CAMPAIGN)
    if campaign is None:
        campaign = pool.take(vocabulary.ANY_NAME, among=_free_label_columns(pool))
    if campaign is None:
        return None

    method = pool.take(vocabulary.METHOD)
    if method:
        commonest_method = pool.sample.text[method].mode()[0]
        guess.keys["where"] = {method: commonest_method}
        guess.warnings.append(
            f"Only one {method} can be used: check where, which picks {commonest_method!r}."
        )
    other_keys = [column for column in (method, guess.keys["date"]) if column]
    id_columns = _id_columns(pool, campaign, other_keys)
    guess.keys["campaign"] = id_columns if len(id_columns) > 1 else campaign
    in_percent = any(_PERCENT.search(column.lower()) for column in estimates)
    guess.keys["scale"] = "lift_percent" if in_percent else "absolute"
    guess.notes["scale"] = '"absolute", or "lift_percent" for relative lifts in percent'
    return guess


def _take_estimate(pool: ColumnPool, key: str, words: str) -> dict[str, Any]:
    """The config keys of one kind of estimate, if it is there with a standard error or interval."""

    def take_numbers(*patterns: str) -> str | None:
        return pool.take(patterns, among=pool.sample.numbers)

    standard_error = take_numbers(rf"({words})(_\w+)?_(se|stderr|std_err(or)?)|se_({words})")
    low = take_numbers(rf"({words})(_\w+)?_(lo|low|lower)(_\w+)?")
    high = take_numbers(rf"({words})(_\w+)?_(hi|high|upper)(_\w+)?")
    if not standard_error and not (low and high):
        return {}
    estimate = take_numbers(words, rf"({words})_\w+", rf"\w+_({words})")
    if not estimate:
        return {}
    if standard_error:
        return {key: estimate, f"{key}_se": standard_error}
    return {key: estimate, f"{key}_interval": [low, high]}


def _free_label_columns(pool: ColumnPool) -> list[str]:
    return [column for column in pool.free if column not in pool.sample.numbers]


def _id_columns(pool: ColumnPool, campaign: str, other_keys: list[str]) -> list[str]:
    """`campaign`, and as many more columns of labels as it takes to tell the rows apart.

    Rows that differ in the columns `other_keys` are told apart already.
    """
    id_columns = [campaign]
    for column in _free_label_columns(pool):
        if pool.sample.text.duplicated([*id_columns, *other_keys]).any():
            id_columns.append(column)
    return id_columns
