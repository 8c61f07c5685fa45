"""Removes the files that no run refers to."""

import shutil
from pathlib import Path
from typing import Any

from liftloop.warehouse.database import UNFINISHED_PREFIX, build_lock
from liftloop.warehouse.ledger import Ledger
from liftloop.warehouse.store import Store


def clean(store: Store, *, dry_run: bool = False) -> dict[str, Any]:
    """Removes the cache, and what killed or refused runs left. Every version of every round stays.

    Args:
        store: The project's store.
        dry_run: Only list the files.

    Returns:
        The `files`, relative to the project, their size in `bytes`, and whether they were
        `removed`.
    """
    with Ledger.writing(store) as ledger, build_lock(store):
        unused = _unused_files(ledger)
        size = sum(path.stat().st_size for path in unused)
        if not dry_run:
            for path in unused:
                path.unlink()
            shutil.rmtree(store.root / "tmp", ignore_errors=True)
    return {
        "removed": not dry_run,
        "bytes": size,
        "files": [str(path.relative_to(store.project)) for path in unused],
    }


def _unused_files(ledger: Ledger) -> list[Path]:
    """The files that no run refers to, in an order in which it is safe to remove them."""
    store = ledger.store
    in_use = {
        store.path(part)
        for entry in ledger.entries
        for _, _, part in ledger.load(entry).artifacts()
    }
    candidates = []
    # The cache goes first: it points to artifacts of rounds that have not been run.
    for folder in (store.cache, store.root / "tmp", store.root / "artifacts"):
        candidates.extend(sorted(folder.rglob("*")))
    candidates.extend(store.project.glob(f"{UNFINISHED_PREFIX}*"))
    return [path for path in candidates if path.is_file() and path not in in_use]
