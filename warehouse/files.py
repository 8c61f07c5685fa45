"""File operations that a crash or a second process cannot leave half done."""

import fcntl
import hashlib
import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

log = logging.getLogger("liftloop")


def file_hash(path: Path) -> str:
    """The SHA-256 of a file."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def move_durably(finished: Path, target: Path) -> None:
    """Moves a finished file, so that after a power cut `target` holds all of it or none."""
    _sync(finished)
    target.parent.mkdir(parents=True, exist_ok=True)
    finished.replace(target)
    _sync(target.parent)


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


@contextmanager
def locked(path: Path, waiting: str | None = None) -> Iterator[None]:
    """Holds an exclusive lock, which the system drops when the process dies.

    Args:
        path: The lock's file. It is created if need be.
        waiting: A warning to log if another process holds the lock, before waiting for it.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("a") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            if waiting:
                log.warning(waiting)
            fcntl.flock(file, fcntl.LOCK_EX)
        yield
