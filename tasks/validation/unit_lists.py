"""Validates a source with one row for each unit: the audience, or `[units]`."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

from liftloop.schemas.manifest import Artifact
from liftloop.schemas.suites import Rule
from liftloop.tasks.engine.stage import StageContext
from liftloop.tasks.shared.parts import in_batches, load_parts
from liftloop.tasks.validation.judge import Judge
from liftloop.tasks.validation.repeats import repeat_facts, shares_hash
from liftloop.tasks.validation.rows import BOOKKEEPING_COLUMNS, without_columns
from liftloop.tasks.validation.shuffle import (
    PARTITION_ROWS,
    Shuffle,
    partitions_for,
    positions_by_hash,
    scratch_folder,
    store_in_halves,
)
from liftloop.tasks.validation.tally import Tally
from liftloop.warehouse.store import Store


class _JudgedPartition(NamedTuple):
    clean_parts: list[Artifact]
    tally: Tally


def validate_unit_list(
    ctx: StageContext, source: str, rules: Sequence[Rule], output: str, hashed: bool = False
) -> Tally:
    """Writes a source's clean rows in the order of the units' hashes, and returns their tally.

    Args:
        ctx: The stage's context.
        source: The source, which has rows in the round.
        rules: Its rules.
        output: The name under which the rows are written.
        hashed: Whether they keep their `unit_hash`.
    """
    parts = ctx.parts(f"raw_{source}")
    judge = Judge(source, ctx.round_id, rules, ctx.store)
    spent = [name for name in BOOKKEEPING_COLUMNS if not (hashed and name == "unit_hash")]
    tally = Tally()
    with scratch_folder(ctx.store) as folder:
        shuffle = Shuffle(folder, partitions_for(parts))
        batches = in_batches(parts, PARTITION_ROWS)
        files = list(ctx.map(partial(_spill_parts, ctx.store, shuffle), batches))
        judge_partition = partial(_judge_partition, judge, shuffle, files, spent)
        for judged in ctx.map(judge_partition, range(shuffle.partitions)):
            tally.add(judged.tally)
            if judged.clean_parts:
                ctx.write_parts(output, judged.clean_parts)
    return tally


def _spill_parts(store: Store, shuffle: Shuffle, parts: list[Artifact]) -> str:
    return shuffle.spill_by_unit(load_parts(store, parts))


def _judge_partition(
    judge: Judge, shuffle: Shuffle, files: list[str], spent: list[str], partition: int
) -> _JudgedPartition:
    rows = shuffle.gather(files, partition)
    hashes = rows["unit_hash"].to_numpy()
    passed, tally = judge.screen(rows, repeat_facts(rows, ["unit_id"], shares_hash(hashes)))
    clean = without_columns(rows, spent).take(positions_by_hash(hashes, passed))
    return _JudgedPartition(clean_parts=store_in_halves(judge.store, clean), tally=tally)
