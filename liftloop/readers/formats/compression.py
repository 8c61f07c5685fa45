"""Unpacks a file if it is compressed, telling the method from its first bytes."""

import bz2
import gzip
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import IO, Any

import pyarrow as pa

from liftloop.errors import DataError
from liftloop.readers import limits

ZIP_MAGIC = b"PK\x03\x04"
_GZIP_MAGIC = b"\x1f\x8b"
_BZIP2_MAGIC = re.compile(rb"BZh\d1AY&SY")
_XZ_MAGIC = b"\xfd7zXZ"
_ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"
_LONGEST_MAGIC_BYTES = 10
_UNPACKING_ERRORS = (
    OSError,
    EOFError,
    RuntimeError,
    zlib.error,
    lzma.LZMAError,
    zipfile.BadZipFile,
)


def unpacked_chunks(
    path: Path, name: str, first_chunk_bytes: int, chunk_bytes: int
) -> Iterator[bytes]:
    """Streams the content of the file at `path`, which messages call `name`.

    Raises:
        DataError: It is damaged, is an archive of several files, or unpacks beyond the limit.
    """
    allowed_bytes = max(limits.UNPACKED_BYTES, limits.EXPANSION * path.stat().st_size)
    total_bytes = 0
    try:
        with closing(_open_stream(path, name)) as stream:
            while chunk := stream.read(chunk_bytes if total_bytes else first_chunk_bytes):
                total_bytes += len(chunk)
                if total_bytes > allowed_bytes:
                    raise DataError(
                        f"{name} unpacks to over {limits.EXPANSION} times its size, the limit. "
                        "If that is expected, unpack it first."
                    )
                yield chunk
    except _UNPACKING_ERRORS as error:
        raise DataError(
            f"{name} cannot be unpacked ({error}). Is it damaged, or still being written?"
        ) from None


def _open_stream(path: Path, name: str) -> Any:
    with path.open("rb") as file:
        magic = file.read(_LONGEST_MAGIC_BYTES)
    if magic.startswith(_GZIP_MAGIC):
        return gzip.open(path)
    if _BZIP2_MAGIC.match(magic):
        return bz2.open(path)
    if magic.startswith(_XZ_MAGIC):
        return lzma.open(path)
    if magic.startswith(_ZSTD_MAGIC):
        return pa.input_stream(str(path), compression="zstd")
    if magic.startswith(ZIP_MAGIC):
        return _open_only_member(path, name)
    return path.open("rb")


def _open_only_member(path: Path, name: str) -> IO[bytes]:
    """Opens the one file in a zip archive. Folders and macOS's metadata do not count."""
    with zipfile.ZipFile(path) as archive:
        members = [
            member
            for member in archive.namelist()
            if not member.endswith("/") and "__MACOSX" not in member
        ]
        if len(members) != 1:
            raise DataError(
                f"{name} holds {len(members)} files. Unpack it and give the path of those to read."
            )
        return archive.open(members[0])
