"""Checks on a round's events as a whole: that `where` finds any, and that they fill the week."""

import datetime
import itertools

import numpy as np
import pandas as pd
import pyarrow as pa

from liftloop.errors import did_you_mean
from liftloop.schemas.checks import Check
from liftloop.schemas.config.events import Events
from liftloop.tasks.engine.stage import StageContext
from liftloop.tasks.validation.event_amounts import as_list
from liftloop.tasks.validation.rows import fold_label
from liftloop.tasks.validation.tally import Tally

_MOST_WITHOUT_UNIT = 0.1
_WEEK = datetime.timedelta(weeks=1)
# Events are missing if the week's last day, or this many in a row, have none and usually this many.
_FEWEST_EMPTY_DAYS = 2
_FEWEST_EVENTS_EXPECTED = 20


def check_conditions(ctx: StageContext, section: Events, labels: dict[str, set[str]]) -> None:
    """Fails `event_conditions` for a label of `where` that no event has had yet.

    Args:
        ctx: The stage's context. It carries the labels that were found in `event_filters`.
        section: The config of the source.
        labels: By column, those of the round's events.
    """
    earlier = ctx.previous("event_filters")
    found = set() if earlier is None else set(earlier["condition"])
    checks = {}
    for outcome in section.definitions.values():
        for name, wanted in outcome.where.items():
            seen = sorted(labels.get(name, ()))
            for label in as_list(wanted):
                condition = f"{name} = {label!r}"
                if label == "" or fold_label(label) in map(fold_label, seen):
                    found.add(condition)
                elif labels and condition not in found:
                    detail = f"no event has had {condition}.{did_you_mean(str(label), seen)}"
                    checks[condition] = Check(None, "event_conditions", passed=False, detail=detail)
    if found:
        ctx.write("event_filters", pa.table({"condition": sorted(found)}))
    ctx.write_checks(checks.values())


def check_units_named(ctx: StageContext, tally: Tally) -> None:
    """Fails `events_have_units` if many of the events in the tally name none."""
    if tally.reasons["no_unit"] > _MOST_WITHOUT_UNIT * tally.judged:
        detail = f"{tally.reasons['no_unit']:,} of {tally.judged:,} events name no unit"
        ctx.write_checks([Check(None, "events_have_units", passed=False, detail=detail)])


def check_days(ctx: StageContext, events_by_day: pd.Series) -> None:
    """Fails `events_complete` if the round lacks the events of some days in a row.

    It adds those days to `event_gaps`, which every round hands on, and writes `event_days`: the
    number of events on each weekday when it last had any that could be believed.
    """
    first_day = ctx.config.project.first_day(ctx.round_id)
    days = [first_day + datetime.timedelta(days=offset) for offset in range(7)]
    counts = events_by_day.reindex(days, fill_value=0).to_numpy()
    earlier = ctx.previous("event_days")
    if earlier is None:  # the first round has the week before among its own rows
        usual = events_by_day.reindex([day - _WEEK for day in days], fill_value=0).to_numpy()
    else:
        usual = earlier["events"].to_numpy()

    is_missing = np.zeros(len(days), bool)
    for _, positions in itertools.groupby(range(len(days)), key=lambda day: counts[day] > 0):
        run = list(positions)
        is_empty = (len(run) >= _FEWEST_EMPTY_DAYS or run[-1] == len(days) - 1) and not counts[
            run
        ].any()
        is_missing[run] = is_empty and usual[run].sum() >= _FEWEST_EVENTS_EXPECTED
    if not (counts.any() or usual.any() or _has_had_events(ctx)):
        is_missing[:] = True  # the export starts later
    ctx.write("event_days", pa.table({"events": np.where(is_missing, usual, counts)}))
    if gaps := ctx.previous_parts("event_gaps"):
        ctx.write_parts("event_gaps", gaps)
    missing = list(itertools.compress(days, is_missing))
    if not missing:
        return
    ctx.write("event_gaps", pa.table({"day": missing}))
    experiments = ctx.written_config.experiments
    until = experiments.until if experiments and not ctx.config.observations else None
    if until and until < missing[0]:
        return  # nothing asks for those days
    detail = (
        f"{len(missing)} day(s) from {missing[0]} to {missing[-1]} have no events, and had "
        f"{usual[is_missing].sum():,} in the week before"
    )
    ctx.write_checks([Check(None, "events_complete", passed=False, detail=detail)])


def _has_had_events(ctx: StageContext) -> bool:
    return bool(ctx.outputs.get("event_rows") or ctx.history_parts("event_rows"))
