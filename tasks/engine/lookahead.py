"""Has a cluster work on later rounds of a range while the present one finishes.

Reading, validating and fitting a round depend little on the round before, so a worker runs them on
a guess at that round. Its records note what they read, like any other. The runner takes one only
if all of that turns out the same, so a wrong guess costs time and never changes a result.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

from liftloop.errors import LiftloopError
from liftloop.schemas.config import Config
from liftloop.schemas.manifest import Manifest, StageRecord
from liftloop.schemas.rounds import shift_round
from liftloop.tasks.engine.fanout import Mapper, is_local
from liftloop.tasks.engine.opening import ingest_record, read_sources
from liftloop.tasks.engine.runner import compute
from liftloop.tasks.engine.stage import Stage
from liftloop.tasks.engine.state import RoundState
from liftloop.tasks.ingest.arrival import choose_inputs
from liftloop.warehouse.store import Store

_STAGES_WORKED_AHEAD = ("validate", "covariates", "match", "balance", "nuisance")
_MAX_ROWS = 2_000_000  # a larger round has enough parts to occupy the cluster by itself
_MIN_ROUNDS = 3  # with fewer, at most one round would be sent, and nothing would run beside it


@dataclass(frozen=True)
class _Job:
    """One round for a worker.

    Attributes:
        guessed_earlier: Stands in for the runs that the round will build on.
        stored: The round's last version, whose records need not be worked out again.
    """

    round_id: str
    guessed_earlier: list[Manifest]
    stored: Manifest | None


class Lookahead:
    """Records worked out ahead. Without a cluster there are none.

    Args:
        store: The project's store.
        config: The project's settings.
        stages: The stages of a round, in order.
        rounds: The rounds that the caller will run, in order.
        earlier: The finished rounds, a list that the caller goes on appending to.
        stored: Gives a round's last version, if it has one.
        mapper: Where the work runs.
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
        # Rows built from events rest on the rounds before, so no guess at those would hold.
        is_worthwhile = not is_local(mapper) and len(rounds) >= _MIN_ROUNDS and not config.events
        # The first round runs as usual: it parses the files that hold many weeks, and is the first
        # guess.
        self._rounds = list(rounds[1:]) if is_worthwhile else []
        self._earlier = earlier
        self._stored = stored
        chosen = [stage for stage in stages if stage.name in _STAGES_WORKED_AHEAD]
        work = partial(work_ahead, store, config, chosen)
        jobs = map(self._job, self._rounds)
        self._results = zip(self._rounds, mapper(work, jobs), strict=True)

    def records(self, round_id: str) -> dict[str, StageRecord]:
        """A round's records by stage. Ask for each round in turn, before reading it."""
        if round_id not in self._rounds:
            return {}
        records = next(records for done, records in self._results if done == round_id)
        return {record.name: record for record in records}

    def _job(self, round_id: str) -> _Job:
        """The work for a round, in which the latest finished round stands in for the one before."""
        round_before = shift_round(round_id, -1)
        guess = [run.model_copy(update={"round_id": round_before}) for run in self._earlier[-1:]]
        return _Job(round_id, guess, self._stored(round_id))


def work_ahead(
    store: Store, config: Config, stages: Sequence[Stage], job: _Job
) -> list[StageRecord]:
    """Runs the stages as far as they get. A refusal is left for the runner to meet in its turn."""
    computed = []
    with suppress(LiftloopError):
        arrivals = read_sources(config, job.round_id, store, job.guessed_earlier)
        stored_sources = job.stored.sources if job.stored else {}
        inputs = choose_inputs(config, job.round_id, arrivals, stored_sources, forget_missing=False)
        if sum(rows.rows for rows in inputs.slices.values()) > _MAX_ROWS:
            return []
        state = RoundState(
            store=store,
            config=config,
            round_id=job.round_id,
            run_id=job.round_id,
            earlier=job.guessed_earlier,
            sources={name: rows.as_if_read_now() for name, rows in inputs.slices.items()},
        )
        state.stages.append(ingest_record(state))
        for stage in stages:
            if stage.skip(config):
                continue
            record = job.stored.stage(stage.name) if job.stored else None
            if record is None or not _is_reusable(stage, record, state):
                record = compute(stage, state, map)
                computed.append(record)
            state.stages.append(record)
    return computed


def _is_reusable(stage: Stage, record: StageRecord, state: RoundState) -> bool:
    is_same_method = not record.skipped and record.version == stage.version
    is_unchanged = state.reads_are_unchanged(record) and not state.met_erased_units(record)
    return is_same_method and is_unchanged
