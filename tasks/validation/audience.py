"""The `audience` stage: validates who can be assigned or targeted next."""

from functools import partial
from typing import NamedTuple

from liftloop.errors import DataError
from liftloop.schemas.manifest import Artifact
from liftloop.schemas.suites import audience_rules
from liftloop.tasks.engine.stage import StageContext, needs, stage
from liftloop.tasks.validation.account import account_for_rows, refusal_message
from liftloop.tasks.validation.judge import Judge
from liftloop.tasks.validation.repeats import repeat_facts, shares_hash
from liftloop.tasks.validation.rows import BOOKKEEPING_COLUMNS, without_columns
from liftloop.tasks.validation.shuffle import (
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


@stage("audience", version=1, skip=needs("audience"), only_when_issuing=True)
def audience(ctx: StageContext) -> None:
    """Validates the audience, and refuses the round if too many of its rows are bad."""
    problems = screen_audience(ctx)
    if problems:
        raise DataError(refusal_message(ctx.round_id, problems))


def screen_audience(ctx: StageContext) -> list[str]:
    """Writes `audience_rows`, in the order of the units' hashes.

    Returns:
        The reasons to stop the round.
    """
    section = ctx.config.audience
    parts = ctx.parts("raw_audience")
    if not section or not parts:
        return []
    judge = Judge("audience", ctx.round_id, audience_rules(section), ctx.store)
    tally = Tally()
    with scratch_folder(ctx.store) as folder:
        shuffle = Shuffle(folder, partitions_for(parts))
        files = list(ctx.map(partial(_spill_part, ctx.store, shuffle), parts))
        judge_partition = partial(_judge_partition, judge, shuffle, files)
        for judged in ctx.map(judge_partition, range(shuffle.partitions)):
            tally.add(judged.tally)
            if judged.clean_parts:
                ctx.write_parts("audience_rows", judged.clean_parts)
    problem = account_for_rows(ctx, "audience", tally)
    return [problem] if problem else []


def _spill_part(store: Store, shuffle: Shuffle, part: Artifact) -> str:
    return shuffle.spill_by_unit(store.get(part))


def _judge_partition(
    judge: Judge, shuffle: Shuffle, files: list[str], partition: int
) -> _JudgedPartition:
    rows = shuffle.gather(files, partition)
    hashes = rows["unit_hash"].to_numpy()
    passed, tally = judge.screen(rows, repeat_facts(rows, ["unit_id"], shares_hash(hashes)))
    clean = without_columns(rows, BOOKKEEPING_COLUMNS).take(positions_by_hash(hashes, passed))
    return _JudgedPartition(clean_parts=store_in_halves(judge.store, clean), tally=tally)
