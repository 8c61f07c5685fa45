"""Keeps what a database or a bucket has answered, so that one command asks nothing twice.

Outside `fetching_once`, nothing is kept.
"""

import shutil
from collections import Counter
from collections.abc import Callable, Hashable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from liftloop.errors import LiftloopError
from liftloop.readers.limits import MEGABYTE

Answer = TypeVar("Answer")

# Of each origin, the latest copy is kept, and those before it up to this size in all.
_MOST_BYTES_KEPT = 1024 * MEGABYTE


class _Copy(NamedTuple):
    path: Path
    sha256: str
    size: int


@dataclass
class _Memory:
    """What has been fetched so far.

    Attributes:
        new_path: Gives an unused path, whose file is removed when the command ends.
        answers: By question.
        copies: By origin and question, the least recently used first.
        bytes_kept: The size of those copies, by origin.
        refusals: The errors with which copying ended, by origin and question.
    """

    new_path: Callable[[], Path]
    answers: dict[Hashable, Any] = field(default_factory=dict)
    copies: dict[str, dict[Hashable, _Copy]] = field(default_factory=dict)
    bytes_kept: Counter[str] = field(default_factory=Counter)
    refusals: dict[tuple[str, Hashable], LiftloopError] = field(default_factory=dict)


_memory: ContextVar[_Memory | None] = ContextVar("fetched", default=None)


@contextmanager
def fetching_once(temporary: Callable[[], AbstractContextManager[Path]]) -> Iterator[None]:
    """Keeps answers until the block ends, the large ones in files that `temporary` provides."""
    with ExitStack() as files:
        token = _memory.set(_Memory(new_path=lambda: files.enter_context(temporary())))
        try:
            yield
        finally:
            _memory.reset(token)


def once(question: Hashable, ask: Callable[[], Answer]) -> Answer:
    """What `ask` gives, or what it gave when this question was first put."""
    memory = _memory.get()
    if memory is None:
        return ask()
    if question not in memory.answers:
        memory.answers[question] = ask()
    return memory.answers[question]


def copy_once(origin: str, question: Hashable, target: Path, fetch: Callable[[Path], str]) -> str:
    """Writes some content to `target`, fetching it only the first time, and returns its SHA-256.

    Args:
        origin: The query or bucket that it comes from.
        question: What tells it from the origin's other contents.
        target: The file to write.
        fetch: Writes the content to a path, and returns its SHA-256.
    """
    memory = _memory.get()
    if memory is None:
        return fetch(target)
    if refusal := memory.refusals.get((origin, question)):
        raise refusal
    copies = memory.copies.setdefault(origin, {})
    copy = copies.pop(question, None)
    if copy is None:
        path = memory.new_path()
        try:
            sha256 = fetch(path)
        except LiftloopError as error:
            memory.refusals[origin, question] = error
            raise
        copy = _Copy(path, sha256, path.stat().st_size)
        while memory.bytes_kept[origin] > _MOST_BYTES_KEPT:
            oldest = copies.pop(next(iter(copies)))
            oldest.path.unlink()
            memory.bytes_kept[origin] -= oldest.size
        memory.bytes_kept[origin] += copy.size
    copies[question] = copy
    try:
        target.hardlink_to(copy.path)
    except OSError:  # not every file system has links
        shutil.copyfile(copy.path, target)
    return copy.sha256
