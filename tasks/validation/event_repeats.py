"""Finds the events whose id an earlier event had, in this round or in those just before."""

import uuid
from functools import partial
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from liftloop.methods.arrays import Codes, Flags, Hashes
from liftloop.methods.seeds import hash_ids
from liftloop.schemas.columns import amount_column
from liftloop.schemas.config.events import Events
from liftloop.schemas.manifest import Artifact
from liftloop.schemas.suites import LARGEST
from liftloop.tasks.engine.stage import StageContext
from liftloop.tasks.shared.parts import load_parts, recent_parts, scratch_database
from liftloop.tasks.validation.event_amounts import Amounts, amounts_of
from liftloop.tasks.validation.rows import is_readable
from liftloop.tasks.validation.shuffle import scratch_folder, unit_hashes
from liftloop.warehouse.store import Store

_FEWEST_DAYS_RECALLED = 35  # however short the lookback is
_NO_ID = 0  # the hash of an event without an id
_ODD_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)

_EARLIER_KEYS = f"""
    UNION ALL SELECT id_hash, unit_hash, "{amount_column(0)}", time, -1, -1
    FROM read_parquet($earlier) WHERE id_hash IN (SELECT id_hash FROM read_parquet($new))
"""
_REPEATS = """
    WITH keys AS NOT MATERIALIZED (
        SELECT id_hash, unit_hash, amount, time, batch, position FROM read_parquet($new) {earlier}
    )
    SELECT batch, position,
        unit_hash != first(unit_hash) OVER copies OR amount != first(amount) OVER copies AS differs
    FROM keys
    WHERE id_hash IN (SELECT id_hash FROM keys GROUP BY id_hash HAVING count(*) > 1)
    WINDOW copies AS (
        PARTITION BY id_hash ORDER BY batch >= 0, time, amount, unit_hash, batch, position
    )
    QUALIFY row_number() OVER copies > 1
"""


class Repeats(NamedTuple):
    """The positions of a batch's repeats, and whether each differs from the event that counts."""

    positions: Codes
    differs: Flags

    @classmethod
    def none(cls) -> Self:
        """Those of a batch that has none."""
        return cls(positions=np.zeros(0, np.intp), differs=np.zeros(0, bool))

    def facts(self, row_count: int) -> dict[str, Flags]:
        """The columns, by name, that the rules on ids need."""
        is_repeat = np.zeros(row_count, bool)
        is_repeat[self.positions] = True
        contradicts = np.zeros(row_count, bool)
        contradicts[self.positions[self.differs]] = True
        return {"repeats_id": is_repeat, "contradicts_id": contradicts}


def id_hashes(rows: pa.Table, amounts: Amounts) -> Hashes:
    """Hashes what makes two rows one event: their id, and the outcomes that they count for.

    A refund often bears its order's id, and an order may have several, so its amount counts too.
    """
    hashes = hash_ids(rows["event_id"])
    for matches in amounts.matches:
        hashes = hashes * _ODD_MULTIPLIER + matches
    refunded = np.where(amounts.is_refund, amounts.by_outcome[0], 0.0)
    hashes = hashes + refunded.view(np.uint64)
    return np.where(rows["event_id"].is_null().to_numpy(), np.uint64(_NO_ID), hashes)


def find_repeats(
    ctx: StageContext, section: Events, batches: list[list[Artifact]]
) -> list[Repeats]:
    """The repeats in each batch of `raw_events`. Of events with one id, the earliest counts."""
    days = max(section.lookback_days, _FEWEST_DAYS_RECALLED)
    earlier = [str(ctx.store.checked_path(part)) for part in recent_parts(ctx, "event_rows", days)]
    with scratch_folder(ctx.store) as folder:
        write_keys = partial(_write_keys, ctx.store, section, folder)
        files = {"new": list(ctx.map(write_keys, enumerate(batches)))}
        if earlier:
            files["earlier"] = earlier
        with scratch_database(ctx.store, one_thread=False) as database:
            query = _REPEATS.format(earlier=_EARLIER_KEYS if earlier else "")
            found = database.execute(query, files).fetchnumpy()
    in_batches = [found["batch"] == batch for batch in range(len(batches))]
    return [Repeats(found["position"][own], found["differs"][own]) for own in in_batches]


def _write_keys(
    store: Store, section: Events, folder: Path, batch: tuple[int, list[Artifact]]
) -> str:
    """Writes what is compared of a batch's usable events with an id, and returns the file."""
    number, parts = batch
    rows = load_parts(store, parts)
    amounts = amounts_of(section, rows)
    hashes = id_hashes(rows, amounts)
    keys = {
        "id_hash": hashes,
        "unit_hash": unit_hashes(rows),
        "amount": amounts.by_outcome[0],
        "time": rows["time"],
        "batch": np.full(len(rows), number, np.int32),
        "position": np.arange(len(rows), dtype=np.int32),
    }
    is_usable = (
        is_readable(rows)
        & rows["unit_id"].is_valid().to_numpy()
        & amounts.matches.any(axis=0)
        & (amounts.largest <= LARGEST)
        & (hashes != _NO_ID)
    )
    path = folder / uuid.uuid4().hex
    pq.write_table(pa.table(keys).filter(is_usable), path, compression="none", use_dictionary=False)
    return str(path)
