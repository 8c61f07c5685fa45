"""Whether rows that were set aside could move an effect.

A test's *loss sums* have a row for each `campaign_id` and arm (`treated`): the `rows` that were
kept, their `outcome` and its `squares`, and the `lost_rows` with their `lost_outcome`. Lost rows of
no known arm are `unplaced_rows`, with `unplaced_outcome`. The sums add up over parts and rounds.
"""

import numpy as np
import pandas as pd

from liftloop.methods.arrays import Flags, Floats

SUMS = ["rows", "outcome", "squares", "lost_rows", "lost_outcome"]
UNPLACED = ["unplaced_rows", "unplaced_outcome"]
# An effect scales with the outcome, so it is this much too small if this much more than their
# share of the outcome goes with the lost rows.
MOST_EXCESS_SHARE = 0.05
# In standard errors. Losing 5% of the rows at random shifts an effect that far once in 40 tests.
_MOST_SHIFT = 0.5


def with_unknown_amounts(outcome: Floats, is_unknown: Flags) -> Floats:
    """The outcomes, with the mean purchase for each unreadable one: a zero is seldom unreadable."""
    known = np.nan_to_num(outcome, posinf=0.0, neginf=0.0)
    purchases = known[(known != 0) & ~is_unknown]
    return np.where(is_unknown, purchases.mean() if len(purchases) else 0.0, known)


def excess_share(sums: pd.DataFrame) -> pd.Series:
    """The lost rows' share of the outcome, less their share of the rows."""
    of_outcome = sums["lost_outcome"].abs() / (sums["lost_outcome"].abs() + sums["outcome"].abs())
    return of_outcome - sums["lost_rows"] / (sums["lost_rows"] + sums["rows"])


def material_losses(sums: pd.DataFrame) -> dict[str, str]:
    """Describes the losses of each campaign whose effect they could move."""
    arms = sums.groupby(["campaign_id", "treated"])[SUMS + UNPLACED].sum()
    mean = arms["outcome"] / arms["rows"]
    mean_of_all = (arms["outcome"] + arms["lost_outcome"]) / (arms["rows"] + arms["lost_rows"])
    sign = np.where(arms.index.get_level_values("treated"), 1, -1)
    arms["shift"] = sign * (mean - mean_of_all)
    arms["variance"] = (arms["squares"] / arms["rows"] - mean**2) / arms["rows"]
    tests = arms.groupby("campaign_id").sum()
    # At worst, all that unplaced rows hold beyond the average belongs to one arm.
    beyond = tests["unplaced_outcome"] - tests["unplaced_rows"] * tests["outcome"] / tests["rows"]
    tests["shift"] = tests["shift"].abs() + beyond.abs() / (tests["rows"] / 2)
    tests["lost_rows"] += tests["unplaced_rows"]
    tests["lost_outcome"] += tests["unplaced_outcome"]
    tests["errors"] = tests["shift"] / np.sqrt(tests["variance"].where(tests["variance"] > 0))
    matters = (excess_share(tests) > MOST_EXCESS_SHARE) | (tests["errors"] > _MOST_SHIFT)
    details = {}
    for test in tests[matters].itertuples():
        share = abs(test.lost_outcome) / ((abs(test.lost_outcome) + abs(test.outcome)) or 1.0)
        details[test.Index] = f"rows that were left out hold about {share:.1%} of the outcome"
        if np.isfinite(test.errors):
            details[test.Index] += (
                f", and could move the effect by {test.errors:.1f} standard errors"
            )
    return details
