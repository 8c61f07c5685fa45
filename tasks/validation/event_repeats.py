"""Finds the events whose id an earlier event had, in this round or in those just before."""

import uuid
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from liftloop.methods.arrays import Codes, Flags, Hashes
from liftloop.methods.seeds import hash_ids
from liftloop.schemas.columns import amount_column
from liftloop.schemas.config.events import FEWEST_DAYS_RECALLED, Events
from liftloop.schemas.manifest import Artifact
from liftloop.schemas.suites import LARGEST
from liftloop.tasks.engine.stage import StageContext
from liftloop.tasks.shared.parts import load_parts, recent_parts, scratch_database
from liftloop.tasks.validation.event_amounts import Amounts, amounts_of
from liftloop.tasks.validation.rows import is_readable
from liftloop.tasks.validation.shuffle import scratch_folder, unit_hashes
from liftloop.warehouse.store import Store

_NO_ID = 0  # the hash of an event without an id
_ODD_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)

_EARLIER_KEYS = f"""
    UNION ALL SELECT id_hash, unit_hash, "{amount_column(0)}", time, -1, -1, counts_for
    FROM read_parquet($earlier) WHERE id_hash IN (SELECT id_hash FROM read_parquet($new))
"""
_REPEATS = """
    WITH keys AS NOT MATERIALIZED (
        SELECT * FROM (
            SELECT id_hash, unit_hash, amount, time, batch, position, counts_for
            FROM read_parquet($new) {earlier}
        ) WHERE counts_for & $outcomes::BIGINT != 0
    )
    SELECT batch, position, $outcomes::BIGINT AS outcomes,
        unit_hash != first(unit_hash) OVER copies OR amount != first(amount) OVER copies AS differs
    FROM keys
    WHERE id_hash IN (SELECT id_hash FROM keys GROUP BY id_hash HAVING count(*) > 1)
    WINDOW copies AS (
        PARTITION BY id_hash ORDER BY batch >= 0, time, amount, unit_hash, batch, position
    )
    QUALIFY row_number() OVER copies > 1
"""
_MAIN_OUTCOME = 1  # its bit


class Repeats(NamedTuple):
    """The repeats in a batch. Sets of outcomes are bits, with the lowest for the main one.

    Attributes:
        positions: Each one's row. A row is here once for each `where` under which it repeats.
        outcomes: The outcomes that have counted its id already.
        differs: Whether it differs from the event that they counted.
    """

    positions: Codes
    outcomes: Codes
    differs: Flags

    @classmethod
    def none(cls) -> Self:
        """Those of a batch that has none."""
        return cls(np.zeros(0, np.intp), np.zeros(0, np.intp), np.zeros(0, bool))

    def apply(self, amounts: Amounts) -> tuple[Amounts, dict[str, Flags]]:
        """The amounts without the repeats, and the facts that the rules on ids need.

        An event that is new to one outcome, as an order's second state may be, counts there.
        """
        repeated = np.zeros(amounts.matches.shape[1], np.intp)
        np.bitwise_or.at(repeated, self.positions, self.outcomes)
        is_repeat = (repeated >> np.arange(len(amounts.matches))[:, None]) & 1 > 0
        is_spent = (repeated > 0) & ~(amounts.matches & ~is_repeat).any(axis=0)
        contradicts = np.zeros(len(repeated), bool)
        contradicts[self.positions[self.differs & (self.outcomes & _MAIN_OUTCOME > 0)]] = True
        dropped = is_repeat & ~is_spent
        remaining = replace(
            amounts,
            matches=amounts.matches & ~dropped,
            by_outcome=np.where(dropped, 0.0, amounts.by_outcome),
        )
        return remaining, {"repeats_id": is_spent, "contradicts_id": contradicts & is_spent}


def id_columns(rows: pa.Table, amounts: Amounts) -> dict[str, Hashes | Codes]:
    """The `id_hash` of what makes two rows one event, and the outcomes that each `counts_for`.

    A refund often bears its order's id, and an order may have several, so its day and amount count.
    """
    days = rows["date"].cast(pa.int32()).fill_null(0).to_numpy().astype(np.uint64)
    of_refund = days * _ODD_MULTIPLIER + amounts.by_outcome[0].view(np.uint64)
    hashes = hash_ids(rows["event_id"]) + amounts.is_refund * of_refund
    return {
        "id_hash": np.where(rows["event_id"].is_null().to_numpy(), np.uint64(_NO_ID), hashes),
        "counts_for": (1 << np.arange(len(amounts.matches))) @ amounts.matches,
    }


def find_repeats(
    ctx: StageContext, section: Events, batches: list[list[Artifact]]
) -> list[Repeats]:
    """The repeats in each batch of `raw_events`. Of events with one id, an outcome takes one."""
    days = max(section.lookback_days, FEWEST_DAYS_RECALLED)
    earlier = [str(ctx.store.checked_path(part)) for part in recent_parts(ctx, "event_rows", days)]
    with scratch_folder(ctx.store) as folder:
        write_keys = partial(_write_keys, ctx.store, section, folder)
        files = {"new": list(ctx.map(write_keys, enumerate(batches)))}
        if earlier:
            files["earlier"] = earlier
        with scratch_database(ctx.store, one_thread=False) as database:
            query = _REPEATS.format(earlier=_EARLIER_KEYS if earlier else "")
            found = pd.concat(
                database.sql(query, params=files | {"outcomes": outcomes}).df()
                for outcomes in _outcomes_by_condition(section)
            )
    columns = ["position", "outcomes", "differs"]
    by_batch = [found[found["batch"] == batch] for batch in range(len(batches))]
    return [Repeats(*(own[name].to_numpy() for name in columns)) for own in by_batch]


def _outcomes_by_condition(section: Events) -> list[int]:
    """The sets of outcomes that have the same `where`, and so the same repeats."""
    sets: dict[str, int] = {}
    for position, outcome in enumerate(section.definitions.values()):
        condition = repr(sorted(outcome.where.items()))
        sets[condition] = sets.get(condition, 0) | 1 << position
    return list(sets.values())


def _write_keys(
    store: Store, section: Events, folder: Path, batch: tuple[int, list[Artifact]]
) -> str:
    """Writes what is compared of a batch's usable events with an id, and returns the file."""
    number, parts = batch
    rows = load_parts(store, parts)
    amounts = amounts_of(section, rows)
    ids = id_columns(rows, amounts)
    keys = {
        **ids,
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
        & (ids["id_hash"] != _NO_ID)
    )
    path = folder / uuid.uuid4().hex
    pq.write_table(pa.table(keys).filter(is_usable), path, compression="none", use_dictionary=False)
    return str(path)
