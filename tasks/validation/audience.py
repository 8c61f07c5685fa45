"""The `audience` stage: validates who can be assigned or targeted next."""

from functools import partial

import numpy as np

from liftloop.errors import DataError
from liftloop.schemas.manifest import Artifact
from liftloop.schemas.suites import audience_rules
from liftloop.tasks.engine.stage import StageContext, needs, stage
from liftloop.tasks.validation.account import account, refusal
from liftloop.tasks.validation.judge import Judge, Tally
from liftloop.tasks.validation.rows import repeat_facts, repeated
from liftloop.tasks.validation.shuffle import (
    Shuffle,
    partitions_for,
    scratch_folder,
    store_in_halves,
)
from liftloop.warehouse.store import Store


@stage("audience", version=1, skip=needs("audience"), only_when_issuing=True)
def audience(ctx: StageContext) -> None:
    if problems := screen_audience(ctx):
        raise DataError(refusal(ctx.round_id, problems))


def screen_audience(ctx: StageContext) -> list[str]:
    """Writes `audience_rows`, in the order of the units' hashes, and returns the reasons to stop the round."""
    section, parts, tally = ctx.config.audience, ctx.parts("raw_audience"), Tally()
    if not section or not parts:
        return []
    judge = Judge("audience", ctx.round_id, audience_rules(section), ctx.store)
    with scratch_folder(ctx.store) as folder:
        shuffle = Shuffle(folder, partitions_for(parts))
        names = list(ctx.map(partial(_spill, ctx.store, shuffle), parts))
        for clean, batch in ctx.map(
            partial(_finish, judge, shuffle, names), range(shuffle.partitions)
        ):
            tally.add(batch)
            if clean:
                ctx.write_parts("audience_rows", clean)
    return [problem] if (problem := account(ctx, "audience", tally)) else []


def _spill(store: Store, shuffle: Shuffle, part: Artifact) -> str:
    return shuffle.by_unit(store.get(part))


def _finish(
    judge: Judge, shuffle: Shuffle, names: list[str], partition: int
) -> tuple[list[Artifact], Tally]:
    rows = shuffle.gather(names, partition)
    hashes = rows["unit_hash"].to_numpy()
    passed, tally = judge(rows, repeat_facts(rows, ["unit_id"], repeated(hashes)))
    kept = np.flatnonzero(passed)
    clean = rows.drop_columns(["file", "row", "problem", "unit_hash"]).take(
        kept[np.argsort(hashes[kept])]
    )
    return store_in_halves(judge.store, clean), tally
