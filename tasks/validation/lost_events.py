"""Weighs quarantined events. `build_tests` does so for each test, and this for built logs."""

import datetime

import numpy as np
import pyarrow as pa

from liftloop.methods.losses import MOST_EXCESS_SHARE, with_unknown_amounts
from liftloop.schemas.columns import amount_column
from liftloop.schemas.config.root import builds_logs
from liftloop.schemas.suites import LARGEST
from liftloop.tasks.engine.stage import StageContext
from liftloop.tasks.shared.faults import Fault, write_faults
from liftloop.tasks.validation.rows import with_column, with_columns

_MIDWEEK = datetime.timedelta(days=3)


def with_guessed_cells(events: pa.Table, first_day: datetime.date) -> pa.Table:
    """Gives events without a main amount the usual one, and those without a date midweek."""
    amounts = events[amount_column(0)].to_numpy()
    amounts = with_unknown_amounts(amounts, is_unknown=~(np.abs(amounts) <= LARGEST))
    return with_columns(
        with_column(events, amount_column(0), amounts),
        day=events["day"].fill_null(first_day + _MIDWEEK),
        timed=events["timed"].to_numpy() & events["day"].is_valid().to_numpy(),
    )


def report_lost_events(ctx: StageContext) -> None:
    """Writes `event_faults` if the events that the stage set aside are much of a week's logs."""
    if not builds_logs(ctx.config):
        return
    faults = []
    if lost := _total(ctx, "lost_event_rows"):
        share = lost / (lost + _total(ctx, "event_rows"))
        if share > MOST_EXCESS_SHARE:
            detail = f"quarantined events hold about {share:.1%} of the outcome"
            faults.append(Fault(None, "rows_left_out", "losses_small", detail, "observations"))
    write_faults(ctx, "event_faults", faults)


def _total(ctx: StageContext, output: str) -> float:
    column = amount_column(0)
    parts = ctx.outputs.get(output, [])
    return float(
        sum(np.abs(ctx.store.get(part, [column])[column].to_numpy()).sum() for part in parts)
    )
