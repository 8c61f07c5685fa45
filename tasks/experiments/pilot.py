"""Stored experiment rows as rows of the pilot, the sample that is carried from round to round."""

import numpy as np
import pandas as pd
import pyarrow as pa

from liftloop.methods.seeds import hash_ids
from liftloop.methods.trees.reservoir import sample_rows, treatment_probability
from liftloop.schemas.columns import covariate_columns

_DESIGN_COLUMNS = ("campaign_id", "stratum", "treated", "probability")
_FLOAT32_LIMIT = 1e38  # a little under the largest, so that no covariate becomes infinite


def draw_pilot(table: pa.Table, seed: int, budget: int) -> pd.DataFrame:
    """Draws the rows that could enter the pilot.

    Args:
        table: All of a round's experiment rows for some campaigns.
        seed: Fixes the rows' random keys.
        budget: The most rows to draw.

    Returns:
        The rows' campaign, arm, outcome and covariates, with their chance of treatment
        (`probability`) and their `key`.
    """
    design_columns = [name for name in _DESIGN_COLUMNS if name in table.column_names]
    design = table.select(design_columns).to_pandas()
    probability = treatment_probability(design)
    # One bit is dropped, so that the keys fit a signed integer.
    keys = (hash_ids(table["unit_id"], seed) >> np.uint64(1)).astype(np.int64)
    rows = sample_rows(design["campaign_id"], probability, keys, budget)

    covariates = covariate_columns(table.column_names)
    pilot = table.select(["campaign_id", "treated", "outcome", *covariates]).take(rows).to_pandas()
    # The pilot is stored again every round, and covariates only need enough digits to fall in the
    # right bin.
    numeric = [name for name in covariates if pilot[name].dtype.kind == "f"]
    pilot[numeric] = pilot[numeric].clip(-_FLOAT32_LIMIT, _FLOAT32_LIMIT).astype(np.float32)
    return pilot.assign(probability=probability[rows], key=keys[rows])
