"""Turns a possibly compressed text file in any encoding into blocks of whole UTF-8 lines."""

from collections.abc import Callable, Iterator
from pathlib import Path

from liftloop.errors import DataError
from liftloop.readers import limits
from liftloop.readers.formats.compression import unpacked_chunks
from liftloop.readers.formats.encodings import as_utf8
from liftloop.readers.request import Request

# Gives a file's `line_blocks`, from the top at each call.
BlockReader = Callable[[], Iterator[bytes]]

BLOCK_BYTES = 16 * limits.MEGABYTE
FIRST_BLOCK_BYTES = limits.MEGABYTE  # smaller, since it is read again for the format and header
_END_OF_FILE_PADDING = b"\r\x1a\0"  # \x1a is how DOS ends a file


def line_blocks(path: Path, name: str, request: Request) -> Iterator[bytes]:
    """Streams a file as blocks that each end in a line feed, which stands for every line end.

    Args:
        path: Where the file is.
        name: What messages call it.
        request: For the declared encoding, and for messages.
    """
    chunks = unpacked_chunks(
        path, name, first_chunk_bytes=FIRST_BLOCK_BYTES, chunk_bytes=BLOCK_BYTES
    )
    pending = b""
    for chunk in as_utf8(chunks, name, request):
        pending += chunk
        if b"\r" in pending:
            pending = _with_line_feeds(pending)
        end_of_lines = pending.rfind(b"\n") + 1
        if len(pending) - end_of_lines > limits.LINE_BYTES:
            raise DataError(
                f"{name} has a line of over {limits.LINE_BYTES // limits.MEGABYTE} MB, the limit. "
                "Is it a table?"
            )
        if end_of_lines:
            yield pending[:end_of_lines]
            pending = pending[end_of_lines:]
    last_line = pending.rstrip(_END_OF_FILE_PADDING)
    if last_line:
        yield last_line + b"\n"


def split_lines(block: bytes) -> list[bytes]:
    """The lines of a block, without their line feeds."""
    lines = block.split(b"\n")
    lines.pop()  # Nothing follows the last line feed.
    return lines


def _with_line_feeds(text: bytes) -> bytes:
    """Turns every line end into a line feed.

    A final carriage return is left as it is, since it may be the first half of a pair.
    """
    held_back = b"\r" if text.endswith(b"\r") else b""
    return text.removesuffix(held_back).replace(b"\r\n", b"\n").replace(b"\r", b"\n") + held_back
