"""Effects with their 95% intervals, as every method of fusion gives them."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from liftloop.methods.arrays import Floats
from liftloop.methods.intervals import Z95, t_quantile
from liftloop.schemas.statuses import Status

_MAX_DF = 1e9  # stands for infinity


def effects_frame(
    campaigns: Sequence[str], estimate: Floats, se: Floats, status: Status | NDArray[np.str_]
) -> pd.DataFrame:
    """Lists estimates with their normal 95% intervals, and one `status` for all or for each."""
    return pd.DataFrame(
        {
            "campaign_id": campaigns,
            "estimate": estimate,
            "se": se,
            "ci_low": estimate - Z95 * se,
            "ci_high": estimate + Z95 * se,
            "status": status,
        }
    )


def t_over_z(df: pd.Series) -> pd.Series:
    """How many times wider a 95% interval is for its degrees of freedom; 1 if they are unknown."""
    return (t_quantile(0.95, df.clip(lower=1, upper=_MAX_DF)) / Z95).fillna(1.0)
