"""Guards against looking often: at one campaign every week, and at many campaigns at once."""

from typing import Any

import numpy as np

from liftloop.methods.arrays import Floats

HORIZON = 8  # by default, half of the error rate is spent on this many looks


def miss_chance(look: Any, horizon: int = HORIZON, level: float = 0.95) -> Any:
    """Gives how often an interval that is shown often may miss, if all showings are to hold.

    Look k may miss with probability α h / ((h + k - 1)(h + k)). That adds up to α over all looks
    and to α/2 over the first h, however the looks depend on each other: units may repeat, rounds
    may differ in size, old ones may expire.

    Args:
        look: Which showing this is, counted from 1 (k). A number or an array.
        horizon: The number of looks that get half of the error rate (h).
        level: The confidence level (1 - α).
    """
    return (1 - level) * horizon / ((horizon + look - 1.0) * (horizon + look))


def q_values(p_values: Floats) -> Floats:
    """Benjamini and Hochberg's adjusted p-values. Missing ones stay missing and do not count."""
    from scipy.stats import false_discovery_control

    adjusted = np.full(len(p_values), np.nan)
    known = ~np.isnan(p_values)
    if known.any():
        adjusted[known] = false_discovery_control(p_values[known])
    return adjusted
