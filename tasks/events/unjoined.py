"""Finds events that belong to a test and are not counted: see `methods/losses.py`."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from liftloop.methods.arrays import Floats
from liftloop.schemas.checks import Check
from liftloop.schemas.columns import amount_column
from liftloop.schemas.reasons import REASONS
from liftloop.tasks.engine.stage import StageContext
from liftloop.tasks.events.due import spans_of
from liftloop.tasks.events.spans import Spans
from liftloop.tasks.events.sums import EventLog, sum_events
from liftloop.tasks.validation.rows import with_column
from liftloop.tasks.validation.shuffle import unit_hashes

_MOST_UNITS_TRIED = 20_000
_MOST_MISSPELLED = 0.01  # of the outcome, without a check failing


def under_other_spellings(ctx: StageContext, log: EventLog, rows: pa.Table) -> Floats:
    """The main outcome that each row's unit has under its id in another case, or with no zeros.

    Only a sample of many rows is tried, and each of those then stands for several.
    """
    step = 1 + len(rows) // _MOST_UNITS_TRIED
    positions = np.arange(0, len(rows), step)
    sample = rows.select(["unit_id", "start", "end"]).take(positions)
    ids = sample["unit_id"].combine_chunks()
    amounts = np.zeros(len(rows))
    tried = [ids]
    cases = (pc.utf8_upper, pc.utf8_lower, pc.utf8_capitalize, pc.utf8_title)
    for spelled in (*(in_case(ids) for in_case in cases), pc.utf8_ltrim(ids, "0")):
        is_new = np.all([pc.not_equal(spelled, other).to_numpy(False) for other in tried], axis=0)
        tried.append(spelled)
        if is_new.any():  # and no other unit of the test
            taken = rows["unit_id"].filter(pc.is_in(rows["unit_id"], spelled))
            is_new &= ~pc.is_in(spelled, taken).to_numpy(False)
        if is_new.any():
            others = with_column(sample, "unit_id", spelled).filter(is_new)
            spans = spans_of(ctx, with_column(others, "unit_hash", unit_hashes(others)))
            found = sum_events(ctx, log, spans, outcomes=True)[amount_column(0)]
            amounts[positions[is_new]] += step * found
    missed = np.abs(amounts).sum()
    if missed > _MOST_MISSPELLED * np.abs(rows["outcome"].to_numpy()).sum():
        example = rows["unit_id"][int(np.abs(amounts).argmax())].as_py()
        detail = (
            f"events spell some ids, such as {example!r}, in another case or without leading zeros"
        )
        ctx.write_checks([Check(None, "events_joined", passed=False, detail=detail)])
    return amounts


def write_lost_assignments(ctx: StageContext) -> None:
    """Adds to `round_losses` the units whose assignments were bad, with their week's events."""
    rejected = ctx.read("quarantine", ["source", "reason", "unit_id"])
    if rejected is None or not ctx.parts("assignment_rows"):
        return
    is_bad = rejected["reason"].map(lambda reason: REASONS[reason].severity == "bad")
    ids = rejected["unit_id"][(rejected["source"] == "experiments") & is_bad].dropna().unique()
    if not len(ids):
        return
    project = ctx.config.project
    enrolled = ctx.read("assignment_rows", ["campaign_id", "treated", "unit_hash"])
    assert enrolled is not None
    lost = unit_hashes(pa.table({"unit_id": pa.array(ids, pa.string())}))
    hashes = np.concatenate([lost, enrolled["unit_hash"].to_numpy()[:_MOST_UNITS_TRIED]])
    week = Spans.of_days(hashes, project.first_day(ctx.round_id), 7, project.timezone)
    amounts = sum_events(ctx, EventLog.open(ctx, 0), week, outcomes=True)[amount_column(0)]
    # Their windows are unknown, so only what they have beyond the usual week counts.
    beyond = amounts[: len(lost)].sum() - len(lost) * amounts[len(lost) :].mean()
    shares = enrolled[["campaign_id", "treated"]].value_counts(normalize=True, sort=False)
    ctx.write("round_losses", (beyond * shares).reset_index(name="unplaced_outcome"))
