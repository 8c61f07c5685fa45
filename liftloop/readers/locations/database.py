"""Connects to a source's database, and keeps its secrets out of every message.

SQLAlchemy is an optional extra, so it is imported only where it is used.
"""

from __future__ import annotations

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple
from urllib.parse import quote

from liftloop.errors import ConfigError, WaitingError
from liftloop.readers.request import Request
from liftloop.schemas.config.url_secrets import secret_parameters

if TYPE_CHECKING:
    from sqlalchemy import URL, Connection

_VARIABLE = re.compile(r"\$\{(?P<name>\w+)\}")
# What drivers say when trying again would not help.
_REFUSAL = re.compile(
    r"authentication|password|denied|does not exist|invalid|unable to open", re.IGNORECASE
)
# How a database says that it gave up on a query which may succeed later. PostgreSQL's codes, which
# hold in any language, are for a statement's timeout, a lock's, and a conflict on a replica.
_BUSY_STATES = ("57014", "55P03", "40001")
_BUSY = re.compile(
    r"statement( or warehouse)? timeout|timed out|timeout (expired|exceeded)|call timeout"
    r"|maximum statement execution time|max_statement_time|database is locked|ORA-01013",
    re.IGNORECASE,
)
# DuckDB and SQLite databases that are no file: in memory, or on a service as in md:shop.
_NOT_A_FILE = re.compile(r":memory:|\w\w+:")
# An option of the URL may be a token. Shorter values, such as "require", are ordinary words.
_SHORTEST_SECRET_OPTION = 8


class _Address(NamedTuple):
    """A URL with its variables filled in, and the texts that no message may show."""

    url: URL
    secrets: list[str]


@contextmanager
def connect(url: str, request: Request, project: Path) -> Iterator[Connection]:
    """Opens a connection, which is read-only on PostgreSQL and SQLite.

    Args:
        url: As the config has it, with `${NAME}` for an environment variable.
        request: For the source's section and the project's time zone.
        project: The folder that the path of a SQLite or DuckDB file starts from.

    Raises:
        ConfigError: The URL or the query is wrong, or a package is missing.
        WaitingError: The database cannot be reached for now, or the query timed out.
    """
    require_sqlalchemy(request)
    import sqlalchemy as sa

    section = f"[{request.section}]"
    address = _resolve_address(url, section, project)
    connection = _open_connection(address, section)
    try:
        with connection:
            _prepare_session(connection, address.url.get_backend_name(), request.timezone)
            yield connection
    except sa.exc.SQLAlchemyError as error:
        message = f"The query of {section} failed: {_without_secrets(error, address.secrets)}"
        if getattr(error, "connection_invalidated", False):
            raise WaitingError(message) from None
        cause = getattr(error, "orig", None)
        state = getattr(cause, "sqlstate", None) or getattr(cause, "pgcode", None)
        if state in _BUSY_STATES or _BUSY.search(message):
            raise WaitingError(f"{message}. Run again later, or allow it more time.") from None
        raise ConfigError(message) from None


def require_sqlalchemy(request: Request) -> None:
    """Raises ConfigError if the extra that a query needs is not installed."""
    try:
        import_module("sqlalchemy")
    except ImportError:
        raise ConfigError(
            f"The query of [{request.section}] needs the sql extra: pip install 'liftloop[sql]'."
        ) from None


def _resolve_address(template: str, section: str, project: Path) -> _Address:
    import sqlalchemy as sa

    try:
        url = sa.make_url(_VARIABLE.sub(lambda found: _fill_variable(found, section), template))
    except (sa.exc.ArgumentError, ValueError):
        raise ConfigError(
            f"{section} url is not a URL such as postgresql://user:${{PASSWORD}}@host/database."
        ) from None
    if "@" in f"{url.host}{url.database}" and url.password:
        # The rest of the password would be taken for the host, and shown in the error about it.
        raise ConfigError(
            f"{section} url has a password with an @ in it. Write that character as %40."
        )
    if url.drivername in ("postgres", "postgresql"):
        url = url.set(drivername="postgresql+psycopg")
    if url.get_backend_name() in ("sqlite", "duckdb") and url.database:
        url = url.set(database=_database_file(url.database, section, project))
    return _Address(url=url, secrets=_secrets(template, url))


def _database_file(database: str, section: str, project: Path) -> str:
    """The database of a SQLite or DuckDB URL, with a relative path starting from the project."""
    is_uri = database.startswith("file:")
    path = database.removeprefix("file:")
    if _NOT_A_FILE.match(path):
        return database
    file = project / Path(path).expanduser()
    if not file.is_file():
        raise WaitingError(f"The database file of {section} url does not exist.")
    return file.absolute().as_uri() if is_uri else str(file)


def _fill_variable(variable: re.Match[str], section: str) -> str:
    """The text that replaces a variable in the URL.

    A user, a password or an option is escaped. A host or a whole URL is not.
    """
    value = os.environ.get(variable["name"])
    if not value:
        raise ConfigError(
            f"{section} url uses the environment variable {variable['name']}, which is not set."
        )
    template = variable.string
    is_credential = "@" in template[variable.end() :]
    is_option = "?" in template[: variable.start()]
    return quote(value, safe="") if is_credential or is_option else value


def _secrets(template: str, url: URL) -> list[str]:
    """The values of the template's variables, the URL's long or secret options, its password."""
    secrets = [os.environ[name] for name in _VARIABLE.findall(template)]
    for name, values in url.normalized_query.items():
        secrets += secret_parameters("&".join(f"{name}={value}" for value in values))
        secrets += [value for value in values if len(value) >= _SHORTEST_SECRET_OPTION]
    if url.password:
        secrets.append(url.password)
    return [secret for secret in secrets if secret]


def _open_connection(address: _Address, section: str) -> Connection:
    import sqlalchemy as sa

    try:
        return sa.create_engine(address.url, poolclass=sa.NullPool).connect()
    except (ImportError, sa.exc.NoSuchModuleError) as error:
        reason = _without_secrets(error, address.secrets)
        raise ConfigError(
            f"{section} url needs a database driver ({reason}). For PostgreSQL, "
            "pip install 'liftloop[sql]'; for another database, install its SQLAlchemy dialect."
        ) from None
    except Exception as error:
        # Drivers raise what they like, and any of it may quote the password.
        reason = _without_secrets(error, address.secrets)
        if _REFUSAL.search(reason):
            raise ConfigError(
                f"The database of {section} refused the connection: {reason}. Check its url."
            ) from None
        raise WaitingError(
            f"The database of {section} cannot be reached: {reason}. Run again later."
        ) from None


def _prepare_session(connection: Connection, backend: str, timezone: str) -> None:
    """Forbids writing, and gives PostgreSQL the project's time zone."""
    import sqlalchemy as sa

    if backend == "postgresql":
        connection.execute(sa.text("SET TRANSACTION READ ONLY"))
        for_this_transaction = True
        connection.execute(
            sa.select(sa.func.set_config("TimeZone", timezone, for_this_transaction))
        )
    elif backend == "sqlite":
        connection.execute(sa.text("PRAGMA query_only = ON"))


def _without_secrets(error: Exception, secrets: list[str]) -> str:
    """The first line of the driver's message, with each secret starred out."""
    text = str(getattr(error, "orig", None) or error)
    # Longest first, since one secret may be part of another.
    for secret in sorted(secrets, key=len, reverse=True):
        text = text.replace(secret, "***").replace(quote(secret, safe=""), "***")
    return text.strip().split("\n")[0]
