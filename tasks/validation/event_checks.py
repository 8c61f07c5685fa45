"""Checks on a round's events as a whole: that `where` finds any, and that they fill the week."""

import datetime

import pandas as pd
import pyarrow as pa

from liftloop.errors import did_you_mean
from liftloop.schemas.checks import Check
from liftloop.schemas.config.events import Events
from liftloop.tasks.engine.stage import StageContext
from liftloop.tasks.validation.event_amounts import as_list
from liftloop.tasks.validation.rows import fold_label

_WEEK = datetime.timedelta(weeks=1)
# Events stop early if at least this many last days have none, which a week before had this many.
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


def check_last_days(ctx: StageContext, events_by_day: pd.Series) -> None:
    """Fails `events_complete`, and writes `events_end`, if the export seems to end in mid-week.

    It also writes `event_days`, with which the next round compares its own.
    """
    if events_by_day.empty:
        return
    ctx.write("event_days", events_by_day.rename_axis("day").reset_index(name="events"))
    earlier = ctx.previous("event_days")
    if earlier is not None:
        events_by_day = pd.concat([earlier.set_index("day")["events"], events_by_day])
    days = events_by_day.index
    last_day = days.max()
    next_week = ctx.config.project.first_day(ctx.round_id, weeks_later=1)
    empty_days = (next_week - last_day).days - 1
    expected = events_by_day[(days > last_day - _WEEK) & (days < next_week - _WEEK)].sum()
    if empty_days < _FEWEST_EMPTY_DAYS or expected < _FEWEST_EVENTS_EXPECTED:
        return
    ctx.write("events_end", pa.table({"last_day": [last_day]}))
    until = getattr(ctx.written_config.experiments, "until", None)
    if until and until <= last_day and not ctx.config.observations:
        return  # nothing asks for the days after
    detail = (
        f"the events end on {last_day}. The {empty_days} days after it have none, and had "
        f"{expected:,} a week before"
    )
    ctx.write_checks([Check(None, "events_complete", passed=False, detail=detail)])
