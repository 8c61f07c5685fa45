"""Has a cluster work on later rounds of a range while the present one finishes.

Reading, validating and fitting a round depend little on the round before, so a worker runs them on a guess at that
round. Its records note what they read, like any other. The runner takes one only if all of that turns out the same,
so a wrong guess costs time and never changes a result.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial

from liftloop.errors import LiftloopError
from liftloop.schemas.config import Config, sources
from liftloop.schemas.manifest import Manifest, StageRecord
from liftloop.schemas.rounds import shift_round
from liftloop.tasks.engine.fanout import Mapper, is_local
from liftloop.tasks.engine.runner import compute
from liftloop.tasks.engine.stage import Stage
from liftloop.tasks.engine.state import RoundState
from liftloop.tasks.ingest.arrival import settle
from liftloop.tasks.ingest.reading import ingest
from liftloop.warehouse.store import Store

_INDEPENDENT = ("validate", "match", "balance", "nuisance")
_MAX_ROWS = 2_000_000  # a larger round has enough parts to occupy the cluster by itself

_Job = tuple[str, list[Manifest], Manifest | None]


class Lookahead:
    """Records worked out ahead for `rounds`. Without a cluster there are none.

    Args:
        earlier: The finished rounds, a list that the caller goes on appending to.
        stored: Gives a round's last version, whose records need not be worked out again.
    """

    def __init__(
        self,
        store: Store,
        config: Config,
        stages: Sequence[Stage],
        rounds: Sequence[str],
        earlier: list[Manifest],
        stored: Callable[[str], Manifest | None],
        mapper: Mapper,
    ) -> None:
        # The first round runs as usual: it parses the files that hold many weeks, and is the first guess.
        self._rounds = [] if is_local(mapper) or len(rounds) < 3 else list(rounds[1:])
        self._earlier, self._stored = earlier, stored
        work = partial(
            work_ahead, store, config, [stage for stage in stages if stage.name in _INDEPENDENT]
        )
        self._results = zip(self._rounds, mapper(work, map(self._job, self._rounds)), strict=True)

    def records(self, round_id: str) -> dict[str, StageRecord]:
        """A round's records by stage. Ask for each round in turn, before reading it."""
        if round_id not in self._rounds:
            return {}
        return {
            record.name: record
            for record in next(found for done, found in self._results if done == round_id)
        }

    def _job(self, round_id: str) -> _Job:
        """The latest finished round stands in for the one before `round_id`."""
        guess = [
            run.model_copy(update={"round_id": shift_round(round_id, -1)})
            for run in self._earlier[-1:]
        ]
        return round_id, guess, self._stored(round_id)


def work_ahead(
    store: Store, config: Config, stages: Sequence[Stage], job: _Job
) -> list[StageRecord]:
    """Runs the stages as far as they get. A refusal is left for the runner to meet in its turn."""
    round_id, guess, stored = job
    fresh = []
    with suppress(LiftloopError):
        names = [name for name in sources(config) if name != "audience"]
        arrivals = {name: ingest(name, config, round_id, store, guess) for name in names}
        slices = settle(config, round_id, arrivals, stored.sources if stored else {}, False).slices
        if sum(rows.rows for rows in slices.values()) > _MAX_ROWS:
            return []
        raw = {f"raw_{name}": rows.parts for name, rows in slices.items() if rows.parts}
        state = RoundState(store, config, round_id, round_id, guess, slices, False)
        state.stages.append(
            StageRecord(name="ingest", version=1, computed_in=round_id, outputs=raw)
        )
        for stage in stages:
            if stage.skip(config):
                continue
            record = stored.stage(stage.name) if stored else None
            if (
                record is None
                or record.skipped
                or record.version != stage.version
                or not state.holds(record)
            ):
                record = compute(stage, state, map)
                fresh.append(record)
            state.stages.append(record)
    return fresh
