"""Checks all that a project stores against its hashes."""

import shutil
import tempfile
from collections import Counter
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, Literal, NamedTuple

import duckdb

from liftloop.errors import AuditError
from liftloop.quoting import sql_name, sql_text
from liftloop.schemas.manifest import Artifact, Manifest
from liftloop.warehouse.build import SETTINGS, build, layout_hash
from liftloop.warehouse.database import (
    WAREHOUSE_NAME,
    BuildStamp,
    attach,
    open_file,
    read_build_stamp,
)
from liftloop.warehouse.erasing import KEY_NAME, read_key, unfinished_erasure
from liftloop.warehouse.files import file_hash
from liftloop.warehouse.ledger import Ledger
from liftloop.warehouse.store import STORE_NAME, Store, project_path


@dataclass(frozen=True)
class _Problem:
    """A mismatch. The fields are the keys of its JSON, and `path` is relative to the project."""

    kind: Literal["manifest", "artifact", "warehouse"]
    path: str
    detail: str


@dataclass(frozen=True)
class _WarehouseVerdict:
    """How the warehouse compares with the runs."""

    state: Literal["absent", "not checked", "from another version", "behind", "matches", "differs"]
    differences: list[str] = field(default_factory=list)


class _Definition(NamedTuple):
    """How a table, view or macro of a warehouse is defined."""

    sql: str
    is_table: bool


def verify(store: Store) -> dict[str, Any]:
    """Checks the chain of manifests, every artifact, and the warehouse. It changes nothing.

    Returns:
        Whether all is `ok`, how many `manifests` and `artifacts` there are, the state of the
        `warehouse`, the hash of the chain's last entry as `head`, the `problems`, the chain's
        `removals`, and how far any `unfinished_erasure` has come.
    """
    with tempfile.TemporaryDirectory(prefix="liftloop-") as folder:
        # The warehouse is copied before the ledger is read, so that a running round cannot put
        # it ahead of the ledger.
        found = Path(folder, "found.duckdb")
        if (store.project / WAREHOUSE_NAME).exists():
            shutil.copyfile(store.project / WAREHOUSE_NAME, found)
        ledger = Ledger(store)
        manifests, problems = _check_manifests(ledger)
        uses = _artifact_uses(manifests)
        is_chain_sound = not problems
        problems.extend(_check_artifacts(store, uses))
        unfinished = unfinished_erasure(ledger) if is_chain_sound else None
        if is_chain_sound:
            problems.extend(_check_key(ledger))
            problems.extend([] if unfinished else _check_erased(ledger, uses))
        if not found.exists():
            warehouse = _WarehouseVerdict("absent")
        elif problems:
            warehouse = _WarehouseVerdict("not checked")
        else:
            warehouse = _check_warehouse(ledger, found, expected=Path(folder, "expected.duckdb"))
    for difference in warehouse.differences:
        problems.append(_Problem(kind="warehouse", path=WAREHOUSE_NAME, detail=difference))
    return {
        "ok": not problems,
        "manifests": len(ledger.entries),
        "artifacts": len(uses),
        "warehouse": warehouse.state,
        "head": ledger.last_hash,
        "problems": [asdict(problem) for problem in problems],
        "removals": dict(Counter(entry.run_id for entry in ledger.chain if not entry.round_id)),
        "unfinished_erasure": unfinished,
    }


def _check_manifests(ledger: Ledger) -> tuple[list[Manifest], list[_Problem]]:
    """The manifests that are sound, and what is wrong with the others or with their chain."""
    project = ledger.store.project
    folder = str(ledger.folder.relative_to(project))
    problems = [
        _Problem(kind="manifest", path=folder, detail=gap.replace(f"{project}/", ""))
        for gap in ledger.gaps()
    ]
    sound = []
    for entry in ledger.chain:
        try:
            ledger.read(entry)
            sound.append(entry)
        except AuditError as error:
            path = str(entry.path.relative_to(project))
            detail = str(error).replace(str(entry.path), f"run {entry.run_id}")
            problems.append(_Problem(kind="manifest", path=path, detail=detail))
    if any(not entry.round_id and entry not in sound for entry in ledger.chain):
        return [], problems  # without all removals, nobody knows which artifacts should be there
    return [ledger.load(entry) for entry in sound if entry.round_id], problems


def _check_key(ledger: Ledger) -> Iterator[_Problem]:
    try:
        read_key(ledger)
    except AuditError:
        detail = "the key to the forgotten units is missing or changed"
        yield _Problem(kind="manifest", path=f"{STORE_NAME}/{KEY_NAME}", detail=detail)


def _check_erased(ledger: Ledger, uses: dict[Artifact, list[str]]) -> Iterator[_Problem]:
    """Finds the files that an erasure replaced and that are back, as from a backup."""
    in_use = {artifact.sha256 for artifact in uses}
    for erasure in ledger.removals.erasures:
        for sha256, successor in erasure.replaced.items():
            old = successor.model_copy(update={"sha256": sha256})
            if sha256 not in in_use and ledger.store.path(old).exists():
                detail = "it holds forgotten units, and is there again; `liftloop clean` removes it"
                yield _Problem(kind="artifact", path=project_path(old), detail=detail)


def _artifact_uses(manifests: list[Manifest]) -> dict[Artifact, list[str]]:
    """Each artifact, with the outputs that it is part of, in words."""
    uses: dict[Artifact, list[str]] = {}
    by_hash: dict[str, Artifact] = {}
    for manifest in manifests:
        for _, output, part in manifest.artifacts():
            if not part.is_gone:
                artifact = by_hash.setdefault(part.sha256, part)
                uses.setdefault(artifact, []).append(f"{output} of {manifest.run_id}")
    return uses


def _check_artifacts(store: Store, uses: dict[Artifact, list[str]]) -> Iterator[_Problem]:
    for artifact, outputs in uses.items():
        path = store.path(artifact)
        if not path.exists():
            fault = "is missing"
        elif file_hash(path) != artifact.sha256:
            fault = "differs from its hash"
        else:
            continue
        other_uses = f" (and {len(outputs) - 1} more uses)" if len(outputs) > 1 else ""
        yield _Problem(
            kind="artifact",
            path=str(path.relative_to(store.project)),
            detail=f"{outputs[0]}{other_uses} {fault}",
        )


def _check_warehouse(ledger: Ledger, found: Path, expected: Path) -> _WarehouseVerdict:
    """Compares the warehouse at `found` with a fresh build of the same runs, made at `expected`.

    A warehouse that is only behind is sound: the next query rebuilds it.
    """
    try:
        with open_file(found) as db:
            stamp = read_build_stamp(db)
        position = _position_built_at(ledger, stamp)
        if position is None:
            unknown = f"it shows {stamp.runs} runs, the last of which is not among the manifests"
            return _WarehouseVerdict("differs", [unknown])
        if stamp.layout != layout_hash():
            return _WarehouseVerdict("from another version")
        if position < max(ledger.removals.by_position, default=0):
            return _WarehouseVerdict("behind")  # and what it was built from is gone
        build(ledger, ledger.entries[: stamp.runs], expected)
        differences = list(_compare_warehouses(found, expected))
    except (AuditError, duckdb.Error, IndexError):
        return _WarehouseVerdict("differs", ["it is damaged and cannot be read"])
    if differences:
        return _WarehouseVerdict("differs", differences)
    return _WarehouseVerdict("matches" if stamp.runs == len(ledger.entries) else "behind")


def _position_built_at(ledger: Ledger, stamp: BuildStamp) -> int | None:
    """How long the chain was when a warehouse was built, or None if it fits no such time."""
    runs = 0
    for entry in ledger.chain:
        runs += bool(entry.round_id)
        if (runs, entry.sha256) == (stamp.runs, stamp.last_manifest):
            return entry.position
    return 0 if (stamp.runs, stamp.last_manifest) == (0, None) else None


def _compare_warehouses(found: Path, expected: Path) -> Iterator[str]:
    """Says how one warehouse file differs from another, in its definitions and its rows."""
    with duckdb.connect(config=SETTINGS) as db:
        attach(db, found, "found")
        found_objects = _definitions(db, "found")
        db.execute(f"ATTACH {sql_text(str(expected))} AS expected (READ_ONLY)")
        expected_objects = _definitions(db, "expected")
        for schema, name in sorted(found_objects.keys() - expected_objects.keys()):
            yield f"{schema}.{name} was added"
        for (schema, name), definition in sorted(expected_objects.items()):
            if (schema, name) not in found_objects:
                yield f"{schema}.{name} is missing"
            elif found_objects[schema, name] != definition:
                yield f"{schema}.{name} has another definition"
            elif definition.is_table:
                table = f"{sql_name(schema)}.{sql_name(name)}"
                extra = len(db.sql(f"FROM found.{table} EXCEPT ALL FROM expected.{table}"))
                lost = len(db.sql(f"FROM expected.{table} EXCEPT ALL FROM found.{table}"))
                if extra or lost:
                    yield (
                        f"table {schema}.{name} has {extra:,} row(s) that the artifacts do not, "
                        f"and lacks {lost:,}"
                    )


def _definitions(
    db: duckdb.DuckDBPyConnection, database: str
) -> dict[tuple[str, str], _Definition]:
    """The tables, views and macros of an attached database, by schema and name."""
    in_database = f"database_name = {sql_text(database)}"
    query = f"""
        SELECT schema_name, table_name, sql, true FROM duckdb_tables() WHERE {in_database}
        UNION ALL
        SELECT schema_name, view_name, sql, false FROM duckdb_views()
            WHERE {in_database} AND NOT internal
        UNION ALL
        SELECT schema_name, function_name, macro_definition, false FROM duckdb_functions()
            WHERE {in_database} AND NOT internal
    """
    return {
        (schema, name): _Definition(sql=sql, is_table=is_table)
        for schema, name, sql, is_table in db.sql(query).fetchall()
    }
