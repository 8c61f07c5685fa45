"""Whether tests' effects fall after their first week, as they do when a campaign has stopped."""

import numpy as np
import pandas as pd

_LARGE_FALL = 0.2  # of the first week's effect
_CHANCE_Z = 3.5
_COMMON_Z = 2.0  # low, as a fall that is missed divides every effect by the weeks of its rows
_MIN_NOISE = 0.1  # of the first week's variance: the least that a fall has


def has_faded(first: pd.DataFrame, pooled: pd.DataFrame) -> pd.Series:
    """Marks the tests whose effect over all weeks is clearly below that of their first.

    It must be so both as an amount and against the control mean. A noisy test cannot show that
    alone, so if all tests together do, it is also said of each that does not rule it out.

    Args:
        first: The `estimate`, `variance` and `control_mean` of each test's first week.
        pooled: Those of all its weeks, row for row.
    """
    direction = np.sign(first["estimate"] + pooled["estimate"])
    season = first["control_mean"] / pooled["control_mean"]
    season = season.where(first["control_mean"] > 0).clip(lower=1).fillna(1.0)
    opening = direction * first["estimate"]
    fall = opening - direction * season * pooled["estimate"]
    noise = np.maximum(first["variance"] - pooled["variance"], _MIN_NOISE * first["variance"])
    se = np.sqrt(noise)
    faded = (fall > _LARGE_FALL * opening) & (fall > _CHANCE_Z * se)

    # Together, tests count in one direction: each one's own would turn its noise into a fall.
    aligned = direction * np.sign((pooled["estimate"] / se).sum())
    # The plain ones are capped, so that one test cannot speak for all.
    z = (aligned * fall / se).clip(-_CHANCE_Z, _CHANCE_Z).dropna()
    is_large = (aligned * (fall - _LARGE_FALL * opening) / se).sum() > 0
    if is_large and len(z) > 1 and z.sum() > _COMMON_Z * np.sqrt(len(z)):
        faded |= fall + 2 * se > _LARGE_FALL * opening
    return faded
