"""Finds a text's encoding and converts it to UTF-8, or explains why it cannot."""

import codecs
import re
from collections.abc import Iterator

from liftloop.errors import DataError
from liftloop.readers.formats.foreign import refuse_foreign_format
from liftloop.readers.request import Request

# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_ENCODING_BY_BYTE_ORDER_MARK = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_USUAL_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "gbk", "cp932", "cp949")
_BYTES_SEARCHED_FOR_UTF16 = 400
_SHOWN_BYTES = 60


class EncodingError(DataError):
    """Text that was taken to be UTF-8 is not."""

    likeliest: str | None = None  # of several code pages that it may be in


def as_utf8(chunks: Iterator[bytes], name: str, request: Request) -> Iterator[bytes]:
    """Converts the content of the file `name` to UTF-8 without a byte order mark.

    Text taken to be UTF-8 is passed on unchecked, so that a stray byte matters only in a column
    that is read.
    """
    head = next(chunks, b"")
    refuse_foreign_format(head, name)
    encoding = codecs.lookup(_detect_encoding(head, request.encoding)).name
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


def decode_leniently(raw: bytes) -> str:
    """Decodes UTF-8, and keeps any stray byte as a surrogate escape for `is_undecoded` to find."""
    return raw.decode("utf-8", "surrogateescape")


def is_utf8(raw: bytes) -> bool:
    """Whether the bytes are valid UTF-8."""
    try:
        raw.decode()
    except UnicodeDecodeError:
        return False
    return True


def is_undecoded(text: str) -> bool:
    """Whether text from `decode_leniently` holds a byte that is not UTF-8."""
    return not text.isascii() and re.search("[\udc80-\udcff]", text) is not None


def encoding_error(text: str, name: str, line_number: int, request: Request) -> EncodingError:
    """The refusal of undecoded `text` in the file `name`, showing how code pages would read it."""
    raw = text.encode("utf-8", "surrogateescape")[:_SHOWN_BYTES]
    readings = ", ".join(
        f"{code_page} reads {raw.decode(code_page, 'replace')!r}" for code_page in _USUAL_CODE_PAGES
    )
    setting = request.setting('encoding = "cp1252" (or the one that is right)')
    return EncodingError(
        f"{name}, line {line_number}: the text is not UTF-8; {readings}. "
        f"Set {setting}, or save it as UTF-8."
    )


def _detect_encoding(head: bytes, declared: str | None) -> str:
    """The encoding that a file's first bytes show, else the declared one, else UTF-8."""
    for mark, encoding in _ENCODING_BY_BYTE_ORDER_MARK.items():
        if head.startswith(mark):
            return encoding
    if utf16 := _utf16_without_mark(head):
        return utf16
    if not declared:
        return "utf-8"
    # Text in a code page is almost never valid UTF-8, so one glob may hold files of both kinds.
    if not head.isascii() and _is_start_of_utf8(head):
        return "utf-8"
    return declared


def _utf16_without_mark(head: bytes) -> str | None:
    """Recognises UTF-16 by its ASCII characters, of which every other byte is zero."""
    searched = head[:_BYTES_SEARCHED_FOR_UTF16]
    even_bytes = searched[0::2]
    odd_bytes = searched[1::2]
    if odd_bytes.count(0) > len(odd_bytes) / 2 > even_bytes.count(0):
        return "utf-16-le"
    if even_bytes.count(0) > len(even_bytes) / 2 > odd_bytes.count(0):
        return "utf-16-be"
    return None


def _is_start_of_utf8(head: bytes) -> bool:
    """Whether the bytes are valid UTF-8, though they may end in the middle of a character."""
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return False
    return True
