"""Guards against looking often: at one campaign every week, and at many campaigns at once."""

from typing import Any

import numpy as np
from scipy import special

from liftloop.methods.arrays import Floats

HORIZON = 8  # by default, half of the error rate is spent on this many looks


def always_valid_margin(
    se: Any, df: Any, look: Any, horizon: int = HORIZON, level: float = 0.95
) -> Any:
    """Gives the half-width of an interval that is shown often, such that all showings hold at once.

    Look k may miss with probability α h / ((h + k - 1)(h + k)). That adds up to α over all looks
    and to α/2 over the first h, however the looks depend on each other: units may repeat, rounds
    may differ in size, old ones may expire.

    Args:
        se: The standard error. This and the next two are numbers or arrays.
        df: Its degrees of freedom.
        look: Which showing this is, counted from 1 (k).
        horizon: The number of looks that get half of the error rate (h).
        level: The confidence level (1 - α).
    """
    miss_chance = (1 - level) * horizon / ((horizon + look - 1.0) * (horizon + look))
    return -special.stdtrit(df, miss_chance / 2) * se


def q_values(p_values: Floats) -> Floats:
    """Benjamini and Hochberg's adjusted p-values. Missing ones stay missing and do not count."""
    from scipy.stats import false_discovery_control

    adjusted = np.full(len(p_values), np.nan)
    known = ~np.isnan(p_values)
    if known.any():
        adjusted[known] = false_discovery_control(p_values[known])
    return adjusted
