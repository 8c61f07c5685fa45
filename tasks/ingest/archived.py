"""Carries a standing source's rows into a new round when its S3 objects have been archived."""

from collections.abc import Sequence
from dataclasses import replace

from liftloop.schemas.config import Config, sources
from liftloop.schemas.manifest import Manifest
from liftloop.tasks.ingest.arrival import Arrival, columns_digest, standing_sources
from liftloop.tasks.ingest.objects import last_note
from liftloop.tasks.ingest.search import RoundSearch
from liftloop.warehouse.store import Store


def with_carried_rows(
    name: str,
    config: Config,
    arrival: Arrival,
    search: RoundSearch,
    earlier: Sequence[Manifest],
    store: Store,
) -> Arrival:
    """The arrival with an earlier round's rows, if those are all the rows of the very same objects.

    Args:
        name: The source.
        config: The project's settings.
        arrival: What could be read.
        search: The search that found it.
        earlier: The runs that the round builds on, oldest first.
        store: The project's store.
    """
    if not search.archived or name not in standing_sources(config):
        return arrival
    hashes = {file.path: file.sha256 for file in arrival.slice.files}
    for source in search.archived:
        note = last_note(source, search.request, store)
        hashes[source.name] = note.sha256 if note else ""
    stored = next((run.sources[name] for run in reversed(earlier) if name in run.sources), None)
    if (
        stored
        and stored.rows == stored.rows_in
        and stored.columns == columns_digest(sources(config)[name])
        and hashes == {file.path: file.sha256 for file in stored.files}
    ):
        return replace(arrival, slice=stored, archived=())
    return arrival
