"""Reads out a finished test of buyers and daily sizes as a whole, where the days do not matter.

Week by week, a customer who bought in two weeks would count as two buyers.
"""

import numpy as np
import pandas as pd

from liftloop.readers.guessing.tables import GuessedSource

_MOST_SHIFT = 0.25  # in standard errors, by which ignoring the days may move an arm's mean


def is_one_steady_test(sources: dict[str, GuessedSource]) -> bool:
    """Whether the sources are just one test's buyers and sizes, whose days can be ignored.

    They cannot if an arm had more of its units on the days on which everyone spent more.
    """
    if set(sources) != {"experiments", "sizes"}:
        return False
    buyer_keys = sources["experiments"].guess.keys
    size_keys = sources["sizes"].guess.keys
    buyers = sources["experiments"].table.sample
    sizes = sources["sizes"].table.sample
    if "campaign" in buyer_keys or "date" not in size_keys or "date" in buyers.chosen:
        return False
    if not (buyers.is_whole and sizes.is_whole):
        return False

    counts = pd.Series(sizes.numbers[size_keys["count"]])
    day_and_arm = [sizes.days(size_keys["date"]), sizes.text[size_keys["arm"]]]
    units = counts.groupby(day_and_arm).sum().unstack(fill_value=0)
    amounts = pd.Series(buyers.numbers[buyer_keys["outcome"]])
    totals = amounts.groupby(buyers.days(buyer_keys["date"]), dropna=False).sum()
    if not totals.index.isin(units.index).all():
        return False
    daily_means = (totals / units.sum(axis=1)).fillna(0)
    means_without_effect = units.mul(daily_means, axis=0).sum() / units.sum()
    standard_error = np.sqrt(
        (amounts**2).sum() / counts.sum() * (1 / units.sum()).nsmallest(2).sum()
    )
    return bool(np.ptp(means_without_effect.to_numpy()) <= _MOST_SHIFT * standard_error)


def count_as_one_round(sources: dict[str, GuessedSource]) -> None:
    """Drops the dates of buyers and sizes, so that a test that has ended is read out whole."""
    dates = [sources[section].guess.keys.pop("date") for section in ("experiments", "sizes")]
    sources["sizes"].guess.comments.append(
        "The test has ended, so it counts as one round, and a buyer's orders are all added up. "
        f'To follow it by week, add date = "{dates[0]}" above and date = "{dates[1]}" here, and '
        "move end in [project]."
    )
