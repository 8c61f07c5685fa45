"""Guesses the roles in a file of experiments, which is known by its column of arms."""

from liftloop.readers.guessing import vocabulary
from liftloop.readers.guessing.arms import (
    Arms,
    find_arms,
    start_experiments,
    take_design_keys,
    unbalanced_columns,
)
from liftloop.readers.guessing.order_rows import describe_order_rows
from liftloop.readers.guessing.roles import ColumnPool, Guess, add_covariates, take_outcome
from liftloop.readers.guessing.totals import add_totals
from liftloop.schemas.columns import PAST_COVARIATES


def guess_experiments(pool: ColumnPool) -> Guess | None:
    """Reads a file as [experiments], or gives None if it has no arms or no outcome."""
    sample = pool.sample
    arms = find_arms(pool)
    if arms is None:
        return None
    pool.free.remove(arms.column)
    guess = start_experiments(
        arms,
        unit=pool.take_ids(vocabulary.UNIT),
        date=pool.take_date(),
        campaign=pool.take(vocabulary.CAMPAIGN),
    )
    if add_totals(pool, guess):
        return guess

    pool.take_ids(vocabulary.ORDER_ID)  # which is neither an outcome nor a covariate
    # These are taken before the outcome, so that none is mistaken for it, and written after it.
    flags = [column for column in pool.free if sample.is_flag(column)]
    design_keys = {"exposed": pool.take(vocabulary.EXPOSED, among=flags)} | take_design_keys(pool)
    unbalanced = unbalanced_columns(pool, arms, [guess.keys["campaign"], design_keys["stratum"]])
    outcome = take_outcome(pool, guess, unbalanced)
    if outcome is None:
        return None
    guess.keys["outcome"] = outcome
    guess.keys["response"] = pool.find(vocabulary.RESPONSE, among=flags)
    guess.keys |= design_keys
    add_covariates(pool, guess, unbalanced)
    describe_order_rows(sample, guess)
    if sample.text[outcome].isna().any():
        guess.warnings.append(
            f'Some rows have no {outcome}. Add missing_outcome = "zero" or "drop": '
            "it cannot be guessed."
        )
    return guess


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
        date=pool.take(vocabulary.ASSIGNMENT_DATE, among=pool.date_columns()),
        campaign=pool.take(vocabulary.CAMPAIGN),
    )
    guess.keys |= take_design_keys(pool)
    guess.keys["issued"] = False
    guess.notes["issued"] = "these tests are your own; true if you also run those liftloop plans"

    running = [column for column in pool.free if vocabulary.sounds_running(column)]
    if running:
        guess.warnings.append(
            "Left out of covariates as likely post-treatment (their names suggest figures that "
            f"are kept up to date): {', '.join(running)}."
        )
    pool.free = [column for column in pool.free if column not in (*running, *PAST_COVARIATES)]
    unbalanced = unbalanced_columns(pool, arms, [guess.keys["campaign"], guess.keys["stratum"]])
    add_covariates(pool, guess, unbalanced)
    return guess
