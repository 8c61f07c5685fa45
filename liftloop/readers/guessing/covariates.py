"""Chooses the covariates, and leaves out any that the treatment may have changed."""

from collections import defaultdict

import numpy as np
import pandas as pd

from liftloop.readers.guessing.controls import has_label
from liftloop.readers.guessing.relations import IMBALANCE, explained_share, imbalance
from liftloop.readers.guessing.roles import ColumnPool, Guess, usable_columns
from liftloop.readers.guessing.sample import Sample
from liftloop.readers.guessing.vocabulary import (
    sounds_baseline,
    sounds_fixed,
    sounds_post_treatment,
    sounds_pre_treatment,
    sounds_up_to_now,
)

# Files tend to list what was known beforehand, then the results. A result is taken for the start
# of the latter once this many covariates have gone before it.
_COVARIATES_BEFORE_RESULTS = 3
# The share of the outcome that a column explains, from which it is taken to be made from it. One
# that is named as earlier, such as last week's sales of a store, may rightly come closer.
_RESTATES = 0.9
_RESTATES_DESPITE_NAME = 0.99
_DECIDES_ARMS = 10.0  # standard errors
# A column that nothing marks as earlier must be so unrelated to both the arms and the outcome
# that, were it a result, it would move the effect by little more than half a standard error.
_IMBALANCE_OF_UNMARKED = 3.0
_MOST_EXPLAINED_BY_UNMARKED = 0.04


def add_covariates(pool: ColumnPool, guess: Guess) -> None:
    """Offers the free columns as covariates, less any that the treatment may have changed.

    Args:
        pool: The file's columns.
        guess: Has its outcome and arms, if the file does. Gains the key `covariates`, and a
            warning for each reason to leave columns out.
    """
    sample = pool.sample
    keys = guess.keys
    is_treated = ~has_label(sample, keys["arm"], keys["control"]) if "arm" in keys else None
    covariates: list[str] = []
    left_out_by_reason = defaultdict(list)
    first_result = None
    for column in usable_columns(pool, guess):
        if is_treated is not None and _shows_unequal_shares(sample, column, guess, is_treated):
            covariates.append(column)
            guess.warnings.append(
                f"The share treated differs by {column}, so the effect will be flagged. If arms "
                "were drawn within its values, name it as stratum."
            )
            continue
        reason = _sign_of_result(sample, column, guess, is_treated)
        if reason is None and first_result and not sounds_pre_treatment(column):
            reason = f"they come after {first_result}, among what look like results"
        if reason and first_result is None and len(covariates) >= _COVARIATES_BEFORE_RESULTS:
            first_result = column
        if reason is None and is_treated is not None:
            reason = _doubt(sample, column, guess, is_treated)
        if reason:
            left_out_by_reason[reason].append(column)
        else:
            covariates.append(column)
    keys["covariates"] = covariates
    guess.notes["covariates"] = (
        "only what was known before treatment: anything later biases the effects"
    )
    for reason, columns in left_out_by_reason.items():
        guess.warnings.append(
            f"Left out of covariates as likely post-treatment ({reason}): {', '.join(columns)}."
        )


def _shows_unequal_shares(sample: Sample, column: str, guess: Guess, is_treated: pd.Series) -> bool:
    """Whether a fixed trait differs so far between the arms that it must have decided them."""
    is_trait = sounds_fixed(column) and sample.text[column].notna().all()
    return bool(is_trait and _imbalance(sample, column, guess, is_treated) > _DECIDES_ARMS)


def _sign_of_result(
    sample: Sample, column: str, guess: Guess, is_treated: pd.Series | None
) -> str | None:
    """Why a column looks measured after treatment, if it does."""
    if sounds_post_treatment(column) or (is_treated is None and sounds_up_to_now(column)):
        return "their names suggest they were measured after treatment"
    if is_treated is not None and _imbalance(sample, column, guess, is_treated) > IMBALANCE:
        return "they differ between the arms by more than randomisation explains"
    limit = _RESTATES_DESPITE_NAME if sounds_pre_treatment(column) else _RESTATES
    if _outcome_explained(sample, column, guess) > limit:
        return "they restate the outcome"
    return None


def _doubt(sample: Sample, column: str, guess: Guess, is_treated: pd.Series) -> str | None:
    """Why a test is safer without a column that may or may not be a result, if it is."""
    if sounds_baseline(column):
        return None
    if (
        _outcome_explained(sample, column, guess) > _MOST_EXPLAINED_BY_UNMARKED
        or _imbalance(sample, column, guess, is_treated) > _IMBALANCE_OF_UNMARKED
    ):
        return "they go with the outcome or the arm; add those that were known before"
    return None


def _imbalance(sample: Sample, column: str, guess: Guess, is_treated: pd.Series) -> float:
    return imbalance(sample, column, is_treated, [guess.keys["campaign"], guess.keys["stratum"]])


def _outcome_explained(sample: Sample, column: str, guess: Guess) -> float:
    """The most that a column explains of the outcome's ranks, or of who has any."""
    if "outcome" not in guess.keys:
        return 0.0
    outcome = np.nan_to_num(sample.numbers[guess.keys["outcome"]])
    targets = (pd.Series(outcome).rank().to_numpy(), (outcome != 0).astype(float))
    return max(explained_share(sample, column, target) for target in targets)
