"""The rows that ingest never stores: those of forgotten units, and those of closed rounds."""

from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from liftloop.errors import AuditError
from liftloop.methods.arrays import Flags, Hashes
from liftloop.readers.cells.labels import read_ids
from liftloop.schemas.manifest import digest
from liftloop.warehouse.erasing import read_key
from liftloop.warehouse.ledger import HEAD_NAME, Ledger
from liftloop.warehouse.store import STORE_NAME, Store

_PROBE = "liftloop"
# Every round takes the units known so far, so theirs are never rows of a closed round alone.
_WEEKLY_SECTIONS = ("observations", "observations.exposures", "experiments", "events", "audience")


def fold_ids(ids: pa.Array | pa.ChunkedArray) -> pa.Array:
    """What all the spellings of each id have in common. Null for a cell that is no id."""
    array = ids.combine_chunks() if isinstance(ids, pa.ChunkedArray) else ids
    return pc.utf8_lower(read_ids(array.cast(pa.string())).values)


def keyed_hashes(folded_ids: pa.Array, key: str) -> Hashes:
    """The SipHash of each folded id. These hashes are part of the storage format."""
    texts = folded_ids.fill_null("").to_numpy(zero_copy_only=False)
    return np.asarray(pd.util.hash_array(texts, hash_key=key, categorize=False))


def probe(key: str) -> str:
    """The keyed hash of a fixed text."""
    return f"{keyed_hashes(pa.array([_PROBE]), key)[0]:016x}"


@dataclass(frozen=True, eq=False)
class Exclusions:
    """What a store's erasures and expiries keep out of it.

    Attributes:
        closed_through: The last closed round, or "".
        forgotten: The keyed hashes of the forgotten ids.
        key: Their key.
        digest: Changes whenever the forgotten units do. Empty if there are none.
    """

    closed_through: str
    forgotten: Hashes
    key: str = ""
    digest: str = ""

    def is_forgotten(self, ids: pa.Array | pa.ChunkedArray) -> Flags:
        """Marks the ids that have been forgotten, in any spelling."""
        if not len(self.forgotten):
            return np.zeros(len(ids), bool)
        return np.asarray(pd.Series(keyed_hashes(fold_ids(ids), self.key)).isin(self.forgotten))

    def screen(self, section: str, round_id: str, rows: pa.Table) -> pa.Table:
        """Those of a source's rows of one round that may be stored."""
        if section in _WEEKLY_SECTIONS and round_id <= self.closed_through:
            return rows.slice(0, 0)
        if not len(self.forgotten) or "unit_id" not in rows.column_names:
            return rows
        return rows.filter(~self.is_forgotten(rows["unit_id"]))


def exclusions(store: Store) -> Exclusions:
    """Those of the project that a store belongs to."""
    try:
        head = (store.project / STORE_NAME / HEAD_NAME).read_bytes()
    except FileNotFoundError:
        head = b""
    return _exclusions_at(store.project, head)


@lru_cache(maxsize=4)
def _exclusions_at(project: Path, head: bytes) -> Exclusions:
    """Reads the chain, once for each `head` that it has."""
    return recorded_exclusions(Ledger(Store(project)))


def recorded_exclusions(ledger: Ledger) -> Exclusions:
    """Those that a chain records."""
    removals = ledger.removals
    if not removals.forgotten:
        return Exclusions(removals.closed_through, np.empty(0, np.uint64))
    key = read_key(ledger)
    if any(units.probe != probe(key) for units in removals.forgotten):
        raise AuditError(
            f"pandas {pd.__version__} hashes ids otherwise than the one that forgot units here, "
            "so they cannot be kept out. Go back to the version that the manifests name."
        )
    hashes = [int(text, 16) for units in removals.forgotten for text in units.hashes]
    return Exclusions(removals.closed_through, np.array(hashes, np.uint64), key, digest(hashes))
