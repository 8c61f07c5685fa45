"""`warehouse.duckdb`: built aside, swapped in, and only ever read."""

import shutil
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import duckdb

from liftloop.errors import AuditError, ConfigError, LiftloopError
from liftloop.quoting import sql_text
from liftloop.warehouse.build import SETTINGS, build, layout_hash
from liftloop.warehouse.files import locked, move_durably
from liftloop.warehouse.ledger import Ledger
from liftloop.warehouse.store import Store

WAREHOUSE_NAME = "warehouse.duckdb"
UNFINISHED_PREFIX = ".warehouse-"  # starts the name of a warehouse that is being built


class BuildStamp(NamedTuple):
    """What a warehouse was built from.

    Attributes:
        runs: How many runs it shows.
        last_manifest: The hash of the last one's manifest, or None if there are none.
        layout: The `layout_hash` of the release that built it.
    """

    runs: int
    last_manifest: str | None
    layout: str


@contextmanager
def connect(store: Store) -> Iterator[duckdb.DuckDBPyConnection]:
    """Opens the warehouse read-only, after rebuilding it if it lacks the latest run."""
    ledger = Ledger(store)
    ledger.require_intact()
    ledger.find()  # refuses a project that has no run
    db = _open_if_fresh(ledger)
    if db is None:
        refresh(store)
        db = open_file(store.project / WAREHOUSE_NAME)
    with db:
        yield db


def select(db: duckdb.DuckDBPyConnection, query: str) -> duckdb.DuckDBPyRelation:
    """Prepares a user's query, and refuses anything but one statement that only reads."""
    with query_errors():
        statements = db.extract_statements(query)
        if len(statements) != 1 or statements[0].type != duckdb.StatementType.SELECT:
            raise ConfigError(
                "The warehouse is read-only: "
                "give one SELECT, DESCRIBE, SHOW or SUMMARIZE statement."
            )
        return db.sql(query)


def fetch_dicts(result: duckdb.DuckDBPyRelation) -> list[dict[str, Any]]:
    """Fetches every row of a result, as a dictionary by column."""
    columns = result.columns
    return [dict(zip(columns, row, strict=True)) for row in result.fetchall()]


@contextmanager
def query_errors() -> Iterator[None]:
    """Reports a query that DuckDB refuses as the user's mistake."""
    try:
        yield
    except duckdb.Error as error:
        raise ConfigError(f"The query failed. {error}") from None


def build_lock(store: Store) -> AbstractContextManager[None]:
    """The lock of whoever builds the warehouse."""
    return locked(store.root / "warehouse.lock")


def refresh(store: Store, *, force: bool = False) -> None:
    """Rebuilds the warehouse. Connections that are open keep the one they have.

    Args:
        store: The project's store.
        force: Rebuild it even if it is up to date.
    """
    with build_lock(store):
        ledger = Ledger(store)
        ledger.require_intact()
        if not force and _is_fresh(ledger):
            return
        unfinished = store.project / f"{UNFINISHED_PREFIX}{uuid.uuid4().hex}"
        try:
            _build_or_explain(ledger, unfinished)
            # Someone who wrote to the old file may have left its write-ahead log.
            (store.project / f"{WAREHOUSE_NAME}.wal").unlink(missing_ok=True)
            move_durably(unfinished, store.project / WAREHOUSE_NAME)
        finally:
            for leftover in store.project.glob(f"{unfinished.name}*"):
                leftover.unlink()


def _build_or_explain(ledger: Ledger, path: Path) -> None:
    try:
        build(ledger, ledger.entries, path)
    except duckdb.Error as error:
        # If a missing or damaged artifact is the cause, its own error says more than DuckDB's.
        for entry in ledger.entries:
            for _, _, part in ledger.load(entry).artifacts():
                if not part.is_gone:
                    ledger.store.checked_path(part)
        raise LiftloopError(f"Could not build {WAREHOUSE_NAME}; no run is lost. {error}") from None


def open_file(path: Path) -> duckdb.DuckDBPyConnection:
    """Opens a warehouse file read-only, as it is now.

    Connections to one path share an instance within a process, which keeps its first settings and
    the file that it first opened. So the file is attached to an instance of its own.
    """
    # The views find the artifacts from this setting.
    db = duckdb.connect(config=SETTINGS | {"temp_directory": f"{path}.tmp"})
    try:
        attach(db, path, "warehouse")
        db.execute("USE warehouse; DETACH memory")
    except (duckdb.Error, OSError) as error:
        db.close()
        raise AuditError(f"{path} cannot be opened: {error}") from None
    return db


def attach(db: duckdb.DuckDBPyConnection, path: Path, name: str) -> None:
    """Attaches a warehouse file read-only, or a copy if this process has it open for writing."""
    try:
        db.execute(f"ATTACH {sql_text(str(path))} AS {name} (READ_ONLY, TYPE duckdb)")
    except duckdb.Error as error:
        if "file handle conflict" not in str(error):
            raise
        # The copy's name is gone at once, and its content when the connection closes.
        with tempfile.TemporaryDirectory(prefix="liftloop-") as folder:
            copy = shutil.copyfile(path, Path(folder, WAREHOUSE_NAME))
            db.execute(f"ATTACH {sql_text(str(copy))} AS {name} (READ_ONLY, TYPE duckdb)")


def read_build_stamp(db: duckdb.DuckDBPyConnection) -> BuildStamp:
    """Reads what a warehouse was built from. A damaged one raises duckdb.Error or IndexError."""
    rows = db.sql("SELECT runs, manifest, layout FROM history.built").fetchall()
    runs, manifest, layout = rows[0]
    return BuildStamp(runs=runs, last_manifest=manifest, layout=layout)


def _is_fresh(ledger: Ledger) -> bool:
    db = _open_if_fresh(ledger)
    if db is None:
        return False
    db.close()
    return True


def _open_if_fresh(ledger: Ledger) -> duckdb.DuckDBPyConnection | None:
    """Opens the warehouse if it shows the ledger's runs in this release's layout.

    Gives None if it is stale, absent, damaged, or locked by an analyst: a new file mends all four.
    """
    path = ledger.store.project / WAREHOUSE_NAME
    if not path.exists():
        return None
    try:
        db = open_file(path)
    except AuditError:
        return None
    wanted = BuildStamp(
        runs=len(ledger.entries), last_manifest=ledger.last_hash, layout=layout_hash()
    )
    with suppress(duckdb.Error, IndexError):
        if read_build_stamp(db) == wanted:
            return db
    db.close()
    return None
