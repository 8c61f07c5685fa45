"""Checks all that a project stores against its hashes."""

import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import duckdb

from liftloop.errors import AuditError
from liftloop.schemas.manifest import Artifact, Manifest
from liftloop.warehouse.build import SETTINGS, build, layout
from liftloop.warehouse.database import WAREHOUSE_NAME, built_from, open_file
from liftloop.warehouse.files import file_hash
from liftloop.warehouse.ledger import Ledger
from liftloop.warehouse.store import Store

_OBJECTS = """
    SELECT schema_name, table_name, sql, true FROM duckdb_tables() WHERE database_name = '{0}'
    UNION ALL SELECT schema_name, view_name, sql, false FROM duckdb_views() WHERE database_name = '{0}' AND NOT internal
    UNION ALL SELECT schema_name, function_name, macro_definition, false FROM duckdb_functions()
        WHERE database_name = '{0}' AND NOT internal
"""


def verify(store: Store) -> dict[str, Any]:
    """Checks the chain of manifests, every artifact, and the warehouse. It changes nothing."""
    with tempfile.TemporaryDirectory(prefix="liftloop-") as folder:
        found, expected = Path(folder, "found.duckdb"), Path(folder, "expected.duckdb")
        if (
            store.project / WAREHOUSE_NAME
        ).exists():  # copied first, so that a running round cannot put it ahead
            shutil.copyfile(store.project / WAREHOUSE_NAME, found)
        ledger = Ledger(store)
        manifests, problems = _check_manifests(ledger)
        uses: dict[Artifact, list[str]] = {}
        for manifest in manifests:
            for _, name, artifact in manifest.artifacts():
                uses.setdefault(artifact, []).append(f"{name} of {manifest.run_id}")
        problems += _check_artifacts(store, uses)
        warehouse = "absent" if not found.exists() else "not checked"
        if found.exists() and not problems:
            warehouse, differences = _check_warehouse(ledger, found, expected)
            problems += [_problem("warehouse", WAREHOUSE_NAME, text) for text in differences]
    return {
        "ok": not problems,
        "manifests": len(ledger.entries),
        "artifacts": len(uses),
        "warehouse": warehouse,
        "head": ledger.tip,
        "problems": problems,
    }


def _problem(kind: str, path: str, detail: str) -> dict[str, str]:
    return {"kind": kind, "path": path, "detail": detail}


def _check_manifests(ledger: Ledger) -> tuple[list[Manifest], list[dict[str, str]]]:
    project = ledger.store.project
    folder = str(ledger.folder.relative_to(project))
    problems = [
        _problem("manifest", folder, gap.replace(f"{project}/", "")) for gap in ledger.gaps()
    ]
    manifests = []
    for entry in ledger.entries:
        try:
            manifests.append(ledger.load(entry))
        except AuditError as error:
            detail = str(error).replace(str(entry.path), f"run {entry.run_id}")
            problems.append(_problem("manifest", str(entry.path.relative_to(project)), detail))
    return manifests, problems


def _check_artifacts(store: Store, uses: dict[Artifact, list[str]]) -> Iterator[dict[str, str]]:
    for artifact, names in uses.items():
        path = store.path(artifact)
        if not path.exists() or file_hash(path) != artifact.sha256:
            what = "differs from its hash" if path.exists() else "is missing"
            more = f" (and {len(names) - 1} more uses)" if len(names) > 1 else ""
            yield _problem(
                "artifact", str(path.relative_to(store.project)), f"{names[0]}{more} {what}"
            )


def _check_warehouse(ledger: Ledger, found: Path, expected: Path) -> tuple[str, list[str]]:
    """Compares with a fresh build of the same runs. One that is only behind is sound: the next query rebuilds it."""
    try:
        with open_file(found) as db:
            runs, tip, built_layout = built_from(db)
        if tip != (ledger.entries[runs - 1].sha256 if 0 < runs <= len(ledger.entries) else None):
            return "differs", [
                f"it shows {runs} runs, the last of which is not among the manifests"
            ]
        if built_layout != layout():
            return "from another version", []
        build(ledger, ledger.entries[:runs], expected)
        differences = list(_compare(found, expected))
    except (AuditError, duckdb.Error, IndexError):
        return "differs", ["it is damaged and cannot be read"]
    return "differs" if differences else "matches" if runs == len(
        ledger.entries
    ) else "behind", differences


def _compare(found: Path, expected: Path) -> Iterator[str]:
    with duckdb.connect(config=SETTINGS) as db:
        objects = {}
        for alias, path in (("found", found), ("expected", expected)):
            db.execute(f"""ATTACH '{str(path).replace("'", "''")}' AS {alias} (READ_ONLY)""")
            rows = db.sql(_OBJECTS.format(alias)).fetchall()
            objects[alias] = {
                (schema, name): (sql, is_table) for schema, name, sql, is_table in rows
            }
        for schema, name in sorted(objects["found"].keys() - objects["expected"].keys()):
            yield f"{schema}.{name} was added"
        for (schema, name), (sql, is_table) in sorted(objects["expected"].items()):
            if (schema, name) not in objects["found"]:
                yield f"{schema}.{name} is missing"
            elif objects["found"][schema, name] != (sql, is_table):
                yield f"{schema}.{name} has another definition"
            elif is_table:
                one, other = (f'FROM {alias}.{schema}."{name}"' for alias in ("found", "expected"))
                extra, lost = (
                    len(db.sql(f"{a} EXCEPT ALL {b}")) for a, b in ((one, other), (other, one))
                )
                if extra or lost:
                    yield f"table {schema}.{name} has {extra:,} row(s) that the artifacts do not, and lacks {lost:,}"
