"""Opens a round: reads its sources, and records their rows as the outputs of `ingest`."""

from collections.abc import Sequence

from liftloop.schemas.checks import Check
from liftloop.schemas.config import Config, sources
from liftloop.schemas.manifest import Manifest, StageRecord
from liftloop.tasks.engine.fanout import Mapper
from liftloop.tasks.engine.stage import StageContext
from liftloop.tasks.engine.state import RoundState
from liftloop.tasks.ingest.arrival import Arrival
from liftloop.tasks.ingest.reading import ingest
from liftloop.warehouse.store import Store


def read_sources(
    config: Config,
    round_id: str,
    store: Store,
    earlier: Sequence[Manifest],
    *,
    with_audience: bool = False,
    mapper: Mapper = map,
) -> dict[str, Arrival]:
    """Ingests a round's rows of every source.

    Args:
        config: The project's settings.
        round_id: The round.
        store: Where the rows are copied to.
        earlier: The runs that the round builds on, oldest first.
        with_audience: Whether to read the audience too. Only a round that is issued needs it.
        mapper: Shares out the parsing of new files.

    Returns:
        What was found, by source.
    """
    names = [name for name in sources(config) if with_audience or name != "audience"]
    return {name: ingest(name, config, round_id, store, earlier, mapper) for name in names}


def ingest_record(
    state: RoundState, empty_sources: Sequence[str] = (), seconds: float = 0.0
) -> StageRecord:
    """The first record of a run, whose output `raw_<source>` holds each source's rows.

    Args:
        state: The round, with its sources chosen.
        empty_sources: The sources that were expected to have rows and have none.
        seconds: How long reading took.
    """
    context = StageContext(state, "ingest")
    for name, rows in state.sources.items():
        if rows.parts:
            context.write_parts(f"raw_{name}", rows.parts)
    context.write_checks(
        Check(
            None, "data_arrived", passed=False, detail=f"[{name}] has no rows for {state.round_id}"
        )
        for name in empty_sources
    )
    context.write_checks(
        Check(
            None,
            "units_forgotten",
            passed=True,
            detail=f"{rows.forgotten:,} rows of [{name}] are of forgotten units, and were left out",
        )
        for name, rows in state.sources.items()
        if rows.forgotten
    )
    return StageRecord(
        name="ingest", version=1, computed_in=state.run_id, outputs=context.outputs, seconds=seconds
    )
