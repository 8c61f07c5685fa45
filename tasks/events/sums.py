"""Joins spans to their units' events with DuckDB, and sums outcomes and the past.

Spans are cut into ranges of `unit_hash`. Each range is one query, on one thread, that reads only
its own share of each part of `event_rows`.
"""

from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from liftloop.methods.arrays import Floats
from liftloop.quoting import sql_name
from liftloop.schemas.columns import amount_column, covariate_column
from liftloop.schemas.config.events import Events
from liftloop.tasks.engine.stage import StageContext
from liftloop.tasks.events.spans import Spans
from liftloop.tasks.shared.parts import order_by_hash, recent_parts, scratch_database
from liftloop.warehouse.store import Store

RANGE_ROWS = 250_000

# An event that has only a day counts from the day of the start, and is never in the past on it.
_HAS_STARTED = "CASE WHEN e.timed THEN e.time >= s.start ELSE e.day >= s.start_day END"
_HAS_ENDED = 'CASE WHEN e.timed THEN e.time >= s."end" ELSE e.day >= s.end_day END'
_MAIN_AMOUNT = sql_name(amount_column(0))
_PAST_SUMS = {
    "past_recency": f"min(age) FILTER (is_past AND {_MAIN_AMOUNT} > 0)",
    "past_frequency": f"count(*) FILTER (is_past AND {_MAIN_AMOUNT} > 0)",
    "past_spend": f"sum({_MAIN_AMOUNT}) FILTER (is_past)",
}
_QUERY = f"""
    SELECT position, {{sums}} FROM (
        SELECT s.position, e.*, s.start_day - e.day AS age,
            {_HAS_STARTED} AND NOT {_HAS_ENDED} AS is_inside,
            NOT {_HAS_STARTED} AND age <= $lookback_days AS is_past
        FROM read_parquet($files) AS e JOIN spans AS s ON e.unit_hash = s.unit_hash
        WHERE e.unit_hash BETWEEN $first_hash::UBIGINT AND $last_hash::UBIGINT
            AND e.day BETWEEN $first_day::DATE - $days_back::INTEGER AND $last_day::DATE
    ) GROUP BY position
"""


@dataclass(frozen=True)
class _Sum:
    """A column to work out: its SQL, and its value for a span that has no such events."""

    sql: str
    default: float = 0.0


@dataclass(frozen=True)
class EventLog:
    """The clean events up to the end of a round, from some day on. It can be sent to a worker.

    Attributes:
        store: Has room for what a query spills.
        section: The config of the events.
        files: The parts of `event_rows`, whose hashes have been checked.
    """

    store: Store
    section: Events
    files: list[str]

    @classmethod
    def open(cls, ctx: StageContext, days_before_round: int, output: str = "event_rows") -> Self:
        """The events of the round, and of at least this many days before it, in an `output`."""
        section = ctx.config.events
        assert section is not None
        parts = [*recent_parts(ctx, output, days_before_round), *ctx.parts(output)]
        return cls(ctx.store, section, [str(ctx.store.checked_path(part)) for part in parts])

    def sums(self, spans: pa.Table, *, outcomes: bool, past: bool) -> dict[str, Floats]:
        """Works out columns for spans whose units lie in a narrow range of hashes.

        Args:
            spans: Some rows, at least one, of `Spans.as_table`.
            outcomes: Whether to give each outcome under its `amount_column`, and `purchase`.
            past: Whether to give the covariates of the past, under their stored names.
        """
        wanted = (self._outcome_sums() if outcomes else {}) | (self._past_sums() if past else {})
        columns = {name: np.full(len(spans), column.default) for name, column in wanted.items()}
        if not self.files or not wanted:
            return columns
        sums = ", ".join(
            f"coalesce({column.sql}, {column.default}) AS {sql_name(name)}"
            for name, column in wanted.items()
        )
        parameters = {
            "files": self.files,
            "lookback_days": self.section.lookback_days,
            "days_back": self.section.lookback_days if past else 0,
            "first_hash": pc.min(spans["unit_hash"]).as_py(),
            "last_hash": pc.max(spans["unit_hash"]).as_py(),
            "first_day": pc.min(spans["start_day"]).as_py(),
            "last_day": pc.max(spans["end_day"]).as_py(),
        }
        with scratch_database(self.store, one_thread=True) as database:
            database.register("spans", spans.add_column(0, "position", [np.arange(len(spans))]))
            found = database.execute(_QUERY.format(sums=sums), parameters).fetchnumpy()
        for name, values in columns.items():
            values[found["position"]] = found[name]
        return columns

    def _outcome_sums(self) -> dict[str, _Sum]:
        sums = {"purchase": _Sum(f"max(({_MAIN_AMOUNT} > 0)::DOUBLE) FILTER (is_inside)")}
        for index, outcome in enumerate(self.section.definitions.values()):
            name = amount_column(index)
            sums[name] = _Sum(
                f"{'max' if outcome.once else 'sum'}({sql_name(name)}) FILTER (is_inside)"
            )
        return sums

    def _past_sums(self) -> dict[str, _Sum]:
        never = float(self.section.lookback_days + 1)
        return {
            covariate_column(name): _Sum(_PAST_SUMS[name], never if name == "past_recency" else 0.0)
            for name in self.section.past_covariates
        }


def sum_events(
    ctx: StageContext, log: EventLog, spans: Spans, *, outcomes: bool = False, past: bool = False
) -> dict[str, Floats]:
    """`EventLog.sums` for any number of spans, at least one, in any order."""
    order = order_by_hash(spans.unit_hash)
    table = spans.as_table()
    starts = range(0, len(order), RANGE_ROWS)
    ranges = (table.take(order[start : start + RANGE_ROWS]) for start in starts)
    columns: dict[str, Floats] = {}
    sum_range = partial(log.sums, outcomes=outcomes, past=past)
    for start, sums in zip(starts, ctx.map(sum_range, ranges), strict=True):
        for name, values in sums.items():
            columns.setdefault(name, np.empty(len(order)))[order[start : start + RANGE_ROWS]] = (
                values
            )
    return columns
