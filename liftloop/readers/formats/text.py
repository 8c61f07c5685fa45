"""Turns a possibly compressed text file in any encoding into blocks of whole UTF-8 lines."""

import bz2
import codecs
import gzip
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

import pyarrow as pa

from liftloop.errors import DataError
from liftloop.readers import limits
from liftloop.readers.request import Request

BLOCK_BYTES = 16 << 20
FIRST_BLOCK_BYTES = 1 << 20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "gbk", "cp932", "cp949")


class EncodingError(DataError):
    """Text that was taken to be UTF-8 is not."""


def line_blocks(path: Path, name: str, request: Request) -> Iterator[bytes]:
    """The file as blocks that each end in a line feed, which stands for every kind of line end.

    Text taken to be UTF-8 is passed on unchecked, so that a stray byte matters only in a column that is read.
    """
    pending = b""
    for chunk in _utf8(_unpacked(path, name), name, request):
        pending += chunk
        if b"\r" in pending:
            # A final carriage return may be the first half of a pair.
            held = b"\r" if pending.endswith(b"\r") else b""
            pending = (
                pending[: len(pending) - len(held)].replace(b"\r\n", b"\n").replace(b"\r", b"\n")
                + held
            )
        cut = pending.rfind(b"\n") + 1
        if len(pending) - cut > limits.LINE_BYTES:
            raise DataError(
                f"{name} has a line of over {limits.LINE_BYTES >> 20} MB, the limit. Is it a table?"
            )
        if cut:
            yield pending[:cut]
            pending = pending[cut:]
    if pending := pending.rstrip(b"\r\x1a\0"):
        yield pending + b"\n"


def encoding_error(text: str, name: str, line: int, request: Request) -> DataError:
    """The refusal of `text`, decoded with surrogate escapes, showing how the usual code pages would read it."""
    raw = text.encode("utf-8", "surrogateescape")[:60]
    readings = ", ".join(f"{page} reads {raw.decode(page, 'replace')!r}" for page in _CODE_PAGES)
    setting = request.setting('encoding = "cp1252" (or the one that is right)')
    return EncodingError(
        f"{name}, line {line}: the text is not UTF-8; {readings}. Set {setting}, or save it as UTF-8."
    )


def is_undecoded(text: str) -> bool:
    return not text.isascii() and re.search("[\udc80-\udcff]", text) is not None


def _open(path: Path, name: str) -> Any:
    with path.open("rb") as file:
        magic = file.read(10)
    if magic.startswith(b"\x1f\x8b"):
        return gzip.open(path)
    if re.match(rb"BZh\d1AY&SY", magic):
        return bz2.open(path)
    if magic.startswith(b"\xfd7zXZ"):
        return lzma.open(path)
    if magic.startswith(b"\x28\xb5\x2f\xfd"):
        return pa.input_stream(str(path), compression="zstd")
    if magic.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(path) as archive:
            members = [
                item
                for item in archive.namelist()
                if not item.endswith("/") and "__MACOSX" not in item
            ]
            if len(members) != 1:
                raise DataError(
                    f"{name} holds {len(members)} files. Unpack it and give the path of those to read."
                )
            return archive.open(members[0])
    return path.open("rb")


def _unpacked(path: Path, name: str) -> Iterator[bytes]:
    allowed = max(limits.UNPACKED_BYTES, limits.EXPANSION * path.stat().st_size)
    total = 0
    try:
        with closing(_open(path, name)) as stream:
            while chunk := stream.read(BLOCK_BYTES if total else FIRST_BLOCK_BYTES):
                total += len(chunk)
                if total > allowed:
                    raise DataError(
                        f"{name} unpacks to over {limits.EXPANSION} times its size, the limit. "
                        "If that is expected, unpack it first."
                    )
                yield chunk
    except (
        OSError,
        EOFError,
        RuntimeError,
        zlib.error,
        lzma.LZMAError,
        zipfile.BadZipFile,
    ) as error:
        raise DataError(
            f"{name} cannot be unpacked ({error}). Is it damaged, or still being written?"
        ) from None


def _encoding(head: bytes, declared: str | None) -> str:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    even, odd = head[0:400:2], head[1:400:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    if even.count(0) > len(even) / 2 > odd.count(0):
        return "utf-16-be"
    if declared and not head.isascii():
        # Text in a code page is almost never valid UTF-8, so one glob may hold files of both kinds.
        try:
            codecs.getincrementaldecoder("utf-8")().decode(head)
        except UnicodeDecodeError:
            return declared
        return "utf-8"
    return declared or "utf-8"


def _utf8(chunks: Iterator[bytes], name: str, request: Request) -> Iterator[bytes]:
    head = next(chunks, b"")
    encoding = codecs.lookup(_encoding(head, request.encoding)).name
    if encoding in ("utf-8", "utf-8-sig"):
        yield head.removeprefix(codecs.BOM_UTF8)
        yield from chunks
        return
    decoder = codecs.getincrementaldecoder(encoding)()
    try:
        yield decoder.decode(head).encode()
        for chunk in chunks:
            yield decoder.decode(chunk).encode()
        yield decoder.decode(b"", final=True).encode()
    except UnicodeError as error:
        raise DataError(
            f"{name} is not {encoding} text ({error}). Set {request.setting('encoding')}."
        ) from None
