"""A SQL query as an input. Its result is written out as CSV, and then read as any file is.

SQLAlchemy is an optional extra, so it is imported only where it is used. It also quotes names,
which each database does in its own way.
"""

from __future__ import annotations

import csv
import io
from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple
from zoneinfo import ZoneInfo

from liftloop.readers.formats.values import as_label, as_text
from liftloop.readers.locations.database import connect, require_sqlalchemy
from liftloop.readers.locations.inputs import write_hashed
from liftloop.readers.locations.once import copy_once, once
from liftloop.readers.locations.sql_text import split_at_parameters
from liftloop.readers.names import fold_name
from liftloop.readers.request import Request
from liftloop.schemas.rounds import first_day_of, shift_round

if TYPE_CHECKING:
    from sqlalchemy import Result, Select, TextClause

_FETCH_ROWS = 10_000
_FAR_FUTURE = date(2999, 1, 1)


class _DateColumn(NamedTuple):
    """A query's date column.

    Attributes:
        name: As the database spells it, or None if the query has no such column.
        example: One of its values.
        is_in_project_days: Whether the database compares it by the project's days.
    """

    name: str | None
    example: Any = None
    is_in_project_days: bool = True


@dataclass(frozen=True)
class Query:
    """One round's run of a query.

    Attributes:
        url: The database, as the config has it.
        sql: The user's query, which may hold the parameters `:start`, `:end` and `:round`.
        round_id: The round whose rows are fetched.
        first_day: The first day to fetch: that of the round, or an earlier one.
        takes_undated: Whether this round also gets the rows with no date.
        request: What is read from the result.
        project: The project's folder.
    """

    url: str
    sql: str
    round_id: str
    first_day: date
    takes_undated: bool
    request: Request
    project: Path

    @property
    def name(self) -> str:
        """What manifests and messages call it."""
        return f"the query of [{self.request.section}]"

    @property
    def has_round_parameters(self) -> bool:
        """Whether the query picks a round's rows itself, with `:start`, `:end` or `:round`."""
        return len(split_at_parameters(self.sql)) > 1

    @property
    def _next_week(self) -> date:
        return first_day_of(self.round_id, self.request.first_weekday) + timedelta(weeks=1)

    def stamp(self) -> None:
        """None, since only running a query tells whether its result has changed."""
        return None

    def copy_to(self, target: Path) -> str:
        """Writes the round's rows, and perhaps others, as CSV. Returns its SHA-256."""
        require_sqlalchemy(self.request)
        statement = self._statement_for_round()

        def fetch(path: Path) -> str:
            with connect(self.url, self.request, self.project) as connection:
                result = connection.execution_options(yield_per=_FETCH_ROWS).execute(statement)
                return write_hashed(_as_csv(result, self.request), path)

        return copy_once(self.name, self._question(statement), target, fetch)

    def has_later_rows(self) -> bool:
        """Whether there are rows beyond those that were fetched for the round."""
        require_sqlalchemy(self.request)
        later_rows = self._rows_between(
            self._next_week, _FAR_FUTURE, margin=timedelta(0), with_undated=False
        )
        if later_rows is None:
            return False
        statement = later_rows.limit(1)

        def ask() -> bool:
            with connect(self.url, self.request, self.project) as connection:
                return connection.execute(statement).first() is not None

        return once(self._question(statement), ask)

    def _question(self, statement: Select | TextClause) -> Hashable:
        """What is equal for two statements that would get the same answer."""
        compiled = statement.compile()
        return self.url, str(compiled), tuple(compiled.params.items())

    def _statement_for_round(self) -> Select | TextClause:
        """The query narrowed to the round by its date column if need be, else as it is written."""
        start = self.first_day
        end = self._next_week
        if not self.has_round_parameters:
            narrowed = self._rows_between(
                start, end, margin=timedelta(days=1), with_undated=self.takes_undated
            )
            if narrowed is not None:
                return narrowed
        return self._with_parameters(start, end)

    def _with_parameters(self, start: date, end: date) -> TextClause:
        """The user's query, with its parameters bound to these days."""
        import sqlalchemy as sa

        is_later = start >= self._next_week
        round_id = shift_round(self.round_id, 1) if is_later else self.round_id
        values = {
            **dict(zip(("start", "end"), self._bounds(start, end), strict=True)),
            "round": round_id,
        }
        used_values = {}
        sql = ""
        # Splitting gives plain SQL and parameters' names in turn. The parameters are the only
        # colons that SQLAlchemy may touch, and it needs a space between one and a :: cast.
        for index, piece in enumerate(split_at_parameters(self.sql)):
            is_parameter = index % 2 == 1
            if is_parameter:
                sql += f":{piece} "
                used_values[piece] = values[piece]
            else:
                sql += piece.replace(":", r"\:")
        # The line feed ends any final comment, which would swallow a subquery's bracket.
        return sa.text(sql + "\n").bindparams(**used_values)

    def _bounds(self, start: date, end: date) -> tuple[date, date]:
        """The limits between which to fetch some days of the project's.

        In another zone they are a day wider, as days and texts do not compare with times, and the
        rows' dates then decide. Rows without dates need the very times on the source's clock.
        """
        request = self.request
        if request.source_timezone is None or request.source_timezone == request.timezone:
            return start, end
        if request.date_column:
            return start - timedelta(days=1), end + timedelta(days=1)
        clock = ZoneInfo(request.source_timezone)
        first, last = (
            datetime.combine(day, time(), ZoneInfo(request.timezone)).astimezone(clock)
            for day in (start, end)
        )
        return first.replace(tzinfo=None), last.replace(tzinfo=None)

    def _rows_between(
        self, start: date, end: date, margin: timedelta, with_undated: bool
    ) -> Select | None:
        """The query within some days, by its own parameters or else by its date column.

        Args:
            start: The first day.
            end: The day after the last.
            margin: How much further to reach on both sides, where the database's days may not be
                the project's.
            with_undated: Whether rows whose date is null are included.

        Returns:
            The statement, or None if neither parameters nor a date column serve.
        """
        import sqlalchemy as sa

        source = self._with_parameters(start, end).columns().subquery("source")
        all_rows: Select = sa.select(sa.literal_column("*")).select_from(source)
        if self.has_round_parameters:
            return all_rows
        date_column = self.request.date_column
        if date_column is None:
            return None
        column = once(
            (self.url, self.sql, date_column), lambda: self._look_at_column(date_column, all_rows)
        )
        if column.name is None:
            # The header is enough for the message about the missing column.
            return all_rows.where(sa.false())

        day: Any = sa.column(column.name)
        example = column.example
        if not isinstance(example, date):
            return None  # Dates kept as text do not compare as dates.
        if column.is_in_project_days:
            margin = timedelta(0)
        if isinstance(example, datetime) and example.tzinfo is None:
            start, end = self._bounds(start, end)
        is_wanted = sa.and_(day >= start - margin, day < end + margin)
        if with_undated:
            is_wanted = sa.or_(is_wanted, day.is_(None))
        return all_rows.where(is_wanted)

    def _look_at_column(self, wanted: str, all_rows: Select) -> _DateColumn:
        """Asks the database for the date column's name, and for one of its values."""
        import sqlalchemy as sa

        with connect(self.url, self.request, self.project) as connection:
            name = _find_name(wanted, connection.execute(all_rows.where(sa.false())).keys())
            if name is None:
                return _DateColumn(None)
            # The dialect decides on quotes: Snowflake and Oracle report the column DAY as "day".
            day: Any = sa.column(name)
            example = connection.scalar(
                all_rows.with_only_columns(day).where(day.is_not(None)).limit(1)
            )
            has_no_zone = getattr(example, "tzinfo", None) is None
            return _DateColumn(
                name, example, has_no_zone or connection.dialect.name == "postgresql"
            )


def _find_name(wanted: str, names: Iterable[str]) -> str | None:
    return next((name for name in names if fold_name(name) == fold_name(wanted)), None)


def _as_csv(result: Result, request: Request) -> Iterator[bytes]:
    names = list(result.keys())
    spellings = [as_label if request.holds_labels(name) else as_text for name in names]
    yield _csv_lines([names])
    for rows in result.partitions():
        yield _csv_lines(
            [spell(value) for spell, value in zip(spellings, row, strict=True)] for row in rows
        )


def _csv_lines(rows: Iterable[Iterable[str]]) -> bytes:
    text = io.StringIO()
    csv.writer(text).writerows(rows)
    return text.getvalue().encode()
