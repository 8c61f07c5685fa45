"""How a stage is declared, and all that it may touch.

A stage is a function of a `StageContext` alone. The context notes what the stage reads, so the
runner can reuse its outputs until one of those things, or the stage's version, changes.
"""

import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd
import pyarrow as pa

from liftloop.methods.recency import Recency
from liftloop.methods.seeds import derive_rng, derive_seed
from liftloop.schemas import catalog
from liftloop.schemas.checks import Check
from liftloop.schemas.config import Config
from liftloop.schemas.manifest import Artifact, SourceSlice
from liftloop.tasks.engine.fanout import Mapper
from liftloop.tasks.engine.state import RoundState
from liftloop.warehouse.contracts import conform
from liftloop.warehouse.store import Store

Item = TypeVar("Item")
Output = TypeVar("Output")

log = logging.getLogger("liftloop")


class StageContext:
    """A stage's view of its round.

    Attributes:
        round_id: The round.
        store: For loading the artifacts that `parts` and its like name, and for storing those that
            go to `write_parts`.
        reads: A hash of each thing that the stage has read.
        outputs: The parts of each output that it has written.
    """

    def __init__(self, state: RoundState, stage_name: str, mapper: Mapper = map) -> None:
        self.round_id = state.round_id
        self.store: Store = state.store
        self.reads: dict[str, str] = {}
        self.outputs: dict[str, list[Artifact]] = {}
        self._state = state
        self._stage_name = stage_name
        self._mapper = mapper

    @property
    def config(self) -> Config:
        """The config, in which rows built from events are described as if they had been read.

        The sections that are looked at count as read.
        """
        return cast(Config, _WatchedConfig(self._state.built_config, self._note))

    @property
    def written_config(self) -> Config:
        """The config as the user wrote it, for the stages that read its tables or build rows."""
        return cast(Config, _WatchedConfig(self._state.config, self._note))

    @property
    def issuing(self) -> bool:
        """Whether people act on this round's plan, as against one that is only backfilled."""
        self._note("issuing")
        return self._state.issued

    @property
    def recency(self) -> Recency:
        """How much older evidence counts, as `[evidence]` says."""
        settings = self.config.evidence
        return Recency(settings.window, settings.half_life)

    def source(self, name: str) -> SourceSlice | None:
        """The files and row counts behind `raw_<name>`, or None if the round does not read it."""
        self._note(f"source:{name}")
        return self._state.sources.get(name)

    def parts(self, name: str) -> list[Artifact]:
        """The parts of an earlier stage's output in this round; none if nobody wrote it."""
        return [part for _, part in self._outputs("round", name)]

    def previous_parts(self, name: str) -> list[Artifact]:
        """The parts of an output of the round before."""
        return [part for _, part in self._outputs("previous", name)]

    def history_parts(self, name: str) -> list[tuple[str, Artifact]]:
        """The parts of an output in every earlier round, oldest first, each with its round."""
        return self._outputs("history", name)

    def read(self, name: str, columns: Sequence[str] | None = None) -> pd.DataFrame | None:
        """An earlier stage's output in this round, whole, or None if nobody wrote it."""
        return _as_frame([self.store.get(part, columns) for part in self.parts(name)])

    def previous(self, name: str, columns: Sequence[str] | None = None) -> pd.DataFrame | None:
        """An output of the round before, whole, or None."""
        return _as_frame([self.store.get(part, columns) for part in self.previous_parts(name)])

    def write(self, name: str, data: pd.DataFrame | pa.Table) -> None:
        """Adds a part to an output.

        Rows of a published table must have exactly the catalog's columns, less `round_id`.
        """
        contract = catalog.tables().get(name)
        if contract:
            data = conform(data, contract, self.round_id)
        self.write_parts(name, [self.store.put(data)])

    def publish(self, table: str, rows: pd.DataFrame) -> None:
        """Writes those columns of `rows` that a published table has, unless there are no rows."""
        if len(rows):
            self.write(table, rows[list(catalog.tables()[table].columns)])

    def write_checks(self, checks: Iterable[Check]) -> None:
        """Adds rows to the table `checks`, unless there are none."""
        self.publish("checks", pd.DataFrame(map(vars, checks)))

    def write_parts(self, name: str, parts: Iterable[Artifact]) -> None:
        """Adds parts that are already stored, by workers or by the round before.

        Those of a published table must have been through `conform` for this round.
        """
        self.outputs.setdefault(name, []).extend(parts)

    def write_bytes(self, name: str, content: bytes, suffix: str) -> None:
        """Adds a part that is not a table, such as JSON or HTML."""
        self.write_parts(name, [self.store.put_bytes(content, suffix)])

    def seed(self, *labels: str | int) -> int:
        """A seed for this project, round, stage and `labels`, such as a campaign."""
        return derive_seed(self.config.project.seed, self.round_id, self._stage_name, *labels)

    def rng(self, *labels: str | int) -> np.random.Generator:
        """A generator for this project, round, stage and `labels`."""
        return derive_rng(self.seed(*labels))

    def map(self, function: Callable[[Item], Output], items: Iterable[Item]) -> Iterator[Output]:
        """Applies `function` to each item, here or on the Dask cluster, and yields in order.

        `function` may hold the store, but not the context.
        """
        return self._mapper(function, items)

    def progress(self, text: str) -> None:
        """Says how far long work has come."""
        log.debug("%s %s: %s", self.round_id, self._stage_name, text)

    def _outputs(self, scope: str, name: str) -> list[tuple[str, Artifact]]:
        self._note(f"{scope}:{name}")
        return self._state.outputs(scope, name)

    def _note(self, key: str) -> None:
        if key not in self.reads:
            self.reads[key] = self._state.digest(key)


class _WatchedConfig:
    """The config, noting each section that is looked at."""

    def __init__(self, config: Config, note: Callable[[str], None]) -> None:
        self._config = config
        self._note = note

    def __getattr__(self, name: str) -> Any:
        if name not in Config.model_fields:
            raise AttributeError(f"A stage reads the config by section, and {name!r} is not one.")
        self._note(f"config:{name}")
        return getattr(self._config, name)


def _as_frame(tables: list[pa.Table]) -> pd.DataFrame | None:
    return pa.concat_tables(tables, promote_options="permissive").to_pandas() if tables else None


@dataclass(frozen=True)
class Stage:
    """One step of the round. See `stage`."""

    name: str
    run: Callable[[StageContext], None]
    version: int
    skip: Callable[[Config], str | None]
    frozen: bool
    only_when_issuing: bool


def needs(*sections: str) -> Callable[[Config], str | None]:
    """A `skip` rule for a stage that needs all of these sections."""

    def missing_section(config: Config) -> str | None:
        missing = [name for name in sections if getattr(config, name) is None]
        return f"no [{missing[0]}]" if missing else None

    return missing_section


def stage(
    name: str,
    *,
    version: int,
    skip: Callable[[Config], str | None] | None = None,
    frozen: bool = False,
    only_when_issuing: bool = False,
) -> Callable[[Callable[[StageContext], None]], Stage]:
    """Declares a stage.

    Args:
        name: Manifests, seeds and issued outputs are keyed by it, so it can never change.
        version: Raise it whenever the same inputs would give other outputs: stored rounds are then
            restated.
        skip: Gives the reason why a config leaves the stage nothing to do, or None.
        frozen: Once issued, its outputs are facts, and every later version of the round carries
            them unchanged.
        only_when_issuing: It does not run in rounds that are only backfilled or caught up.
    """

    def declare(run: Callable[[StageContext], None]) -> Stage:
        return Stage(name, run, version, skip or _never_skip, frozen, only_when_issuing)

    return declare


def _never_skip(config: Config) -> None:
    return None
