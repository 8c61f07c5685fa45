"""Finds weekly rows that are dated on another day than the one on which rounds start."""

import datetime

import pandas as pd
import pyarrow.compute as pc

from liftloop.schemas.checks import Check
from liftloop.schemas.config.observations import Exposures
from liftloop.schemas.config.project import WEEKDAYS
from liftloop.tasks.engine.stage import StageContext
from liftloop.tasks.shared.faults import Fault


def check_weekdays(ctx: StageContext) -> list[Fault]:
    """Fails `week_start` for such rows, and returns a fault if they are joined to daily ones.

    Logs are weekly by nature. A test may have lasted one day, so its rows count as weekly from the
    second round in a row with their weekday. The output `lone_weekdays` remembers that.
    """
    config = ctx.written_config
    weekday_by_source = {}
    for source in ("observations", "experiments"):
        section = getattr(config, source)
        has_dated_outcomes = section and section.date and section.outcome
        days = _days_of(ctx, source) if has_dated_outcomes else set()
        if len(days) == 1 and (weekday := days.pop().weekday()) != config.project.first_weekday:
            weekday_by_source[source] = WEEKDAYS[weekday]
    if not weekday_by_source:
        return []
    ctx.write("lone_weekdays", pd.DataFrame([weekday_by_source]))
    earlier = ctx.previous("lone_weekdays")
    earlier_by_source = {} if earlier is None else earlier.iloc[0].to_dict()

    faults = []
    for source, name in weekday_by_source.items():
        detail = (
            f"all rows of [{source}] are dated on a {name.title()}, and rounds start on "
            f"{config.project.week_starts.title()}. If their weeks start on their date, set "
            f'[project] week_starts = "{name}"'
        )
        if source == "observations" and _has_exposures_on_other_days(ctx):
            faults.append(Fault(None, "weeks_misaligned", "week_start", detail, "observations"))
        elif source == "observations" or earlier_by_source.get(source) == name:
            ctx.write_checks([Check(None, "week_start", passed=False, detail=detail)])
    return faults


def _has_exposures_on_other_days(ctx: StageContext) -> bool:
    observations = ctx.written_config.observations
    assert observations is not None
    if not (isinstance(observations.exposures, Exposures) and observations.exposures.date):
        return False
    return bool(_days_of(ctx, "exposures") - _days_of(ctx, "observations"))


def _days_of(ctx: StageContext, source: str) -> set[datetime.date]:
    """The dates of a source's rows in the round, read only until there are several."""
    days: set[datetime.date] = set()
    for part in ctx.parts(f"raw_{source}"):
        days.update(pc.unique(ctx.store.get(part, ["date"])["date"]).drop_null().to_pylist())
        if len(days) > 1:
            break
    return days
