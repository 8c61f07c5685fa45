"""Finds the rows of the tests that run in the round, and each campaign's among them."""

from itertools import pairwise

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from liftloop.schemas.config.built import is_windowed
from liftloop.schemas.manifest import Artifact
from liftloop.tasks.engine.stage import StageContext


def campaign_slices(rows: pa.Table) -> list[tuple[str, slice]]:
    """Each campaign with its rows, which are stored next to each other."""
    runs = pc.run_end_encode(rows["campaign_id"].combine_chunks())
    slices = [slice(start, stop) for start, stop in pairwise([0, *runs.run_ends.to_pylist()])]
    return list(zip(runs.values.to_pylist(), slices, strict=True))


def running_parts(ctx: StageContext) -> list[Artifact]:
    """The rows of tests that start or go on in the round. Built ones may not have outcomes yet."""
    return ctx.parts("live_units" if is_windowed(ctx.config.experiments) else "experiment_rows")


def running_spans(ctx: StageContext) -> pd.DataFrame | None:
    """By campaign, the `units` of `running_parts`, their mean `weeks` and their `log_weeks`."""
    return ctx.read("live_spans" if is_windowed(ctx.config.experiments) else "test_spans")
