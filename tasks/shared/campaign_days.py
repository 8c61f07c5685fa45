"""When campaigns run, by the `start` and `end` of `[campaigns]`."""

import pandas as pd

from liftloop.tasks.engine.stage import StageContext

_DAY = pd.Timedelta(days=1)
_WEEK = pd.Timedelta(weeks=1)


def local_times(ctx: StageContext, inputs: pd.DataFrame, column: str) -> pd.Series:
    """An optional column of dates or times, on the project's clock and without a time zone."""
    times = pd.to_datetime(pd.Series(inputs.get(column), inputs.index))
    if not times.dt.tz:
        return times
    return times.dt.tz_convert(ctx.config.project.timezone).dt.tz_localize(None)


def first_day(ctx: StageContext, weeks_ahead: int) -> pd.Timestamp:
    """The first day of the round so many weeks after this one."""
    return pd.Timestamp(ctx.config.project.first_day(ctx.round_id, weeks_ahead))


def weeks_left(ctx: StageContext, inputs: pd.DataFrame, weeks_ahead: int) -> pd.Series:
    """For how long each campaign runs from the start of that round; NaN if it has no end."""
    after_end = local_times(ctx, inputs, "end").dt.normalize() + _DAY
    return ((after_end - first_day(ctx, weeks_ahead)) / _WEEK).clip(lower=0)


def share_of_round(ctx: StageContext, inputs: pd.DataFrame) -> pd.Series:
    """The share of this round's days on which each campaign runs."""
    start = local_times(ctx, inputs, "start").dt.normalize()
    before_start = ((start - first_day(ctx, 0)) / _WEEK).clip(0, 1).fillna(0.0)
    until_end = weeks_left(ctx, inputs, 0).clip(upper=1).fillna(1.0)
    return (until_end - before_start).clip(lower=0)
