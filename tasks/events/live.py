"""Follows tests with windows through the weeks in which their campaigns run.

Their rows come only as the windows close, but logs and spend belong to the weeks before. A unit is
*live* for its `weeks` from its start or its campaign's. The outputs are:

- `live_units`: the rows, without outcomes, of the units that are live in the round.
- `live_spans`: by campaign, those `units` and the mean `weeks` for which they are.
- `live_spend`: the `spend` on each campaign and `week` for one live unit-week. It is carried.
- `closed_spend`: by campaign, the `spend` on the units that got their rows in the round.
"""

import numpy as np
import pandas as pd
import pyarrow as pa

from liftloop.methods.arrays import Floats
from liftloop.readers.cells.times import Times, to_clock_times
from liftloop.schemas.config import Config
from liftloop.schemas.rounds import week_number
from liftloop.tasks.engine.stage import StageContext
from liftloop.tasks.events.spans import DAY


def needs_live_weeks(config: Config) -> bool:
    """Whether the project has logs or spend to set against the weeks of its tests."""
    return bool(config.observations or (config.campaigns and config.campaigns.spend))


class LiveTests:
    """Gathers the round's open windows, and writes the outputs."""

    def __init__(self, ctx: StageContext) -> None:
        self._ctx = ctx
        self._week = week_number(ctx.round_id)
        self._spans: list[pd.DataFrame] = []
        self._closed: list[pd.DataFrame] = []
        self._waiting: set[str] = set()

    def add(self, rows: pa.Table) -> None:
        """Takes in whole campaigns' units whose windows close in this round or later."""
        rows = rows.sort_by([("campaign_id", "ascending"), ("unit_id", "ascending")])
        start = self._weeks_from_round(rows["live_from"].to_numpy())
        end = start + rows["weeks"].to_numpy()
        units = rows.select(["campaign_id", "treated"]).to_pandas().assign(start=start, end=end)
        closes_now = rows["closes"].to_numpy() == self._week
        self._waiting.update(units["campaign_id"][~closes_now].unique())

        is_live = _overlap(units, week=0) > 0
        if is_live.any() and self._ctx.config.observations:
            self._ctx.write("live_units", rows.filter(is_live))
        live = units[is_live].assign(weeks=_overlap(units[is_live], week=0))
        self._spans.append(
            live.groupby("campaign_id").agg(
                units=("weeks", "size"),
                weeks=("weeks", "mean"),
                start=("start", "min"),
                end=("end", "max"),
            )
        )
        closed = units[closes_now]
        for week in range(int(np.floor(start.min())), 1):
            unit_weeks = (
                pd.Series(_overlap(closed, week), closed.index).groupby(closed["campaign_id"]).sum()
            )
            self._closed.append(
                unit_weeks[unit_weeks > 0]
                .reset_index(name="unit_weeks")
                .assign(week=self._week + week)
            )

    def write(self) -> None:
        """Writes `live_spans`, and with spend `live_spend` and `closed_spend`."""
        if not self._spans:
            return
        spans = pd.concat(self._spans).groupby(level=0).first()
        if len(spans):
            self._ctx.write(
                "live_spans", spans[["units", "weeks"]].reset_index().assign(log_weeks=1)
            )
        section = self._ctx.config.campaigns
        listed = self._ctx.read("campaign_rows")
        if section is None or listed is None or not section.spend:
            return
        share_paid = 1.0 if section.has_spend_by_week else _overlap(spans, week=0)
        spend = listed.set_index("campaign_id")["spend"].reindex(spans.index) * share_paid
        rates = (spend / (spans["units"] * spans["weeks"])).reset_index(name="spend")
        rates = pd.concat([self._ctx.previous("live_spend"), rates.assign(week=self._week)])
        self._ctx.write("live_spend", rates[rates["campaign_id"].isin(self._waiting)])
        if not self._closed:  # no campaign has started
            return
        closed = pd.concat(self._closed).merge(rates, how="left")
        paid = (closed["unit_weeks"] * closed["spend"]).groupby(closed["campaign_id"])
        self._ctx.write("closed_spend", paid.sum(skipna=False).reset_index(name="spend"))

    def _weeks_from_round(self, instants: Times) -> Floats:
        project = self._ctx.config.project
        first_day = np.datetime64(project.first_day(self._ctx.round_id))
        return np.asarray((to_clock_times(instants, project.timezone) - first_day) / (7 * DAY))


def _overlap(spans: pd.DataFrame, week: int) -> Floats:
    """The share of a week, counted from the round, that lies between each `start` and `end`."""
    shares = np.minimum(spans["end"], week + 1) - np.maximum(spans["start"], week)
    return np.asarray(shares.round(9).clip(lower=0.0))
