"""Stored experiment rows as rows of the pilot, the sample that is carried from round to round."""

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from liftloop.methods.seeds import hash_ids
from liftloop.methods.span_rows import weekly_rows
from liftloop.methods.trees.reservoir import (
    merge_samples,
    outcome_spread,
    sample_rows,
    treatment_probability,
)
from liftloop.schemas.columns import covariate_columns
from liftloop.schemas.rounds import week_number
from liftloop.tasks.engine.stage import StageContext

_DESIGN_COLUMNS = ("campaign_id", "stratum", "treated", "probability")
_FLOAT32_LIMIT = 1e38  # a little under the largest, so that no covariate becomes infinite


def pilot_keys(ids: pa.Array | pa.ChunkedArray, seed: int) -> NDArray[np.int64]:
    """The random key of each unit's rows: a hash less one bit, so that it fits a signed integer."""
    return (hash_ids(ids, seed) >> np.uint64(1)).astype(np.int64)


def draw_pilot(table: pa.Table, seed: int, budget: int) -> pd.DataFrame:
    """Draws the rows that could enter the pilot.

    Args:
        table: All of a round's experiment rows for some campaigns.
        seed: Fixes the rows' random keys.
        budget: The most rows to draw.

    Returns:
        The rows' campaign, arm, outcome and covariates, with their chance of treatment
        (`probability`) and their `key`. Outcomes are per week, and follow-up is left out.
    """
    if "weeks" in table.column_names:
        table = pa.Table.from_pandas(weekly_rows(table.to_pandas()), preserve_index=False)
        if not table.num_rows:
            return pd.DataFrame()
    design_columns = [name for name in _DESIGN_COLUMNS if name in table.column_names]
    design = table.select(design_columns).to_pandas()
    probability = treatment_probability(design)
    keys = pilot_keys(table["unit_id"], seed)
    rows = sample_rows(design["campaign_id"], probability, keys, budget)

    covariates = covariate_columns(table.column_names)
    pilot = table.select(["campaign_id", "treated", "outcome", *covariates]).take(rows).to_pandas()
    # The pilot is stored again every round, and covariates only need enough digits to fall in the
    # right bin.
    numeric = [name for name in covariates if pilot[name].dtype.kind == "f"]
    pilot[numeric] = pilot[numeric].clip(-_FLOAT32_LIMIT, _FLOAT32_LIMIT).astype(np.float32)
    return pilot.assign(probability=probability[rows], key=keys[rows])


class CarriedPilot:
    """The pilot of the round before, less what has left the window, and with this round's rows.

    Only under a window does a row record its `week`.

    Args:
        ctx: The stage that writes the pilot.
        budget: The most rows to keep.
    """

    def __init__(self, ctx: StageContext, budget: int) -> None:
        self._ctx = ctx
        self._budget = budget
        self._week = week_number(ctx.round_id)
        self._has_window = ctx.recency.window is not None
        self._rows: pd.DataFrame | None = None

    def add(self, sample: pd.DataFrame) -> None:
        """Merges in what `draw_pilot` drew from one part of this round's rows."""
        if self._has_window:
            sample = sample.assign(week=self._week)
        so_far = self._earlier_rows() if self._rows is None else self._rows
        self._rows = merge_samples(so_far, sample, self._budget)

    def write(self) -> None:
        """Writes `pilot_rows`, and for `liftloop power` their `pilot_spread`."""
        ctx = self._ctx
        if self._rows is None and not self._has_window:
            ctx.write_parts("pilot_rows", ctx.previous_parts("pilot_rows"))
            ctx.write_parts("pilot_spread", ctx.previous_parts("pilot_spread"))
            return
        rows = self._earlier_rows() if self._rows is None else self._rows
        if rows is not None:
            ctx.write("pilot_rows", rows)
            ctx.write("pilot_spread", outcome_spread(rows))

    def _earlier_rows(self) -> pd.DataFrame | None:
        """The earlier rounds' rows that still count, or None if there are none."""
        rows = self._ctx.previous("pilot_rows")
        if rows is None or "week" not in rows:
            return rows
        recent = rows[self._ctx.recency.keeps(self._week - rows["week"])]
        return recent.reset_index(drop=True) if len(recent) else None
