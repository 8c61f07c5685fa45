"""Removes the files that no run refers to."""

import shutil
from typing import Any

from liftloop.warehouse.database import ASIDE_PREFIX, building
from liftloop.warehouse.ledger import Ledger
from liftloop.warehouse.store import Store


def clean(store: Store, *, dry_run: bool = False) -> dict[str, Any]:
    """Removes what killed or refused runs left, and the cache. Every version of every round stays whole."""
    with Ledger.writing(store) as ledger, building(store):
        needed = {
            store.path(part)
            for entry in ledger.entries
            for _, _, part in ledger.load(entry).artifacts()
        }
        # The cache goes first: it points to artifacts of rounds that have not been run.
        folders = (store.cache, store.root / "tmp", store.root / "artifacts")
        candidates = [path for folder in folders for path in sorted(folder.rglob("*"))]
        spare = [
            path
            for path in (*candidates, *store.project.glob(f"{ASIDE_PREFIX}*"))
            if path.is_file() and path not in needed
        ]
        size = sum(path.stat().st_size for path in spare)
        if not dry_run:
            for path in spare:
                path.unlink()
            shutil.rmtree(store.root / "tmp", ignore_errors=True)
    return {
        "removed": not dry_run,
        "bytes": size,
        "files": [str(path.relative_to(store.project)) for path in spare],
    }
