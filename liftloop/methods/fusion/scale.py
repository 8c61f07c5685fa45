"""Relative lifts are given and published in percent, and fused as log(1 + lift)."""

import numpy as np
import pandas as pd


def in_percent(effects: pd.DataFrame) -> pd.DataFrame:
    """Effects in log(1 + lift) as lifts in percent. The interval is exact, and `se` is by the delta method."""
    logs = effects[["estimate", "ci_low", "ci_high"]].astype(float).clip(upper=300)
    return effects.assign(
        se=100 * np.exp(logs["estimate"]) * effects["se"], **(100 * np.expm1(logs))
    )
