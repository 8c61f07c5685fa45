"""Derives the DuckDB tables from the manifests."""

import json
from pathlib import Path
from typing import Any, NamedTuple

import duckdb

from liftloop import __version__
from liftloop.quoting import sql_name, sql_text
from liftloop.schemas import catalog
from liftloop.schemas.manifest import Artifact, Manifest, digest
from liftloop.warehouse.ledger import Entry, Ledger
from liftloop.warehouse.store import project_path

SETTINGS: dict[str, str | bool | int | float | list[str]] = {
    "autoinstall_known_extensions": False,
    "threads": 1,  # sums over doubles differ from run to run with more
}
_SQL_TYPES = {"text": "VARCHAR", "float": "DOUBLE", "int": "BIGINT", "bool": "BOOLEAN"}

# A connection's temp_directory defaults to `<database file>.tmp`. Views find the artifacts from
# it, so that they hold no absolute path and still work from any working directory, in any client.
_PROJECT_FILE_MACRO = (
    r"project_file(p) AS regexp_replace(current_setting('temp_directory'), '[^/\\]*$', '') || p"
)

# The path of a table's artifact ends in `<hash>.parquet`: 72 characters, of which 64 are the hash.
_HASH_FROM_FILENAME = "left(right(filename, 72), 64)"


class RunColumn(NamedTuple):
    """The type and the meaning of a column of the table `runs`."""

    sql_type: str
    meaning: str


RUN_COLUMNS = {
    "run_id": RunColumn("VARCHAR", "The round and its version, such as `2026-W07.2`."),
    "round_id": RunColumn("VARCHAR", "The round."),
    "started_at": RunColumn("TIMESTAMP", "When the run started, in UTC."),
    "status": RunColumn(
        "VARCHAR", "`ok` for a round's current version, `superseded` for an earlier one."
    ),
    "issued": RunColumn("BOOLEAN", "Whether the round's plan was issued."),
    "reason": RunColumn("VARCHAR", "Why this version was computed."),
    "seconds": RunColumn("DOUBLE", "How long it took."),
}


def layout_hash() -> str:
    """A hash that changes whenever the same manifests would give another warehouse."""
    columns = {name: list(table.types.items()) for name, table in catalog.tables().items()}
    return digest([__version__, columns])


def build(ledger: Ledger, entries: list[Entry], path: Path) -> None:
    """Writes the warehouse for some runs to a new file.

    Schema `main` shows the current version of each round. Schema `history` shows every version,
    with a `run_id`.

    Args:
        ledger: The project's runs.
        entries: Those to show: all of the ledger's, or its first few.
        path: The file to create.
    """
    runs = [ledger.load(entry) for entry in entries]
    latest_by_round = {run.round_id: run for run in runs}
    current_runs = [latest_by_round[round_id] for round_id in sorted(latest_by_round)]
    all_parts = _published_parts(runs)
    current_parts = _published_parts(current_runs)
    settings = {
        **SETTINGS,
        "storage_compatibility_version": "v1.0.0",
        # `project_file` must find the project's artifacts, wherever `path` is.
        "temp_directory": str(ledger.store.project / f"{path.name}.tmp"),
    }
    with duckdb.connect(path, config=settings) as db:
        path.chmod(ledger.store.file_mode())  # the checks' details name units
        db.execute(f"BEGIN; CREATE SCHEMA history; CREATE MACRO {_PROJECT_FILE_MACRO}")
        _create_build_stamp(db, ledger, entries)
        _create_runs(db, runs, latest_by_round)
        _create_artifacts(db, runs)
        for name, table in catalog.tables().items():
            if not table.unit_level:  # these are copied in, so a damaged part must not pass
                for part in current_parts.get(name, []):
                    ledger.store.checked_path(part)
            _create_current(db, table, current_parts.get(name, []))
            _create_history(db, table, all_parts.get(name, []))
        # Closing would checkpoint too, but says nothing if the disk is full.
        db.execute("COMMIT; CHECKPOINT")


def _published_parts(runs: list[Manifest]) -> dict[str, list[Artifact]]:
    """The parts with rows that these runs wrote to each table of the catalog."""
    parts_by_table: dict[str, list[Artifact]] = {}
    for run in runs:
        for _, output, part in run.artifacts():
            if part.rows and not part.is_gone and output in catalog.tables():
                parts_by_table.setdefault(output, []).append(part)
    return parts_by_table


def _create_build_stamp(
    db: duckdb.DuckDBPyConnection, ledger: Ledger, entries: list[Entry]
) -> None:
    """Records what the warehouse was built from, so that a reader can tell whether it is stale."""
    types = {"runs": "BIGINT", "manifest": "VARCHAR", "layout": "VARCHAR"}
    # All that the chain holds before the first run that is not shown.
    later_runs = ledger.entries[len(entries) :]
    shown = ledger.chain[: later_runs[0].position - 1] if later_runs else ledger.chain
    stamp = {
        "runs": len(entries),
        "manifest": shown[-1].sha256 if shown else None,
        "layout": layout_hash(),
    }
    _create_from_rows(db, "history.built", types, [stamp])


def _create_runs(
    db: duckdb.DuckDBPyConnection, runs: list[Manifest], latest_by_round: dict[str, Manifest]
) -> None:
    types = {name: column.sql_type for name, column in RUN_COLUMNS.items()}
    rows = [
        {
            "run_id": run.run_id,
            "round_id": run.round_id,
            "started_at": run.started_at,
            "status": "ok" if run is latest_by_round[run.round_id] else "superseded",
            "issued": run.issued,
            "reason": "; ".join(run.reasons),
            "seconds": run.seconds,
        }
        for run in runs
    ]
    _create_from_rows(db, "history.runs", types, rows)
    db.execute("CREATE TABLE runs AS FROM history.runs WHERE status = 'ok' ORDER BY round_id")


def _create_artifacts(db: duckdb.DuckDBPyConnection, runs: list[Manifest]) -> None:
    types = {
        "run_id": "VARCHAR",
        "stage": "VARCHAR",
        "output": "VARCHAR",
        "sha256": "VARCHAR",
        "path": "VARCHAR",
        "rows": "BIGINT",
    }
    rows = [
        {
            "run_id": run.run_id,
            "stage": stage,
            "output": output,
            "sha256": part.sha256,
            "path": project_path(part),
            "rows": part.rows,
        }
        for run in runs
        for stage, output, part in run.artifacts()
        if not part.is_gone
    ]
    _create_from_rows(db, "history.artifacts", types, rows)


def _create_current(
    db: duckdb.DuckDBPyConnection, table: catalog.Table, parts: list[Artifact]
) -> None:
    """Creates a table in `main`. One with a row per unit is large, and so is only a view."""
    kind = "VIEW" if table.unit_level else "TABLE"
    db.execute(
        f"CREATE {kind} {sql_name(table.name)} AS "
        f"SELECT {_column_list(table)} FROM ({_scan(table, parts)})"
    )


def _create_history(
    db: duckdb.DuckDBPyConnection, table: catalog.Table, parts: list[Artifact]
) -> None:
    """Creates a view in `history`, which repeats a part's rows for each run that holds the part."""
    runs_of_parts = (
        "SELECT run_id, sha256 AS file_hash FROM history.artifacts "
        f"WHERE output = {sql_text(table.name)}"
    )
    db.execute(
        f"CREATE VIEW history.{sql_name(table.name)} AS SELECT run_id, {_column_list(table)} "
        f"FROM ({_scan(table, parts)}) JOIN ({runs_of_parts}) USING (file_hash)"
    )


def _column_list(table: catalog.Table) -> str:
    return ", ".join(sql_name(column) for column in table.types)


def _scan(table: catalog.Table, parts: list[Artifact]) -> str:
    """SQL for the rows of these parts, each with the `file_hash` of its part.

    Columns that an older release did not write are null.
    """
    typed_nulls = ", ".join(
        f"NULL::{_SQL_TYPES[kind]} AS {sql_name(column)}" for column, kind in table.types.items()
    )
    no_rows = f"SELECT {typed_nulls}, NULL::VARCHAR AS file_hash WHERE false"
    if not parts:
        return no_rows
    distinct_paths = dict.fromkeys(project_path(part) for part in parts)
    files = ", ".join(f"project_file({sql_text(path)})" for path in distinct_paths)
    return (
        f"{no_rows} UNION ALL BY NAME "
        f"SELECT * EXCLUDE (filename), {_HASH_FROM_FILENAME} AS file_hash "
        f"FROM read_parquet([{files}], "
        "union_by_name = true, filename = true, hive_partitioning = false)"
    )


def _create_from_rows(
    db: duckdb.DuckDBPyConnection, name: str, types: dict[str, str], rows: list[dict[str, Any]]
) -> None:
    """Creates a table from Python rows. One JSON text carries them far quicker than row by row."""
    records = sql_text(json.dumps(rows))
    structure = sql_text(json.dumps([types]))
    db.execute(
        f"CREATE TABLE {name} AS "
        f"SELECT unnest(from_json({records}, {structure}), recursive := true)"
    )
