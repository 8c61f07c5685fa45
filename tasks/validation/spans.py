"""Works out how much of its campaign each row of a test covers, and for how many days.

Throughout, `next_week` is the first day after the round.
"""

import datetime

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from liftloop.methods.arrays import Flags, Floats
from liftloop.schemas.config.experiments import Experiments
from liftloop.tasks.validation.rows import with_column


def span_facts(
    section: Experiments, next_week: datetime.date, rows: pa.Table, treated: Flags
) -> dict[str, Flags]:
    """The columns, by name, that the rules on spans need beside the rows' own."""
    facts = {}
    if isinstance(section.weeks, str):
        facts["lacks_weeks"] = _is_empty(rows["weeks"])
    if isinstance(section.reach, str):
        facts["lacks_reach"] = _is_empty(rows["reach"]) & treated
    days = _days_from_dates(section, next_week, rows)
    if days is not None:
        facts["has_no_days"] = days <= 0
    return facts


def with_spans(section: Experiments, next_week: datetime.date, rows: pa.Table) -> pa.Table:
    """The rows with their `weeks`, `days` and `reach`, if the config says anything of those."""
    if not section.has_spans:
        return rows
    days = _days_from_dates(section, next_week, rows)
    if days is not None:
        weeks = days / 7
    else:
        weeks = _stated(rows, "weeks", section.weeks)
        days = 7 * np.where(weeks > 0, weeks, 1.0)
        if section.window_days:
            days = np.full(len(rows), float(section.window_days))
    reach = _stated(rows, "reach", section.reach or 1.0)
    for name, values in {"weeks": weeks, "days": days, "reach": reach}.items():
        rows = with_column(rows, name, np.nan_to_num(values))  # controls need no reach
    return rows


def stated_spans(section: Experiments) -> dict[str, float]:
    """What `with_spans` gives every row, for a config whose spans are all numbers."""
    if not section.has_spans:
        return {}
    weeks = float(section.weeks)
    days = float(section.window_days or 7 * weeks)
    return {"weeks": weeks, "days": days, "reach": float(section.reach or 1.0)}


def _stated(rows: pa.Table, column: str, setting: str | float) -> Floats:
    """Each row's value of a key that is a number or names a column."""
    if isinstance(setting, str):
        return np.asarray(rows[column].to_numpy(), float)
    return np.full(len(rows), float(setting))


def _days_from_dates(
    section: Experiments, next_week: datetime.date, rows: pa.Table
) -> Floats | None:
    """The days that `until` or `entered` give each row: NaN without a date, None without a key."""
    one_day = np.timedelta64(1, "D")
    if section.until and section.date:
        return np.asarray((np.datetime64(section.until) - rows["date"].to_numpy()) / one_day + 1)
    if section.entered:
        days_in_test = (np.datetime64(next_week) - rows["entered"].to_numpy()) / one_day
        return np.asarray(np.minimum(days_in_test, 7.0))
    return None


def _is_empty(cells: pa.ChunkedArray) -> Flags:
    return np.asarray(pc.is_null(cells, nan_is_null=True).to_numpy())
