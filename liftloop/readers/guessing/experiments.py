"""Guesses the roles in a file of experiments, which is known by its column of arms."""

import numpy as np
import pandas as pd

from liftloop.readers.guessing import vocabulary
from liftloop.readers.guessing.arms import Arms, start_experiments, take_design_keys
from liftloop.readers.guessing.choices import Question
from liftloop.readers.guessing.controls import has_label
from liftloop.readers.guessing.covariates import add_covariates
from liftloop.readers.guessing.ids import add_unit_and_cluster
from liftloop.readers.guessing.order_rows import describe_order_rows
from liftloop.readers.guessing.outcomes import take_outcome
from liftloop.readers.guessing.relations import IMBALANCE
from liftloop.readers.guessing.roles import ColumnPool, Guess
from liftloop.readers.guessing.sample import Sample
from liftloop.readers.guessing.totals import add_totals
from liftloop.schemas.columns import PAST_COVARIATES

_LONGEST_ENTRY_DAYS = 366
_MOST_EXPLAINED_BY_WEEK = 0.05  # of who bought, where rows are dated by entry


def guess_experiments(sample: Sample, arms: Arms | None) -> Guess | None:
    """Reads a file as [experiments], or gives None if it has no arms or no outcome."""
    if arms is None:
        return None
    pool = ColumnPool(sample, taken=[arms.column])
    guess = start_experiments(
        arms,
        unit=pool.take_ids(vocabulary.UNIT, role="unit"),
        date=pool.take_date(),
        campaign=pool.take(vocabulary.CAMPAIGN),
    )
    _drop_segment_as_unit(pool, guess)
    if add_totals(pool, guess):
        return guess

    pool.take_ids(vocabulary.ORDER_ID)  # which is neither an outcome nor a covariate
    # These are taken before the outcome, so that none is mistaken for it.
    flags = [column for column in pool.free if sample.is_flag(column)]
    guess.keys |= {"outcome": None, "response": None}
    guess.keys["exposed"] = pool.take(vocabulary.EXPOSED, among=flags)
    guess.keys |= take_design_keys(pool, arms)
    add_unit_and_cluster(pool, guess)
    _doubt_date(pool, guess)
    outcome = guess.keys["outcome"] = take_outcome(pool, guess)
    if outcome is None:
        return None
    _drop_date_of_purchase(sample, guess)
    guess.keys["response"] = pool.find(vocabulary.RESPONSE, among=flags)
    add_covariates(pool, guess)
    describe_order_rows(sample, guess)
    if sample.text[outcome].isna().any():
        guess.warnings.append(
            f'Some rows have no {outcome}. Add missing_outcome = "zero" or "drop": '
            "it cannot be guessed."
        )
    return guess


def _drop_segment_as_unit(pool: ColumnPool, guess: Guess) -> None:
    """Gives back a unit, such as a `device`, each of whose values is in several arms of a test."""
    keys = guess.keys
    if keys["unit"] and not keys["campaign"] and "unit" not in pool.sample.chosen:
        arms = pool.sample.text.groupby(keys["unit"])[keys["arm"]].nunique()
        if arms.min() > 1:
            pool.free.append(keys["unit"])
            keys["unit"] = None


def _doubt_date(pool: ColumnPool, guess: Guess) -> None:
    """Drops a date with no telling name that may be the units' own, or asks if there are others."""
    sample = pool.sample
    date = guess.keys["date"]
    unit = guess.keys["unit"]
    if date is None or "date" in sample.chosen or vocabulary.is_named(date, vocabulary.DATE):
        return
    varies_in_units = unit and sample.text.groupby(unit)[date].nunique().max() > 1
    if sample.span_days(date) > _LONGEST_ENTRY_DAYS and not varies_in_units:
        guess.keys["date"] = None
        guess.warnings.append(
            f"{date} spans over a year, as dates of sign-up do, so all rows count as one round. "
            "If it dates the rows, pass --date."
        )
    elif others := pool.date_columns():
        doubt = "Several columns may date the rows"
        guess.questions.append(Question("date", doubt, [date, *others], date))


def _drop_date_of_purchase(sample: Sample, guess: Guess) -> None:
    """Drops the date of a table with one row per unit, if its week goes far with who bought."""
    date = guess.keys["date"]
    unit = guess.keys["unit"]
    if date is None or "date" in sample.chosen or guess.keys["campaign"]:
        return
    if unit is None or sample.text[unit].duplicated().any():
        return
    rows = pd.DataFrame(
        {
            "week": sample.weeks(date),
            "bought": np.nan_to_num(sample.numbers[guess.keys["outcome"]]) != 0,
            "treated": ~has_label(sample, guess.keys["arm"], guess.keys["control"]),
        }
    ).astype(float)
    explained = rows.groupby("week")["bought"].transform("mean").var() / (rows["bought"].var() or 1)
    others = rows[rows["bought"] == 0]
    has_ramp = abs(others["week"].corr(others["treated"])) * len(others) ** 0.5 > IMBALANCE
    is_beyond_chance = explained * len(rows) > IMBALANCE**2 + 2 * rows["week"].nunique()
    if explained > _MOST_EXPLAINED_BY_WEEK and is_beyond_chance and not has_ramp:
        guess.keys["date"] = None
        guess.warnings.append(
            f"Buyers have another {date} than the rest, as if buying moved it, so all rows count "
            "as one round. If it is the day of assignment, pass --date."
        )


def guess_assignments(pool: ColumnPool, unit: str, arms: Arms) -> Guess:
    """Reads a file as [experiments] whose outcomes come from [events].

    Args:
        pool: The file's columns, less the two that follow.
        unit: The column that joins it to the events.
        arms: Its arms.
    """
    guess = start_experiments(
        arms,
        unit=unit,
        date=pool.take_finest_date(vocabulary.ASSIGNMENT_DATE),
        campaign=pool.take(vocabulary.CAMPAIGN),
    )
    guess.keys |= take_design_keys(pool, arms)
    guess.keys["issued"] = False
    guess.notes["issued"] = "these tests are your own; true if you also run those liftloop plans"

    running = [column for column in pool.free if vocabulary.sounds_running(column)]
    if running:
        guess.warnings.append(
            "Left out of covariates as likely post-treatment (their names suggest figures that "
            f"are kept up to date): {', '.join(running)}."
        )
    pool.free = [column for column in pool.free if column not in (*running, *PAST_COVARIATES)]
    add_covariates(pool, guess)
    return guess
