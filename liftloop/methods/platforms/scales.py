"""Finds studies that count something else than the platform does.

A study counts the attributed conversions among others, so even one that finds nothing has an
interval that is a fair share of the claim. A count or a percentage beside a value has not.
"""

import pandas as pd

from liftloop.methods.intervals import Z95

# As shares of the claim.
_TINY_TOTAL = 0.05
_NARROW_ERROR = 0.01
_NARROWEST_ERROR = 0.005  # of a null study, where no conversions are counted to judge it by
_SMALL_LIMIT = 0.2
_SMALL_ERROR = 0.03
_LARGE_TOTAL = 3.0
_HUGE_TOTAL = 10.0
# As shares of the claim's counting noise.
_LITTLE_NOISE = 0.25
_LEAST_NOISE = 0.1
_BEYOND_CHANCE = 1.5  # standard errors


def on_another_scale(studies: pd.DataFrame) -> pd.Series:
    """Marks them among the studies of one file.

    One that is merely doubtful is marked too if those that are clearly off in its direction are at
    least as many as those beyond doubt.

    Args:
        studies: `total`, `se`, `claim`, the claim's `counting_sd`, and the `claimed_count` of its
            conversions, which is 0 if they are unknown.
    """
    size, se, claim = studies["total"].abs(), studies["se"], studies["claim"]
    noise = studies["counting_sd"]
    is_counted = studies["claimed_count"] > 0
    is_narrow = (se < _NARROWEST_ERROR * claim) | (
        (se < _NARROW_ERROR * claim) & (is_counted | (size > Z95 * se))
    )
    is_too_sure = is_narrow & (se < _LITTLE_NOISE * noise)
    is_too_sure |= is_counted & (se < _LEAST_NOISE * noise)
    too_small = is_too_sure & (size < _TINY_TOTAL * claim)
    too_large = (size > _HUGE_TOTAL * claim + Z95 * noise) & (size > _BEYOND_CHANCE * se)

    small = (size + Z95 * se < _SMALL_LIMIT * claim) & (se < _SMALL_ERROR * claim)
    large = (size > _LARGE_TOTAL * claim) | (se > _LARGE_TOTAL * claim)
    marks = too_small | too_large
    for clear, doubtful in ((too_small, small), (too_large, large)):
        if clear.sum() >= max((~clear & ~doubtful).sum(), 1):
            marks |= doubtful
    return marks
