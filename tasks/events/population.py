"""The units of a week's logs, with their outcomes and what was known of them before the week.

They are those of `[units]`, and any others with an event in the lookback. Nothing that happens in
the week decides who is among them.
"""

import datetime
from dataclasses import dataclass
from typing import Self

import numpy as np
import pyarrow as pa

from liftloop.quoting import sql_name
from liftloop.readers.cells.times import Times, to_instants
from liftloop.schemas.columns import amount_column, covariate_column
from liftloop.tasks.engine.stage import StageContext
from liftloop.tasks.events.spans import Spans
from liftloop.tasks.events.sums import EventLog
from liftloop.tasks.shared.parts import concatenate, scratch_database
from liftloop.tasks.validation.rows import with_columns

_IN_RANGE = "unit_hash BETWEEN $first_hash::UBIGINT AND $last_hash::UBIGINT"
_LISTED = f"SELECT {{columns}} FROM read_parquet($files) WHERE {_IN_RANGE} AND {{is_known}}"
_SEEN_BEFORE = f"""
    SELECT unit_hash, min(unit_id) AS unit_id FROM read_parquet($files)
    WHERE {_IN_RANGE} AND day BETWEEN $first_day::DATE AND $last_day::DATE GROUP BY unit_hash
"""
_PURCHASES = f"""
    SELECT unit_hash, day, time, timed FROM read_parquet($files)
    WHERE {_IN_RANGE} AND day >= $first_day::DATE AND {sql_name(amount_column(0))} > 0
    ORDER BY unit_hash, time
"""
_NOON = np.timedelta64(12, "h")
_NO_UNITS = pa.table({"unit_hash": pa.array([], pa.uint64()), "unit_id": pa.array([], pa.string())})


@dataclass(frozen=True)
class Population:
    """Loads the units of a range of hashes. It can be sent to a worker.

    Attributes:
        log: The events of the week and its lookback.
        unit_files: The parts of `unit_rows`.
        unit_covariates: Their covariates' stored names.
        has_dates: Whether they say when each unit became known.
        first_day: The first day of the week.
        timezone: The project's.
    """

    log: EventLog
    unit_files: list[str]
    unit_covariates: list[str]
    has_dates: bool
    first_day: datetime.date
    timezone: str

    @classmethod
    def open(cls, ctx: StageContext) -> Self:
        """That of the round."""
        events = ctx.config.events
        assert events is not None
        units = ctx.config.units
        return cls(
            log=EventLog.open(ctx, events.lookback_days),
            unit_files=[str(ctx.store.checked_path(part)) for part in ctx.parts("unit_rows")],
            unit_covariates=[covariate_column(name) for name in units.covariates] if units else [],
            has_dates=bool(units and units.date),
            first_day=ctx.config.project.first_day(ctx.round_id),
            timezone=ctx.config.project.timezone,
        )

    def rows(self, hashes: range) -> pa.Table:
        """The `unit_hash`, `unit_id`, covariates and `outcome` of each unit, by rising hash."""
        listed = self._listed(hashes)
        seen = self._select(
            _SEEN_BEFORE,
            self.log.files,
            hashes,
            first_day=self.first_day - datetime.timedelta(days=self.log.section.lookback_days),
            last_day=self.first_day - datetime.timedelta(days=1),
        )
        is_listed = np.isin(seen["unit_hash"].to_numpy(), listed["unit_hash"].to_numpy())
        rows = concatenate([listed, seen.filter(~is_listed)]).sort_by("unit_hash")
        if not len(rows):
            return rows
        week = Spans.of_days(rows["unit_hash"].to_numpy(), self.first_day, 7, self.timezone)
        sums = self.log.sums(week.as_table(), outcomes=True, past=True)
        past = map(covariate_column, self.log.section.past_covariates)
        return with_columns(
            rows, **{name: sums[name] for name in past}, outcome=sums[amount_column(0)]
        )

    def purchases(self, hashes: range) -> pa.Table:
        """The week's purchases: `unit_hash`, whether each is `timed`, and its `time` or noon."""
        rows = self._select(_PURCHASES, self.log.files, hashes, first_day=self.first_day)
        noons = to_instants(rows["day"].to_numpy() + _NOON, self.timezone)
        times: Times = np.where(rows["timed"].to_numpy(), rows["time"].to_numpy(), noons)
        return with_columns(rows, time=times)

    def _listed(self, hashes: range) -> pa.Table:
        if not self.unit_files:
            empty = {name: pa.array([], pa.float64()) for name in self.unit_covariates}
            return with_columns(_NO_UNITS, **empty)
        query = _LISTED.format(
            columns=", ".join(map(sql_name, [*_NO_UNITS.column_names, *self.unit_covariates])),
            is_known=f"date < DATE '{self.first_day}'" if self.has_dates else "true",
        )
        return self._select(query, self.unit_files, hashes)

    def _select(
        self, query: str, files: list[str], hashes: range, **days: datetime.date
    ) -> pa.Table:
        parameters = {"files": files, "first_hash": hashes.start, "last_hash": hashes.stop - 1}
        with scratch_database(self.log.store, one_thread=True) as database:
            return database.sql(query, params=parameters | days).to_arrow_table()
