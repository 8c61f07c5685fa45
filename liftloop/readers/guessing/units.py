"""Guesses the roles in a table of customers.

Such a table was exported after the campaigns ran, so any column may show their effect. Only those
that are named as fixed traits, or as measured beforehand, become covariates.
"""

from collections.abc import Collection
from dataclasses import replace

import pandas as pd

from liftloop.readers.guessing import vocabulary
from liftloop.readers.guessing.keys import as_ids
from liftloop.readers.guessing.relations import explained_share
from liftloop.readers.guessing.roles import ColumnPool, Guess, usable_columns
from liftloop.readers.guessing.sample import Sample

# Of the variance in who has events, by a trait. An address that is given at checkout explains more.
_MOST_EXPLAINED = 0.5


def guess_units(sample: Sample, unit: str, buyers: pd.Series, taken: Collection[str]) -> Guess:
    """Reads a file as [units].

    Args:
        sample: The file.
        unit: Its column of ids.
        buyers: The ids in the events.
        taken: The covariates that another table gives.
    """
    # A column that was chosen as the events' date may share its name with that of the sign-up.
    pool = ColumnPool(replace(sample, chosen={}), taken=[unit, *taken])
    guess = Guess(section="units", keys={"unit": unit})
    complete = [column for column in pool.date_columns() if sample.text[column].notna().all()]
    guess.keys["date"] = pool.take((*vocabulary.SIGN_UP_DATE, *vocabulary.CREATION_DATE), complete)
    guess.notes["date"] = "the day on which each unit became known"

    has_events = as_ids(sample.text[unit]).isin(as_ids(buyers).unique()).to_numpy(float)
    usable = usable_columns(pool, guess)
    covariates = guess.keys["covariates"] = [
        column
        for column in usable
        if vocabulary.sounds_fixed(column)
        and explained_share(sample, column, has_events) <= _MOST_EXPLAINED
    ]
    guess.notes["covariates"] = "only what no campaign can have changed"
    if left_out := [column for column in usable if column not in covariates]:
        guess.warnings.append(
            "Left out of covariates as possibly post-treatment (add those that no campaign can "
            f"have changed): {', '.join(left_out)}."
        )
    return guess
