"""The chain of manifests. Writing one is a run's only commit point."""

import hashlib
import json
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

from liftloop.errors import AuditError, ConfigError, did_you_mean
from liftloop.schemas.manifest import FIRST_FORMAT, FORMAT_VERSION, Manifest
from liftloop.schemas.removals import Removal, Removals
from liftloop.warehouse.files import locked
from liftloop.warehouse.store import Store

HEAD_NAME = "head.json"
_MANIFEST_NAME = re.compile(
    r"(?P<position>\d+)_(?P<run_id>(?P<round_id>\d{4}-W\d{2})\.\d+|erasure|expiry)"
    r"_(?P<sha256>[0-9a-f]{64})\.json"
)


@dataclass(frozen=True)
class Entry:
    """What a manifest's file name says of it. `position` is its place in the chain, from 1.

    The entry of a removal has no `round_id`, and its kind in place of a `run_id`.
    """

    position: int
    run_id: str
    round_id: str
    sha256: str
    path: Path


class _Head(NamedTuple):
    """What `head.json` records: how many entries there are, and the hash of the last."""

    runs: int
    last_manifest: str | None
    format: int = FIRST_FORMAT


class Ledger:
    """The runs of a project as they stood when it was opened, oldest first.

    Each manifest holds the hash of the one before, and `head.json` that of the last, so that an
    edit or a removal shows. The head is written after its manifest: a crash can leave it one
    behind, never ahead.

    Attributes:
        store: The project's store.
        folder: Where the manifests lie.
        head_path: Where `head.json` lies.
        chain: Every run, erasure and expiry, in the order in which they were committed.
        entries: The runs among those.
    """

    def __init__(self, store: Store) -> None:
        self.store = store
        self.folder = store.root / "manifests"
        self.head_path = store.root / HEAD_NAME
        # The head is read before the listing, which a running round may extend meanwhile.
        self._head = self._read_head()
        self.chain = _list_entries(self.folder)
        self.entries = [entry for entry in self.chain if entry.round_id]
        self._loaded: dict[Path, Manifest] = {}

    @classmethod
    @contextmanager
    def writing(cls, store: Store) -> Iterator["Ledger"]:
        """Opens the ledger for one writer at a time, waiting for any other to finish."""
        waiting = "Waiting for another liftloop run in this project to finish."
        store.create()
        with locked(store.root / "lock", waiting):
            ledger = cls(store)
            ledger.require_intact()
            ledger._write_head()  # catches up, if a crash left it behind
            yield ledger

    @property
    def last_hash(self) -> str | None:
        """The hash of the chain's last entry."""
        return self.chain[-1].sha256 if self.chain else None

    @property
    def format(self) -> int:
        """The store's format: the first, until something is taken out of it."""
        if len(self.entries) < len(self.chain):
            return FORMAT_VERSION
        return self._head.format if self._head else FIRST_FORMAT

    @cached_property
    def removals(self) -> Removals:
        """The erasures and expiries."""
        entries = [entry for entry in self.chain if not entry.round_id]
        return Removals([(entry.position, Removal(**self.read(entry))) for entry in entries])

    def position_of(self, run_id: str) -> int:
        """A run's place in the chain."""
        return self._by_run_id()[run_id].position

    def current(self) -> dict[str, Entry]:
        """The latest version of each round, in the order of the rounds."""
        latest_by_round = {entry.round_id: entry for entry in self.entries}
        return dict(sorted(latest_by_round.items()))

    def latest(self, round_id: str) -> Manifest | None:
        """The current version of a round, if it has been run."""
        entry = self.current().get(round_id)
        return self.load(entry) if entry else None

    def find(self, name: str | None = None) -> Manifest:
        """Loads the run that a user names, or says which there are.

        Args:
            name: The id of a run, or a round for its current version. Default: the last round.
        """
        current = self.current()
        if not current:
            raise ConfigError(
                f"No round has been run in {self.store.project}. Run `liftloop run` first."
            )
        known = current | self._by_run_id()
        name = name or max(current)
        if name not in known:
            hint = did_you_mean(name, known)
            raise ConfigError(
                f"There is no run {name!r}: rounds go from {min(current)} to {max(current)}.{hint}"
            )
        return self.load(known[name])

    def lineage(self, run_id: str | None) -> list[Manifest]:
        """A run and the runs of earlier rounds that it builds on, oldest first."""
        entries = self._by_run_id()
        chain = []
        while run_id:
            run = self.load(entries[run_id])
            chain.append(run)
            run_id = run.previous_run
        chain.reverse()
        return chain

    def load(self, entry: Entry) -> Manifest:
        """Reads a run's manifest, as any later erasures and expiries have left its artifacts."""
        if entry.path not in self._loaded:
            written = Manifest.model_validate(self.read(entry))
            self._loaded[entry.path] = self.removals.apply(written, entry.position)
        return self._loaded[entry.path]

    def read(self, entry: Entry) -> dict[str, Any]:
        """An entry as it was written, after checking its hash and its place in the chain."""
        content = entry.path.read_bytes()
        if hashlib.sha256(content).hexdigest() != entry.sha256:
            raise AuditError(
                f"{entry.path} was changed after it was written. Restore it from a backup."
            )
        values: dict[str, Any] = json.loads(content)
        self._require_readable(values["format"])
        index = self.chain.index(entry)
        parent = self.chain[index - 1].sha256 if index > 0 else None
        if values["parent"] != parent:
            raise AuditError(
                f"The manifest written before {entry.path} was removed or replaced. "
                "Restore it from a backup."
            )
        name = values.get("run_id") or values["kind"]
        if name != entry.run_id:
            raise AuditError(f"{entry.path} holds run {name}. Give it back its name.")
        return values

    def next_run_id(self, round_id: str) -> str:
        """The id that the next version of a round will have."""
        versions = [entry for entry in self.entries if entry.round_id == round_id]
        return f"{round_id}.{len(versions) + 1}"

    def commit(self, manifest: Manifest) -> None:
        """Publishes a run. Only the holder of `writing` may."""
        entry = self._append(manifest.run_id, manifest.round_id, manifest.model_dump_json(indent=1))
        self.entries.append(entry)
        self._loaded[entry.path] = manifest
        self._write_head()

    def commit_removal(self, removal: Removal) -> None:
        """Records an erasure or an expiry. Only the holder of `writing` may."""
        # Older releases would overlook the entry, so the head turns them away before it exists.
        self._write_head(FORMAT_VERSION)
        placed = list(self.removals.by_position.items())
        entry = self._append(removal.kind, "", removal.model_dump_json(indent=1))
        self.removals = Removals([*placed, (entry.position, removal)])
        self._loaded.clear()
        self._write_head()

    def gaps(self) -> list[str]:
        """Signs, from file names and the head alone, that manifests were removed or replaced."""
        head = self._head or _Head(runs=0, last_manifest=None)
        positions = {entry.position for entry in self.chain}
        last_position = max([head.runs, *positions])
        problems = [
            f"manifest number {position} is missing from {self.folder}"
            for position in range(1, last_position + 1)
            if position not in positions
        ]
        if len(positions) < len(self.chain):
            problems.append(f"two manifests in {self.folder} have the same number")
        if self._head is None and self.chain:
            problems.append(f"{self.head_path} is missing or unreadable")
        for entry in self.chain:
            if entry.position == head.runs and entry.sha256 != head.last_manifest:
                problems.append(
                    f"{entry.path} is not the manifest that {self.head_path.name} records"
                )
        return problems

    def require_intact(self) -> None:
        """Refuses to go on from a chain with a piece missing, as that would hide the loss."""
        problems = self.gaps()
        if problems:
            raise AuditError(
                f"The project's history is not whole: {'; '.join(problems)}. "
                "Restore it from a backup."
            )

    def _by_run_id(self) -> dict[str, Entry]:
        return {entry.run_id: entry for entry in self.entries}

    def _append(self, run_id: str, round_id: str, text: str) -> Entry:
        sha256 = hashlib.sha256(text.encode()).hexdigest()
        position = len(self.chain) + 1
        path = self.folder / f"{position:06d}_{run_id}_{sha256}.json"
        self.store.write_text(path, text)
        self.chain.append(Entry(position, run_id, round_id, sha256, path))
        return self.chain[-1]

    def _read_head(self) -> _Head | None:
        """Reads `head.json`, or gives None if it is missing or unreadable."""
        try:
            values = json.loads(self.head_path.read_bytes())
            self._require_readable(values["format"])
            return _Head(
                runs=int(values["runs"]), last_manifest=values["manifest"], format=values["format"]
            )
        except (FileNotFoundError, ValueError, KeyError, TypeError):
            return None

    def _write_head(self, least_format: int = FIRST_FORMAT) -> None:
        head = _Head(len(self.chain), self.last_hash, max(self.format, least_format))
        if head != self._head:
            values = {"format": head.format, "runs": head.runs, "manifest": head.last_manifest}
            self.store.write_text(self.head_path, json.dumps(values))
            self._head = head

    def _require_readable(self, version: int) -> None:
        if version > FORMAT_VERSION:
            raise ConfigError(
                f"{self.store.root} was written in format {version} by a newer liftloop; this one "
                f"reads up to format {FORMAT_VERSION}. Upgrade liftloop. Nothing was changed."
            )


def _list_entries(folder: Path) -> list[Entry]:
    """The manifests in a folder, oldest first. Files with other names are ignored."""
    entries = []
    for path in folder.glob("*.json"):
        name = _MANIFEST_NAME.fullmatch(path.name)
        if name:
            entries.append(
                Entry(
                    position=int(name["position"]),
                    run_id=name["run_id"],
                    round_id=name["round_id"] or "",
                    sha256=name["sha256"],
                    path=path,
                )
            )
    return sorted(entries, key=lambda entry: entry.position)
