"""A round while it is being worked out: what a stage can read, and the hash of each such thing.

A thing is named by a key of the form `scope:name`:

    config:<section>    a section of the config
    source:<name>       the files and row counts of a source
    round:<output>      an output of an earlier stage of this round
    previous:<output>   an output of the round before
    history:<output>    an output of every earlier round
    issuing             whether the round is issued
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from liftloop.schemas import catalog
from liftloop.schemas.config import Config
from liftloop.schemas.config.root import with_built_rows
from liftloop.schemas.config.section import Section
from liftloop.schemas.config.source import Source
from liftloop.schemas.manifest import Artifact, Manifest, SourceSlice, StageRecord, digest
from liftloop.warehouse.store import Store

_OUTPUT_SCOPES = ("round", "previous", "history")


def split_key(key: str) -> tuple[str, str]:
    """The scope and the name of something that a stage read."""
    scope, _, name = key.partition(":")
    return scope, name


def find_output(stages: Sequence[StageRecord], name: str) -> list[Artifact]:
    """The parts of an output.

    A published table gathers the rows of every stage. Of any other output, the last writer wins.
    """
    written = [record.outputs[name] for record in stages if name in record.outputs]
    if name in catalog.tables():
        return [part for parts in written for part in parts]
    return list(written[-1]) if written else []


def section_digest(config: Config, name: str) -> str:
    """A hash of a config section.

    Where a source lies and how it is read are left out, as its rows have a hash of their own.
    """
    section = getattr(config, name)
    if section is None:
        return digest(None)
    if isinstance(section, dict):
        return digest({key: _settings_of(named) for key, named in section.items()})
    return digest(_settings_of(section))


def _settings_of(section: Section) -> dict[str, Any]:
    return section.model_dump(mode="json", exclude_defaults=True, exclude=_reading_keys(section))


def _reading_keys(section: Section) -> dict[str, Any]:
    """The keys that say where a source lies and how it is read, as pydantic's `exclude`."""
    if not isinstance(section, Source):
        return {}
    nested = {key: _reading_keys(value) for key, value in section if isinstance(value, Source)}
    return dict.fromkeys(Source.model_fields, True) | nested


@dataclass(eq=False)
class RoundState:
    """One round's inputs, and the stages done so far.

    Attributes:
        store: Holds the inputs, and takes the outputs.
        config: The project's settings, as they are written.
        round_id: The round.
        run_id: The version of the round that is being worked out.
        earlier: The runs that it builds on, one per earlier round, oldest first.
        sources: The round's rows, by source.
        issued: Whether the round is being, or has been, issued.
        stages: The records of the stages done so far.
    """

    store: Store
    config: Config
    round_id: str
    run_id: str
    earlier: list[Manifest]
    sources: dict[str, SourceSlice] = field(default_factory=dict)
    issued: bool = False
    stages: list[StageRecord] = field(default_factory=list)

    @cached_property
    def built_config(self) -> Config:
        """The settings with sections that describe any rows built from events."""
        return with_built_rows(self.config)

    def outputs(self, scope: str, name: str) -> list[tuple[str, Artifact]]:
        """The parts of an output, each with its round. `scope` is round, previous or history."""
        if scope == "round":
            return [(self.round_id, part) for part in find_output(self.stages, name)]
        runs = self.earlier[-1:] if scope == "previous" else self.earlier
        return [(run.round_id, part) for run in runs for part in find_output(run.stages, name)]

    def reads_are_unchanged(self, record: StageRecord) -> bool:
        """Whether all that a stage read is still the same."""
        return all(self.digest(key) == stored for key, stored in record.reads.items())

    def met_erased_units(self, record: StageRecord) -> bool:
        """Whether units were erased from anything that a stage read or wrote."""
        keys = [key for key in map(split_key, record.reads) if key[0] in _OUTPUT_SCOPES]
        read = [part for key in keys for _, part in self.outputs(*key)]
        written = [part for parts in record.outputs.values() for part in parts]
        return any(part.origin for part in read) or any(part.changed_at for part in written)

    def digest(self, key: str) -> str:
        """The hash of something that a stage can read."""
        scope, name = split_key(key)
        match scope:
            case "config":
                written = section_digest(self.config, name)
                if getattr(self.built_config, name) is getattr(self.config, name):
                    return written
                return digest([written, section_digest(self.built_config, name)])
            case "source":
                return self.sources[name].identity if name in self.sources else digest(None)
            case "issuing":
                return digest(self.issued)
            case _:
                parts = self.outputs(scope, name)
                return digest([(round_id, part.identity) for round_id, part in parts])
