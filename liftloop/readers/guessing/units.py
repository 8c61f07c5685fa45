"""Guesses the roles in a table of customers.

Such a table was exported after the campaigns ran, so any column may show their effect. Only those
that are named as fixed traits, or as measured beforehand, become covariates.
"""

from collections.abc import Collection

import pandas as pd

from liftloop.readers.guessing import vocabulary
from liftloop.readers.guessing.roles import ColumnPool, Guess, usable_columns
from liftloop.readers.guessing.sample import Sample

_MOST_EXPLAINED = 0.5  # of the variance in who has events, by a column that is a trait
_FEWEST_ROWS_PER_LABEL = 10


def guess_units(sample: Sample, unit: str, buyers: pd.Series, taken: Collection[str]) -> Guess:
    """Reads a file as [units].

    Args:
        sample: The file.
        unit: Its column of ids.
        buyers: The ids in the events.
        taken: The covariates that another table gives.
    """
    pool = ColumnPool(sample, taken=[unit, *taken])
    guess = Guess(section="units", keys={"unit": unit})
    complete = [column for column in pool.date_columns() if sample.text[column].notna().all()]
    guess.keys["date"] = pool.take((*vocabulary.SIGN_UP_DATE, *vocabulary.CREATION_DATE), complete)
    guess.notes["date"] = "the day on which each unit became known"

    has_events = sample.text[unit].isin(buyers.unique()).astype(float)
    usable = usable_columns(pool, guess)
    covariates = guess.keys["covariates"] = [
        column
        for column in usable
        if vocabulary.sounds_fixed(column)
        and not _tells_who_bought(sample.text[column], has_events)
    ]
    guess.notes["covariates"] = "only what no campaign can have changed"
    if left_out := [column for column in usable if column not in covariates]:
        guess.warnings.append(
            "Left out of covariates as possibly post-treatment (add those that no campaign can "
            f"have changed): {', '.join(left_out)}."
        )
    return guess


def _tells_who_bought(cells: pd.Series, has_events: pd.Series) -> bool:
    """Whether a column nearly says who has events, as an address that is given at checkout does."""
    has_few_labels = cells.nunique() * _FEWEST_ROWS_PER_LABEL <= len(cells)
    groups = cells.fillna("") if has_few_labels else cells.isna()
    explained = has_events.groupby(groups).transform("mean").var()
    return bool(explained > _MOST_EXPLAINED * has_events.var())
