"""A round while it is being worked out: what a stage can read, and the hash of each such thing."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from liftloop.schemas import catalog
from liftloop.schemas.config import Config
from liftloop.schemas.config.section import Section
from liftloop.schemas.config.source import Source
from liftloop.schemas.manifest import Artifact, Manifest, SourceSlice, StageRecord, digest
from liftloop.warehouse.store import Store


def find_output(stages: Sequence[StageRecord], name: str) -> list[Artifact]:
    """The parts of an output. A published table gathers every stage's rows; otherwise the last writer wins."""
    written = [record.outputs[name] for record in stages if name in record.outputs]
    return [
        part for parts in (written if name in catalog.tables() else written[-1:]) for part in parts
    ]


def section_digest(config: Config, name: str) -> str:
    """A hash of a config section. Where a source lies and how it is read are left out: its rows have their own hash."""
    section = getattr(config, name)
    return digest(
        section
        and section.model_dump(mode="json", exclude_defaults=True, exclude=_reading_keys(section))
    )


def _reading_keys(section: Section) -> dict[str, Any]:
    if not isinstance(section, Source):
        return {}
    nested = {key: _reading_keys(value) for key, value in section if isinstance(value, Source)}
    return dict.fromkeys(Source.model_fields, True) | nested


@dataclass(eq=False)
class RoundState:
    """One round's inputs, and the stages done so far.

    Attributes:
        earlier: The runs that it builds on, one per earlier round, oldest first.
        issued: Whether the round is being, or has been, issued.
    """

    store: Store
    config: Config
    round_id: str
    run_id: str
    earlier: list[Manifest]
    sources: dict[str, SourceSlice]
    issued: bool
    stages: list[StageRecord] = field(default_factory=list)

    def outputs(self, scope: str, name: str) -> list[tuple[str, Artifact]]:
        """The parts of an output with their rounds: in this `round`, the `previous` one, or all `history`."""
        if scope == "round":
            return [(self.round_id, part) for part in find_output(self.stages, name)]
        runs = self.earlier[-1:] if scope == "previous" else self.earlier
        return [(run.round_id, part) for run in runs for part in find_output(run.stages, name)]

    def holds(self, record: StageRecord) -> bool:
        """Whether all that a stage read is still the same."""
        return all(self.digest(key) == value for key, value in record.reads.items())

    def digest(self, key: str) -> str:
        """The hash of something a stage can read. A stage is reused while those that it did read stay the same."""
        scope, _, name = key.partition(":")
        match scope:
            case "config":
                return section_digest(self.config, name)
            case "source":
                return digest(self.sources[name].model_dump() if name in self.sources else None)
            case "issuing":
                return digest(self.issued)
            case "stages":
                return digest([(done.name, done.version, done.skipped) for done in self.stages])
            case _:
                return digest(
                    [(round_id, part.sha256) for round_id, part in self.outputs(scope, name)]
                )
