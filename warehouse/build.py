"""Derives the DuckDB tables from the manifests."""

import json
from pathlib import Path

import duckdb

from liftloop import __version__
from liftloop.schemas import catalog
from liftloop.schemas.manifest import Artifact, Manifest, digest
from liftloop.warehouse.ledger import Entry, Ledger
from liftloop.warehouse.store import project_path

SETTINGS: dict[str, str | bool | int | float | list[str]] = {
    "autoinstall_known_extensions": False,
    "threads": 1,  # sums over doubles differ from run to run with more
}
_TYPES = {"text": "VARCHAR", "float": "DOUBLE", "int": "BIGINT", "bool": "BOOLEAN"}

# A connection's temp_directory defaults to `<database file>.tmp`. Views find the artifacts from it, so that they
# hold no absolute path and still work from any working directory, in any client.
_PROJECT_FILE = (
    r"project_file(p) AS regexp_replace(current_setting('temp_directory'), '[^/\\]*$', '') || p"
)

RUN_COLUMNS = {
    "run_id": ("VARCHAR", "The round and its version, such as `2026-W07.2`."),
    "round_id": ("VARCHAR", "The round."),
    "started_at": ("TIMESTAMP", "When the run started, in UTC."),
    "status": ("VARCHAR", "`ok` for a round's current version, `superseded` for an earlier one."),
    "issued": ("BOOLEAN", "Whether the round's plan was issued."),
    "reason": ("VARCHAR", "Why this version was computed."),
    "seconds": ("DOUBLE", "How long it took."),
}


def layout() -> str:
    """A hash that changes whenever the same manifests would give another warehouse."""
    return digest(
        [__version__, {name: list(table.types.items()) for name, table in catalog.tables().items()}]
    )


def build(ledger: Ledger, entries: list[Entry], path: Path) -> None:
    """Writes the warehouse for these runs to a new file.

    Schema `main` shows the current version of each round, and `history` every version, with a `run_id`.
    """
    manifests = [ledger.load(entry) for entry in entries]
    current = dict(sorted({manifest.round_id: manifest for manifest in manifests}.items()))
    every, latest = _published(manifests), _published(list(current.values()))
    beside = str(ledger.store.project / f"{path.name}.tmp")
    settings = {**SETTINGS, "storage_compatibility_version": "v1.0.0", "temp_directory": beside}
    with duckdb.connect(path, config=settings) as db:
        db.execute(f"BEGIN; CREATE SCHEMA history; CREATE MACRO {_PROJECT_FILE}")
        _fill(
            db,
            "history.built",
            {"runs": "BIGINT", "manifest": "VARCHAR", "layout": "VARCHAR"},
            [(len(entries), entries[-1].sha256 if entries else None, layout())],
        )
        _fill(
            db,
            "history.runs",
            {name: kind for name, (kind, _) in RUN_COLUMNS.items()},
            [_run_row(manifest, current[manifest.round_id] is manifest) for manifest in manifests],
        )
        db.execute("CREATE TABLE runs AS FROM history.runs WHERE status = 'ok' ORDER BY round_id")
        _fill(
            db,
            "history.artifacts",
            dict.fromkeys(("run_id", "stage", "output", "sha256", "path"), "VARCHAR")
            | {"rows": "BIGINT"},
            [
                (manifest.run_id, stage, name, part.sha256, project_path(part), part.rows)
                for manifest in manifests
                for stage, name, part in manifest.artifacts()
            ],
        )
        for name, table in catalog.tables().items():
            if not table.unit_level:
                for part in latest.get(name, []):
                    ledger.store.checked_path(part)
            columns = ", ".join(f'"{column}"' for column in table.types)
            kind = "VIEW" if table.unit_level else "TABLE"
            db.execute(
                f'CREATE {kind} "{name}" AS SELECT {columns} FROM ({_scan(table, latest.get(name, []))})'
            )
            db.execute(
                f'CREATE VIEW history."{name}" AS SELECT run_id, {columns} '
                f"FROM ({_scan(table, every.get(name, []))}) JOIN (SELECT run_id, sha256 AS file_hash "
                f"FROM history.artifacts WHERE output = '{name}') USING (file_hash)"
            )
        db.execute(
            "COMMIT; CHECKPOINT"
        )  # closing would checkpoint too, but says nothing if the disk is full


def _published(manifests: list[Manifest]) -> dict[str, list[Artifact]]:
    found: dict[str, list[Artifact]] = {}
    for manifest in manifests:
        for _, name, part in manifest.artifacts():
            if part.rows and name in catalog.tables():
                found.setdefault(name, []).append(part)
    return found


def _scan(table: catalog.Table, parts: list[Artifact]) -> str:
    """SQL for the rows of these parts. Columns that an older release did not write are null."""
    typed = ", ".join(f'NULL::{_TYPES[kind]} AS "{name}"' for name, kind in table.types.items())
    empty = f"SELECT {typed}, NULL::VARCHAR AS file_hash WHERE false"
    if not parts:
        return empty
    files = ", ".join(f"project_file('{path}')" for path in dict.fromkeys(map(project_path, parts)))
    return (
        f"{empty} UNION ALL BY NAME SELECT * EXCLUDE (filename), left(right(filename, 72), 64) AS file_hash "
        f"FROM read_parquet([{files}], union_by_name = true, filename = true, hive_partitioning = false)"
    )


def _run_row(run: Manifest, is_current: bool) -> tuple[object, ...]:
    status = "ok" if is_current else "superseded"
    return (
        run.run_id,
        run.round_id,
        run.started_at,
        status,
        run.issued,
        "; ".join(run.reasons),
        run.seconds,
    )


def _fill(
    db: duckdb.DuckDBPyConnection, name: str, types: dict[str, str], rows: list[tuple[object, ...]]
) -> None:
    """Creates a table from Python rows. They travel as one JSON text, which is far quicker than row by row."""
    records = json.dumps([dict(zip(types, row, strict=True)) for row in rows]).replace("'", "''")
    db.execute(
        f"CREATE TABLE {name} AS SELECT unnest(from_json('{records}', '[{json.dumps(types)}]'), recursive := true)"
    )
