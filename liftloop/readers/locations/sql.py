"""A SQL query as a source. Its result is written out as CSV, and from there on is read as any file is."""

import csv
import io
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import date, timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Any
from urllib.parse import quote

from liftloop.errors import ConfigError, WaitingError
from liftloop.readers.formats.values import as_text
from liftloop.readers.locations.locate import write_hashed
from liftloop.readers.request import Request, fold
from liftloop.schemas.rounds import monday_of, round_of

if TYPE_CHECKING:
    from sqlalchemy import URL, Connection, Select, TextClause

_FETCH_ROWS = 10_000
_FAR_FUTURE = date(2999, 1, 1)
_VARIABLE = re.compile(r"\$\{(\w+)\}")
_BOUND = re.compile(r"(?<![:\w']):(start|end|round)\b")


@dataclass(frozen=True)
class Query:
    """One round's run of a query. `takes_undated` makes it the round that gets the rows with no date."""

    url: str
    sql: str
    round_id: str
    takes_undated: bool
    request: Request
    project: Path

    @property
    def name(self) -> str:
        return f"the query of [{self.request.section}]"

    @property
    def names_its_round(self) -> bool:
        return bool(_BOUND.search(self.sql))

    def stamp(self) -> None:
        return None

    def copy_to(self, target: Path) -> str:
        with self._connection() as connection:
            start = monday_of(self.round_id)
            end = start + timedelta(weeks=1)
            rows = None if self.names_its_round else self._rows(connection, start, end, margin=1)
            statement = self._text(start, end) if rows is None else rows
            result = connection.execution_options(yield_per=_FETCH_ROWS).execute(statement)
            return write_hashed(_as_csv(result), target)

    def has_later_rows(self) -> bool:
        """Whether there are rows beyond those that were fetched for the round."""
        with self._connection() as connection:
            rows = self._rows(
                connection, monday_of(self.round_id) + timedelta(weeks=1), _FAR_FUTURE, margin=0
            )
            return rows is not None and connection.execute(rows.limit(1)).first() is not None

    def _text(self, start: date, end: date) -> "TextClause":
        import sqlalchemy as sa

        values = {"start": start, "end": end, "round": round_of(start)}
        # The parameters are the only colons that SQLAlchemy may touch, and it needs a space before a :: cast.
        pieces = _BOUND.split(self.sql.strip().rstrip(";"))
        sql = "".join(
            f":{piece} " if at % 2 else piece.replace(":", r"\:") for at, piece in enumerate(pieces)
        )
        return sa.text(sql + "\n").bindparams(**{name: values[name] for name in pieces[1::2]})

    def _rows(
        self, connection: "Connection", start: date, end: date, margin: int
    ) -> "Select | None":
        """The query within those days, by its own parameters or else by its date column; None if neither serves."""
        import sqlalchemy as sa

        inner = self._text(start, end).columns().subquery("source")
        rows: Select = sa.select(sa.literal_column("*")).select_from(inner)
        if self.names_its_round:
            return rows
        dated_by = [fold(wanted.name) for wanted in self.request.fields if wanted.role == "date"]
        if not dated_by:
            return None
        names = connection.execute(rows.where(sa.false())).keys()
        day: Any = next(
            (sa.column(sa.quoted_name(name, True)) for name in names if fold(name) in dated_by),
            None,
        )
        if day is None:
            return rows.where(
                sa.false()
            )  # The header is enough for the message about the missing column.
        example = connection.scalar(
            sa.select(day).select_from(inner).where(day.is_not(None)).limit(1)
        )
        if not isinstance(example, date):
            return None  # Dates kept as text do not compare as dates.
        if getattr(example, "tzinfo", None) is None or connection.dialect.name == "postgresql":
            margin = 0  # The database's days are the project's.
        within = sa.and_(day >= start - timedelta(days=margin), day < end + timedelta(days=margin))
        return rows.where(
            sa.or_(within, day.is_(None)) if self.takes_undated and end != _FAR_FUTURE else within
        )

    @contextmanager
    def _connection(self) -> Iterator["Connection"]:
        place = f"[{self.request.section}]"
        try:
            import sqlalchemy as sa
        except ImportError:
            raise ConfigError(
                f"The query of {place} needs the sql extra: pip install 'liftloop[sql]'."
            ) from None
        url, secrets = self._address()
        try:
            connection = sa.create_engine(url, poolclass=sa.NullPool).connect()
        except (ImportError, sa.exc.NoSuchModuleError) as error:
            raise ConfigError(
                f"{place} url needs a database driver ({_scrub(error, secrets)}). For PostgreSQL, "
                "pip install 'liftloop[sql]'; for another database, install its SQLAlchemy dialect."
            ) from None
        except (
            Exception
        ) as error:  # Drivers raise what they like, and any of it may quote the password.
            said = _scrub(error, secrets)
            if re.search(
                r"authentication|password|denied|does not exist|invalid|unable to open",
                said,
                re.IGNORECASE,
            ):
                raise ConfigError(
                    f"The database of {place} refused the connection: {said}. Check its url."
                ) from None
            raise WaitingError(
                f"The database of {place} cannot be reached: {said}. Run again later."
            ) from None
        try:
            with connection:
                if url.get_backend_name() == "postgresql":
                    connection.execute(sa.text("SET TRANSACTION READ ONLY"))
                    connection.execute(
                        sa.select(sa.func.set_config("TimeZone", self.request.timezone, True))
                    )
                elif url.get_backend_name() == "sqlite":
                    connection.execute(sa.text("PRAGMA query_only = ON"))
                yield connection
        except sa.exc.SQLAlchemyError as error:
            kind = WaitingError if getattr(error, "connection_invalidated", False) else ConfigError
            raise kind(f"The query of {place} failed: {_scrub(error, secrets)}") from None

    def _address(self) -> tuple["URL", list[str]]:
        """The URL with its variables filled in, and the texts that no message may show."""
        import sqlalchemy as sa

        place, secrets = f"[{self.request.section}] url", []

        def fill(variable: re.Match[str]) -> str:
            if not (value := os.environ.get(variable[1])):
                raise ConfigError(
                    f"{place} uses the environment variable {variable[1]}, which is not set."
                )
            secrets.append(value)
            is_field = "@" in self.url[variable.end() :] or "?" in self.url[: variable.start()]
            return quote(value, safe="") if is_field else value

        try:
            url = sa.make_url(_VARIABLE.sub(fill, self.url))
        except (sa.exc.ArgumentError, ValueError):
            raise ConfigError(
                f"{place} is not a URL such as postgresql://user:${{PASSWORD}}@host/database."
            ) from None
        if "@" in f"{url.host}{url.database}" and url.password:
            # The rest of the password would be taken for the host, and shown in the error about it.
            raise ConfigError(
                f"{place} has a password with an @ in it. Write that character as %40."
            )
        if url.drivername in ("postgres", "postgresql"):
            url = url.set(drivername="postgresql+psycopg")
        if url.get_backend_name() == "sqlite" and url.database:
            if not (self.project / url.database).is_file():
                raise WaitingError(f"The database file of {place} does not exist.")
            url = url.set(database=str(self.project / url.database))
        options = [
            value for values in url.normalized_query.values() for value in values if len(value) > 7
        ]
        return url, [*secrets, *options, *filter(None, [url.password])]


def _scrub(error: Exception, secrets: list[str]) -> str:
    text = str(getattr(error, "orig", None) or error)
    for secret in sorted(secrets, key=len, reverse=True):
        text = text.replace(secret, "***").replace(quote(secret, safe=""), "***")
    return text.strip().split("\n")[0]


def _as_csv(result: Any) -> Iterator[bytes]:
    def encoded(rows: Any) -> bytes:
        text = io.StringIO()
        csv.writer(text).writerows(map(as_text, row) for row in rows)
        return text.getvalue().encode()

    yield encoded([result.keys()])
    yield from map(encoded, result.partitions())
