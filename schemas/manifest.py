"""A run's manifest: the record of everything that it read and wrote."""

import hashlib
import json
from typing import Any, ClassVar, NamedTuple, Self

from pydantic import BaseModel, ConfigDict, SerializerFunctionWrapHandler, model_serializer

# A store has the first format until rows are first taken out of it.
FIRST_FORMAT = 1
FORMAT_VERSION = 2


def digest(value: Any) -> str:
    """A hash of any JSON value."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()


class Record(BaseModel):
    """A frozen part of a manifest."""

    model_config = ConfigDict(frozen=True)


class _ExtendedRecord(Record):
    """A record with fields that the first format lacks. They are written only when they are set."""

    _ADDED: ClassVar[tuple[str, ...]] = ()

    @model_serializer(mode="wrap")
    def _without_unset_additions(self, serialize: SerializerFunctionWrapHandler) -> dict[str, Any]:
        values: dict[str, Any] = serialize(self)
        return {name: value for name, value in values.items() if value or name not in self._ADDED}


class Artifact(_ExtendedRecord):
    """An immutable file in the store, named by its content.

    Attributes:
        sha256: The hash of its content.
        bytes: Its size.
        rows: How many rows it has, if it is a table.
        suffix: Its file type.
        origin: If an erasure rewrote it, the hash that it had before any did.
        is_gone: Whether an erasure or an expiry deleted it.
        changed_at: The position in the chain of the last entry that did either, or 0.
    """

    _ADDED = ("origin", "is_gone", "changed_at")

    sha256: str
    bytes: int
    rows: int
    suffix: str = "parquet"
    origin: str = ""
    is_gone: bool = False
    changed_at: int = 0

    @property
    def identity(self) -> str:
        """The hash by which its readers know it. An erasure keeps it, and so restates nothing."""
        return self.origin or self.sha256


class OutputPart(NamedTuple):
    """An artifact, with the names of the stage and the output that it belongs to."""

    stage: str
    output: str
    artifact: Artifact


class InputFile(Record):
    """A source file as it was when read.

    Attributes:
        path: Where it was, relative to the project. It holds no secret.
        sha256: The hash of its content.
        bytes: Its size.
        rows: All its rows, whatever their round.
        rows_in_round: Those that belong to the manifest's round.
    """

    path: str
    sha256: str
    bytes: int
    rows: int
    rows_in_round: int


class SourceSlice(_ExtendedRecord):
    """One round's rows of one source.

    Attributes:
        files: The files that hold rows of the round.
        parts: The ingested copy of those rows.
        digest: A hash of their data alone. Equal digests mean that the round need not be
            restated.
        columns: A hash of the config that chose the columns. The runner fills it in.
        forgotten: How many of the rows were left out on reading, as those of forgotten units.
        origin: If parts have since been rewritten or deleted, the `identity` that it had before.
    """

    _ADDED = ("forgotten", "origin")

    files: list[InputFile] = []
    parts: list[Artifact] = []
    digest: str = ""
    columns: str = ""
    forgotten: int = 0
    origin: str = ""

    @property
    def identity(self) -> str:
        """The hash by which its readers know it. An erasure keeps it."""
        return self.origin or digest(self.model_dump())

    @property
    def rows_stored(self) -> int:
        """How many of the round's rows are not of forgotten units."""
        return sum(part.rows for part in self.parts)

    def as_if_read_now(self) -> Self:
        """The rows that erasures have left, as ingest would give them today."""
        if not self.origin:
            return self
        parts = [
            part.model_copy(update={"origin": "", "changed_at": 0})
            for part in self.parts
            if part.rows
        ]
        forgotten = self.rows - self.rows_stored
        return self.model_copy(update={"parts": parts, "forgotten": forgotten, "origin": ""})

    @property
    def rows(self) -> int:
        """How many rows belong to this round."""
        return sum(file.rows_in_round for file in self.files)

    @property
    def rows_in(self) -> int:
        """How many rows the files have, whatever their round."""
        return sum(file.rows for file in self.files)


class StageRecord(Record):
    """What one stage read and wrote.

    Attributes:
        name: The stage.
        version: The version of the stage's method.
        computed_in: The run that did the work: an earlier one if it was reused.
        reads: A hash of each thing that it read, keyed like `config:plan` or
            `previous:experiment_sums`.
        outputs: The parts of each output that it wrote, by name.
        skipped: Why it did not run, if it did not.
        issued: Whether people were given its output to act on.
        seconds: How long it took.
    """

    name: str
    version: int
    computed_in: str
    reads: dict[str, str] = {}
    outputs: dict[str, list[Artifact]] = {}
    skipped: str | None = None
    issued: bool = False
    seconds: float = 0.0


class Manifest(Record):
    """One version of one round.

    Attributes:
        format: The version of the storage format.
        run_id: The round and its version, such as `2026-W07.2`.
        round_id: The round.
        parent: The hash of the entry before this one in the chain, whatever its round.
        previous_run: The version of the round before that this one builds on.
        started_at: When the run started.
        seconds: How long it took.
        issued: Whether the round's plan was given out, as against recorded by a backfill.
        reasons: Why it was computed.
        seed: The project's seed.
        config: The settings that it ran with.
        versions: Of liftloop, its source code, Python and the libraries.
        sources: The rows that it read, by source.
        stages: What each stage read and wrote, in the order in which they ran.
    """

    format: int = FIRST_FORMAT
    run_id: str
    round_id: str
    parent: str | None
    previous_run: str | None
    started_at: str
    seconds: float
    issued: bool
    reasons: list[str]
    seed: int
    config: dict[str, Any]
    versions: dict[str, str]
    sources: dict[str, SourceSlice]
    stages: list[StageRecord]

    @property
    def effects_in_percent(self) -> bool:
        """Whether the run published its effects as relative lifts in percent."""
        estimates = self.config.get("estimates") or {}
        return estimates.get("scale") == "lift_percent"

    def stage(self, name: str) -> StageRecord | None:
        """The record of a stage, if this run has one."""
        return next((record for record in self.stages if record.name == name), None)

    def artifacts(self) -> list[OutputPart]:
        """Every artifact, with the stage and the output that it belongs to."""
        return [
            OutputPart(stage=record.name, output=name, artifact=artifact)
            for record in self.stages
            for name, parts in record.outputs.items()
            for artifact in parts
        ]
