"""The chain of manifests. Writing one is a run's only commit point."""

import hashlib
import json
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from liftloop.errors import AuditError, ConfigError, did_you_mean
from liftloop.schemas.manifest import FORMAT_VERSION, Manifest
from liftloop.warehouse.files import locked
from liftloop.warehouse.store import Store

_NAME = re.compile(r"(\d+)_((\d{4}-W\d{2})\.\d+)_([0-9a-f]{64})\.json")


@dataclass(frozen=True)
class Entry:
    """What a manifest's file name says of it."""

    position: int
    run_id: str
    round_id: str
    sha256: str
    path: Path


class Ledger:
    """The runs of a project as they stood when it was opened, oldest first.

    Each manifest holds the hash of the one before, and `head.json` that of the last, so that an edit or a removal
    shows. The head is written after its manifest: a crash can leave it one behind, never ahead.
    """

    def __init__(self, store: Store) -> None:
        self.store = store
        self.folder = store.root / "manifests"
        self.head_path = store.root / "head.json"
        self._head = (
            self._read_head()
        )  # before the listing, which a running round may extend meanwhile
        matches = ((_NAME.fullmatch(path.name), path) for path in self.folder.glob("*.json"))
        entries = (
            Entry(int(match[1]), match[2], match[3], match[4], path)
            for match, path in matches
            if match
        )
        self.entries = sorted(entries, key=lambda entry: entry.position)
        self._loaded: dict[Path, Manifest] = {}

    @classmethod
    @contextmanager
    def writing(cls, store: Store) -> Iterator["Ledger"]:
        """The ledger, for one writer at a time."""
        with locked(
            store.root / "lock", "Waiting for another liftloop run in this project to finish."
        ):
            ledger = cls(store)
            ledger.require_whole()
            ledger._write_head()
            yield ledger

    @property
    def tip(self) -> str | None:
        """The hash of the latest manifest."""
        return self.entries[-1].sha256 if self.entries else None

    def current(self) -> dict[str, Entry]:
        """The latest version of each round, in the order of the rounds."""
        return dict(sorted({entry.round_id: entry for entry in self.entries}.items()))

    def latest(self, round_id: str) -> Manifest | None:
        """The current version of a round, if it has been run."""
        entry = self.current().get(round_id)
        return self.load(entry) if entry else None

    def find(self, name: str | None = None) -> Manifest:
        """A run by its id, the current version of a round, or with no name that of the last round."""
        current = self.current()
        if not current:
            raise ConfigError(
                f"No round has been run in {self.store.project}. Run `liftloop run` first."
            )
        known = {**current, **{entry.run_id: entry for entry in self.entries}}
        name = name or max(current)
        if name not in known:
            hint = did_you_mean(name, known)
            raise ConfigError(
                f"There is no run {name!r}: rounds go from {min(current)} to {max(current)}.{hint}"
            )
        return self.load(known[name])

    def lineage(self, run_id: str | None) -> list[Manifest]:
        """A run and the runs of earlier rounds that it builds on, oldest first."""
        by_id = {entry.run_id: entry for entry in self.entries}
        chain = []
        while run_id:
            chain.append(self.load(by_id[run_id]))
            run_id = chain[-1].previous_run
        return chain[::-1]

    def load(self, entry: Entry) -> Manifest:
        """Reads a manifest, after checking its hash and its place in the chain."""
        if entry.path not in self._loaded:
            content = entry.path.read_bytes()
            if hashlib.sha256(content).hexdigest() != entry.sha256:
                raise AuditError(
                    f"{entry.path} was changed after it was written. Restore it from a backup."
                )
            values = json.loads(content)
            self._require_readable(values["format"])
            position = self.entries.index(entry)
            if values["parent"] != (self.entries[position - 1].sha256 if position else None):
                raise AuditError(
                    f"The manifest written before {entry.path} was removed or replaced. Restore it from a backup."
                )
            if values["run_id"] != entry.run_id:
                raise AuditError(
                    f"{entry.path} holds run {values['run_id']}. Give it back its name."
                )
            self._loaded[entry.path] = Manifest.model_validate(values)
        return self._loaded[entry.path]

    def next_run_id(self, round_id: str) -> str:
        """The id that the next version of a round will have."""
        return f"{round_id}.{1 + sum(entry.round_id == round_id for entry in self.entries)}"

    def commit(self, manifest: Manifest) -> None:
        """Publishes a run. Only the holder of `writing` may."""
        text = manifest.model_dump_json(indent=1)
        sha256, position = hashlib.sha256(text.encode()).hexdigest(), len(self.entries) + 1
        path = self.folder / f"{position:06d}_{manifest.run_id}_{sha256}.json"
        self.store.write_text(path, text)
        self.entries.append(Entry(position, manifest.run_id, manifest.round_id, sha256, path))
        self._loaded[path] = manifest
        self._write_head()

    def gaps(self) -> list[str]:
        """Signs, from file names and the head alone, that manifests were removed or replaced."""
        positions = [entry.position for entry in self.entries]
        runs, tip = self._head or (0, None)
        absent = sorted(set(range(1, max([runs, *positions]) + 1)) - set(positions))
        problems = [
            f"manifest number {position} is missing from {self.folder}" for position in absent
        ]
        if len(set(positions)) < len(positions):
            problems.append(f"two manifests in {self.folder} have the same number")
        if self._head is None and self.entries:
            problems.append(f"{self.head_path} is missing or unreadable")
        problems += [
            f"{entry.path} is not the manifest that {self.head_path.name} records"
            for entry in self.entries
            if entry.position == runs and entry.sha256 != tip
        ]
        return problems

    def require_whole(self) -> None:
        """Refuses to go on from a chain with a piece missing, as that would hide the loss."""
        if problems := self.gaps():
            raise AuditError(
                f"The project's history is not whole: {'; '.join(problems)}. Restore it from a backup."
            )

    def _read_head(self) -> tuple[int, str | None] | None:
        try:
            head = json.loads(self.head_path.read_bytes())
            self._require_readable(head["format"])
            return int(head["runs"]), head["manifest"]
        except (FileNotFoundError, ValueError, KeyError, TypeError):
            return None

    def _write_head(self) -> None:
        head = (len(self.entries), self.tip)
        if head != self._head:
            text = json.dumps({"format": FORMAT_VERSION, "runs": head[0], "manifest": head[1]})
            self.store.write_text(self.head_path, text)
            self._head = head

    def _require_readable(self, version: int) -> None:
        if version > FORMAT_VERSION:
            raise ConfigError(
                f"{self.store.root} was written in format {version} by a newer liftloop; this one reads up to "
                f"format {FORMAT_VERSION}. Upgrade liftloop. Nothing was changed."
            )
