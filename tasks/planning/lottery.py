"""The lottery that picks which units of the audience go into tests.

A unit's lottery number is a hash of its id, so the draw does not depend on the order of the rows.
The tests take the free units with the lowest numbers.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa

from liftloop.methods.arrays import Flags, Hashes
from liftloop.methods.seeds import hash_ids
from liftloop.schemas.manifest import Artifact
from liftloop.tasks.engine.stage import StageContext
from liftloop.tasks.shared.running import running_assignments
from liftloop.warehouse.store import Store


@dataclass(frozen=True)
class Lottery:
    """One round's lottery.

    Attributes:
        seed: Fixes every unit's number.
        busy: The numbers of the units in earlier tests that are still running, ascending.
    """

    seed: int
    busy: Hashes

    def numbers(self, units: pa.Table) -> Hashes:
        """The lottery number of each row's `unit_id`."""
        return hash_ids(units["unit_id"], self.seed)

    def is_free(self, numbers: Hashes) -> Flags:
        """Which of these numbers belong to units that are in no running test."""
        if len(self.busy) == 0:
            return np.ones(len(numbers), bool)
        next_busy = self.busy.take(np.searchsorted(self.busy, numbers), mode="clip")
        return np.asarray(next_busy != numbers)


def open_lottery(ctx: StageContext) -> Lottery:
    """Sets up the round's lottery, which passes over the units of running tests."""
    seed = ctx.seed()
    busy = ctx.map(partial(_stored_numbers, ctx.store, seed), running_assignments(ctx))
    return Lottery(seed=seed, busy=np.sort(np.concatenate([np.empty(0, np.uint64), *busy])))


def winning_numbers(
    ctx: StageContext, lottery: Lottery, audience: list[Artifact], count: int
) -> Hashes:
    """The `count` lowest numbers of the audience's free units, ascending; all if it has fewer."""
    lowest = np.empty(0, np.uint64)
    for numbers in ctx.map(partial(_stored_numbers, ctx.store, lottery.seed), audience):
        lowest = np.concatenate([lowest, numbers[lottery.is_free(numbers)]])
        if len(lowest) > 2 * count:  # bounds the memory, without a selection after every part
            lowest = np.partition(lowest, count)[:count]
    return np.sort(lowest)[:count]


def _stored_numbers(store: Store, seed: int, part: Artifact) -> Hashes:
    return hash_ids(store.get(part, ["unit_id"])["unit_id"], seed)
