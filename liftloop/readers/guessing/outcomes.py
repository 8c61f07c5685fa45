"""Chooses the outcome among a file's numbers.

How a column differs between the arms plays no part: to pick the one that differs would find an
effect in any file.
"""

import re

import numpy as np

from liftloop.readers.guessing import vocabulary
from liftloop.readers.guessing.choices import Question
from liftloop.readers.guessing.controls import natural_order
from liftloop.readers.guessing.ids import labels_rows
from liftloop.readers.guessing.roles import ColumnPool, Guess
from liftloop.readers.guessing.sample import Sample
from liftloop.readers.guessing.vocabulary import is_named

_SEVERAL = "Several columns may be the outcome"
_MOST_COUNTS = 20  # different values in a column that counts purchases


def take_outcome(pool: ColumnPool, guess: Guess) -> str | None:
    """Takes the likeliest outcome, and adds a question to `guess` if its name does not say so.

    Returns:
        The column, or None if no free column may be an outcome.
    """
    sample = pool.sample
    outcome = pool.find(vocabulary.MAIN_OUTCOME, among=sample.numbers, role="outcome")
    if "outcome" not in sample.chosen:
        others = [column for column in _candidates(pool) if column != outcome]
        if outcome:
            outcome = _settle_named_outcome(sample, outcome, others, guess)
        elif others:
            outcome = _choose_unnamed_outcome(sample, others, guess)
    if outcome:
        pool.free.remove(outcome)
    return outcome


def _choose_unnamed_outcome(sample: Sample, candidates: list[str], guess: Guess) -> str:
    """The likeliest of the candidates. Adds the question that `init` should ask about them."""
    goals = [column for column in candidates if vocabulary.goal_word(column)]
    options = goals + [column for column in candidates if column not in goals]
    outcome = options[0] if len(options) == 1 else _latest_of_series(goals)
    if outcome is None or _amounts_behind(sample, outcome, options):
        guess.questions.append(Question("outcome", _SEVERAL, options))
    elif len(options) > 1 or not vocabulary.sounds_post_treatment(outcome):
        doubt = "No column is named like an outcome"
        likeliest = None if _may_be_unnamed_id(sample, outcome) else outcome
        guess.questions.append(Question("outcome", doubt, options, likeliest))
    return outcome or options[0]


def _settle_named_outcome(sample: Sample, named: str, others: list[str], guess: Guess) -> str:
    """The named outcome, or the money behind it. Says in `guess` what else it could be."""
    outcome = named
    amounts = _amounts_behind(sample, named, others)
    if len(amounts) == 1 and vocabulary.goal_word(amounts[0]):
        [outcome] = amounts
    elif amounts:
        guess.questions.append(Question("outcome", _SEVERAL, [named, *amounts]))
    goals = [name for name in (named, *others) if name != outcome and vocabulary.goal_word(name)]
    if goals:
        guess.warnings.append(
            f"The outcome is {outcome}. For {' or '.join(goals)}, pass --outcome."
        )
    return outcome


def _amounts_behind(sample: Sample, outcome: str, others: list[str]) -> list[str]:
    """The columns that hold an amount just where `outcome` counts a sale."""
    has_any = np.nan_to_num(sample.numbers[outcome]) != 0
    if sample.label_count(outcome) > _MOST_COUNTS or has_any.all():
        return []
    return [
        column
        for column in others
        if sample.label_count(column) > sample.label_count(outcome)
        and (vocabulary.goal_word(column) or not vocabulary.sounds_post_treatment(column))
        and ((np.nan_to_num(sample.numbers[column]) != 0) == has_any).all()
    ]


def _may_be_unnamed_id(sample: Sample, column: str) -> bool:
    never_recurs = sample.label_count(column) == len(sample.text)
    return never_recurs and sample.is_whole_numbers(column) and len(sample.text) > _MOST_COUNTS


def _candidates(pool: ColumnPool) -> list[str]:
    """The columns of numbers that vary, less ids, dates and what was known beforehand."""
    sample = pool.sample
    dates = pool.date_columns()
    return [
        column
        for column in pool.free
        if column in sample.numbers
        and column not in (*dates, *sample.chosen.values())
        and sample.label_count(column) > 1
        and (not vocabulary.sounds_baseline(column) or is_named(column, ("income",)))
        and not is_named(column, vocabulary.ANY_ID)
        and (vocabulary.sounds_post_treatment(column) or not labels_rows(sample, column))
    ]


def _latest_of_series(goals: list[str]) -> str | None:
    """The only goal, or the latest reading of one, as of retention_1 and retention_7."""
    if len(goals) == 1:
        return goals[0]
    numbers = [re.findall(r"\d+", column) for column in goals]
    if len({vocabulary.goal_word(column) for column in goals}) != 1 or not all(numbers):
        return None
    return max(goals, key=natural_order)
