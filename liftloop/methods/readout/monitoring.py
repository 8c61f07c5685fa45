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
    # scipy.stats has this too, but takes a second to import.
    known = np.flatnonzero(~np.isnan(p_values))
    largest_first = known[np.argsort(-p_values[known])]
    ranks = np.arange(len(known), 0, -1)
    adjusted = np.full(len(p_values), np.nan)
    adjusted[largest_first] = np.minimum.accumulate(p_values[largest_first] * (len(known) / ranks))
    return adjusted
