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
        unused = _unused_files(ledger, keeps_cache=False)
        size = sum(path.stat().st_size for path in unused)
        if not dry_run:
            _remove(store, unused)
    return {
        "removed": not dry_run,
        "bytes": size,
        "files": [str(path.relative_to(store.project)) for path in unused],
    }


def remove_unused(ledger: Ledger, *, keeps_cache: bool) -> None:
    """Removes the files that no run refers to. Only the holder of `Ledger.writing` may."""
    with build_lock(ledger.store):
        _remove(ledger.store, _unused_files(ledger, keeps_cache))


def _remove(store: Store, files: list[Path]) -> None:
    for path in files:
        path.unlink(missing_ok=True)
    shutil.rmtree(store.root / "tmp", ignore_errors=True)


def _unused_files(ledger: Ledger, keeps_cache: bool) -> list[Path]:
    """The files that no run refers to, in an order in which it is safe to remove them."""
    store = ledger.store
    in_use = {
        store.path(part)
        for entry in ledger.entries
        for _, _, part in ledger.load(entry).artifacts()
        if not part.is_gone
    }
    candidates = []
    # The cache goes first: it points to artifacts of rounds that have not been run.
    caches = [] if keeps_cache else [store.cache]
    for folder in (*caches, store.root / "tmp", store.root / "artifacts"):
        candidates.extend(sorted(folder.rglob("*")))
    for unfinished in store.project.glob(f"{UNFINISHED_PREFIX}*"):
        candidates += [unfinished, *unfinished.rglob("*")]
    return [path for path in candidates if path.is_file() and path not in in_use]
