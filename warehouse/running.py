"""Tells a run that is going on from one that was killed.

A run holds a lock on a note of its own, and removes the note when it ends. The system drops the
lock when the process dies, so a note that nobody holds is that of a killed run.
"""

import fcntl
import json
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, replace
from datetime import UTC, datetime
from pathlib import Path

from liftloop.warehouse.store import Store

_FOLDER_NAME = "running"


@dataclass(frozen=True)
class UnfinishedRun:
    """A run that has not come to its end.

    Attributes:
        round_id: The last round that it was asked for.
        started_at: When it started.
        state: `running`, `killed`, or `interrupted` if it was asked to stop.
        flow_run: The id of its scheduled flow run, if it has one.
    """

    round_id: str
    started_at: str
    state: str = "running"
    flow_run: str | None = None


@contextmanager
def noting_run(store: Store, round_id: str, flow_run: str | None = None) -> Iterator[None]:
    """Notes that a run is going on while the block lasts. Blocks may be nested."""
    run = UnfinishedRun(
        round_id, datetime.now(UTC).isoformat(timespec="seconds"), flow_run=flow_run
    )
    path = store.root / _FOLDER_NAME / f"{uuid.uuid4().hex}.json"
    with store.temporary():  # which creates the store, if it is new
        path.parent.mkdir(exist_ok=True)
    # The note is locked before it can be seen, and made outside `tmp`, which `clean` may empty.
    unseen = path.with_suffix(".new")
    with unseen.open("wb", buffering=0) as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX)
            file.write(json.dumps(asdict(run)).encode())
            unseen.replace(path)
            _drop_ended(store)
            yield
        except Exception:
            unseen.unlink(missing_ok=True)
            path.unlink(missing_ok=True)
            raise
        except BaseException:
            with suppress(OSError):
                store.write_text(path, json.dumps(asdict(replace(run, state="interrupted"))))
            raise
        path.unlink(missing_ok=True)
        _drop_ended(store)


def unfinished_runs(store: Store) -> list[UnfinishedRun]:
    """The runs that are going on, and those cut short since the last one began, oldest first."""
    return sorted(_notes(store).values(), key=lambda run: run.started_at)


def _drop_ended(store: Store) -> None:
    for path, run in _notes(store).items():
        if run.state != "running":
            path.unlink(missing_ok=True)


def _notes(store: Store) -> dict[Path, UnfinishedRun]:
    notes = {}
    for path in (store.root / _FOLDER_NAME).glob("*.json"):
        with suppress(OSError, ValueError, TypeError), path.open("rb") as file:
            run = UnfinishedRun(**json.load(file))
            try:
                fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
            except BlockingIOError:
                notes[path] = run
                continue
            if path.exists():  # or else it has ended just now
                notes[path] = replace(run, state="killed") if run.state == "running" else run
    return notes
