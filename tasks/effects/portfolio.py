"""The table `portfolio`, which the stage `fuse` publishes."""

import pandas as pd

from liftloop.methods.fusion.basis import is_numeric
from liftloop.methods.fusion.portfolio import Increments, sum_by_segment
from liftloop.schemas.columns import covariates_of
from liftloop.tasks.engine.stage import StageContext

MAX_NUMERIC_SEGMENTS = 10  # a number with more distinct values is a quantity, and not a label


def write_portfolio(ctx: StageContext, inputs: pd.DataFrame, increments: Increments) -> None:
    """Publishes the sums over all campaigns, and over those that share an attribute's value.

    Args:
        ctx: The context of `fuse`.
        inputs: The output `fusion_inputs`.
        increments: What each campaign added, row for row with `inputs`.
    """
    everything = pd.Series("all", inputs.index)
    frames = [sum_by_segment(increments, everything).assign(attribute=None)]
    for name, values in covariates_of(inputs).items():
        if is_numeric(values):
            if values.nunique() > MAX_NUMERIC_SEGMENTS:
                continue
            values = values.map("{:.12g}".format, na_action="ignore")
        frames.append(sum_by_segment(increments, values).assign(attribute=name))
    ctx.publish("portfolio", pd.concat(frames))
