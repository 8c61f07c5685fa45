"""What ingest needs of any kind of input, and the simplest kind: a local file.

The other kinds are `s3.S3Object` and `sql.Query`. An input is copied before it is parsed, so that
the bytes hashed are the bytes parsed.
"""

import hashlib
import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO, Protocol

from liftloop.errors import DataError, WaitingError
from liftloop.readers.limits import MEGABYTE
from liftloop.stamps import settled_stamp, stamp_of

CHUNK_BYTES = 4 * MEGABYTE
_COPY_ATTEMPTS = 3


class Input(Protocol):
    """A local file, an object in S3 or the result of a query."""

    @property
    def name(self) -> str:
        """What manifests and messages call it. It holds no secret."""

    def stamp(self) -> str | None:
        """A cheap text that changes whenever the content does, or None if none can be trusted."""

    def copy_to(self, target: Path) -> str:
        """Writes the content to `target`, and returns the SHA-256 of what was written."""


@dataclass(frozen=True)
class LocalFile:
    """A file on this machine.

    Attributes:
        name: Its path as text, relative to the project if it is inside it.
        path: Where to open it.
    """

    name: str
    path: Path

    def size(self) -> int:
        """Its size in bytes, or 0 if that cannot be had."""
        try:
            return self.path.stat().st_size
        except OSError:
            return 0

    def stamp(self) -> str | None:
        """Its size, times and inode, or None if it is gone or has only just changed."""
        try:
            return settled_stamp(self.path.stat())
        except OSError:
            return None

    def copy_to(self, target: Path) -> str:
        """Copies the file, again if it changed meanwhile, and returns the copy's SHA-256.

        Raises:
            WaitingError: It keeps changing, or is gone.
            DataError: It cannot be opened.
        """
        for _ in range(_COPY_ATTEMPTS):
            with self._open() as file:
                stamp_before = stamp_of(os.fstat(file.fileno()))
                sha256 = write_hashed(_chunks(file), target)
                if stamp_of(os.fstat(file.fileno())) == stamp_before:
                    return sha256
        raise WaitingError(f"{self.name} is still being written. Run again when it is complete.")

    def _open(self) -> BinaryIO:
        try:
            return self.path.open("rb")
        except FileNotFoundError:
            raise WaitingError(
                f"{self.name} was removed while it was being read. Run again."
            ) from None
        except OSError as error:
            raise DataError(f"{self.name} cannot be opened: {error.strerror}.") from None


def write_hashed(chunks: Iterable[bytes], target: Path) -> str:
    """Writes `chunks` to the file `target`, and returns their SHA-256."""
    sha256 = hashlib.sha256()
    with target.open("wb") as file:
        for chunk in chunks:
            sha256.update(chunk)
            file.write(chunk)
    return sha256.hexdigest()


def _chunks(file: BinaryIO) -> Iterator[bytes]:
    while chunk := file.read(CHUNK_BYTES):
        yield chunk
