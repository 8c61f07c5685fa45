"""Guards against looking often: at one campaign every week, and at many campaigns at once."""

from typing import Any

import numpy as np
from scipy import special

from liftloop.methods.readout.design import Floats

HORIZON = 8


def always_valid_margin(
    se: Any, df: Any, look: Any, horizon: int = HORIZON, level: float = 0.95
) -> Any:
    """The half-width of an interval at its `look`-th showing, such that all showings hold together.

    Look k may miss with probability α h / ((h + k - 1)(h + k)). That adds up to α over all looks and to α/2 over the
    first h, however the looks depend on each other: units may repeat, rounds may differ in size, old ones may expire.
    """
    spent = (1 - level) * horizon / ((horizon + look - 1.0) * (horizon + look))
    return -special.stdtrit(df, spent / 2) * se


def q_values(p_values: Floats) -> Floats:
    """Benjamini and Hochberg's adjusted p-values. Missing ones stay missing and do not count."""
    from scipy.stats import false_discovery_control

    adjusted, known = np.full(len(p_values), np.nan), ~np.isnan(p_values)
    if known.any():
        adjusted[known] = false_discovery_control(p_values[known])
    return adjusted
