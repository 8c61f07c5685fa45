"""`warehouse.duckdb`: built aside, swapped in, and only ever read."""

import uuid
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path

import duckdb

from liftloop.errors import AuditError, ConfigError, LiftloopError
from liftloop.warehouse.build import SETTINGS, build, layout
from liftloop.warehouse.files import locked, move_durably
from liftloop.warehouse.ledger import Ledger
from liftloop.warehouse.store import Store

WAREHOUSE_NAME = "warehouse.duckdb"
ASIDE_PREFIX = ".warehouse-"


@contextmanager
def connect(store: Store) -> Iterator[duckdb.DuckDBPyConnection]:
    """A read-only connection to a warehouse that shows the latest published run."""
    ledger = Ledger(store)
    ledger.require_whole()
    ledger.find()
    db = _open_if_fresh(ledger)
    if db is None:
        refresh(store)
        db = open_file(store.project / WAREHOUSE_NAME)
    with db:
        yield db


def select(db: duckdb.DuckDBPyConnection, query: str) -> duckdb.DuckDBPyRelation:
    """The result of one query that only reads."""
    with query_errors():
        statements = db.extract_statements(query)
        if len(statements) != 1 or statements[0].type != duckdb.StatementType.SELECT:
            raise ConfigError(
                "The warehouse is read-only: give one SELECT, DESCRIBE, SHOW or SUMMARIZE statement."
            )
        return db.sql(query)


@contextmanager
def query_errors() -> Iterator[None]:
    """Reports a query that DuckDB refuses as the user's mistake."""
    try:
        yield
    except duckdb.Error as error:
        raise ConfigError(f"The query failed. {error}") from None


def building(store: Store) -> AbstractContextManager[None]:
    """The lock of whoever builds the warehouse."""
    return locked(store.root / "warehouse.lock")


def refresh(store: Store, *, force: bool = False) -> None:
    """Rebuilds the warehouse unless it is up to date. Connections that are open keep the one they have."""
    with building(store):
        ledger = Ledger(store)
        ledger.require_whole()
        if not force and (db := _open_if_fresh(ledger)):
            db.close()
            return
        with _built_aside(ledger) as path:
            (store.project / f"{WAREHOUSE_NAME}.wal").unlink(
                missing_ok=True
            )  # left by a writer of the old file
            move_durably(path, store.project / WAREHOUSE_NAME)


@contextmanager
def _built_aside(ledger: Ledger) -> Iterator[Path]:
    """The warehouse under a temporary name."""
    path = ledger.store.project / f"{ASIDE_PREFIX}{uuid.uuid4().hex}"
    try:
        try:
            build(ledger, ledger.entries, path)
        except duckdb.Error as error:
            for entry in ledger.entries:
                for _, _, part in ledger.load(entry).artifacts():
                    ledger.store.checked_path(part)
            raise LiftloopError(
                f"Could not build {WAREHOUSE_NAME}; no run is lost. {error}"
            ) from None
        yield path
    finally:
        for leftover in path.parent.glob(f"{path.name}*"):
            leftover.unlink()


def open_file(path: Path) -> duckdb.DuckDBPyConnection:
    """A read-only connection to a warehouse file as it is."""
    try:
        return duckdb.connect(path, read_only=True, config=SETTINGS)
    except duckdb.Error as error:
        raise AuditError(f"{path} cannot be opened: {error}") from None


def built_from(db: duckdb.DuckDBPyConnection) -> tuple[int, str | None, str]:
    """How many runs a warehouse shows, the hash of the last one's manifest, and its layout."""
    runs, manifest, built_layout = db.sql(
        "SELECT runs, manifest, layout FROM history.built"
    ).fetchall()[0]
    return runs, manifest, built_layout


def _open_if_fresh(ledger: Ledger) -> duckdb.DuckDBPyConnection | None:
    """None also if the file is absent, damaged, or locked by an analyst: a new one mends all three."""
    try:
        db = open_file(ledger.store.project / WAREHOUSE_NAME)
    except AuditError:
        return None
    try:
        if built_from(db) == (len(ledger.entries), ledger.tip, layout()):
            return db
    except (duckdb.Error, IndexError):
        pass
    db.close()
    return None
