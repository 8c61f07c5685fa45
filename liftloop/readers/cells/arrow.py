"""Small operations on Arrow arrays that the readers of cells share."""

from collections.abc import Iterable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

_OTHER_TEXT_LAYOUTS = (
    pa.large_string(),
    pa.string_view(),
    pa.binary(),
    pa.large_binary(),
    pa.null(),
)
_UUID_GROUPS = "^(.{8})(.{4})(.{4})(.{4})"
_OFFSET_BYTES = np.dtype(np.int32).itemsize


def is_text(array: pa.Array) -> bool:
    """Whether an array in the plain layout holds text."""
    return pa.types.is_string(array.type)


def in_plain_layout(array: pa.Array) -> pa.Array:
    """The array without Arrow's alternative layouts.

    All text is `string`, and nothing is dictionary-encoded. UUIDs become their usual text. Other
    binary values become hexadecimal text if they have a fixed size or are not UTF-8.
    """
    if pa.types.is_dictionary(array.type):
        array = array.dictionary_decode()
    if isinstance(array.type, pa.UuidType):
        return pc.replace_substring_regex(_in_hex(array.storage), _UUID_GROUPS, r"\1-\2-\3-\4-")
    if isinstance(array, pa.ExtensionArray):
        return in_plain_layout(array.storage)
    if pa.types.is_fixed_size_binary(array.type):
        return _in_hex(array)
    if array.type in _OTHER_TEXT_LAYOUTS:
        try:
            return array.cast(pa.string())
        except pa.ArrowInvalid:
            if array.type not in (pa.binary(), pa.large_binary()):
                raise
            return _in_hex(array)
    return array


def _in_hex(array: pa.Array) -> pa.Array:
    texts = [None if value is None else value.hex() for value in array.to_pylist()]
    return pa.array(texts, pa.string())


def text_offsets(array: pa.Array) -> np.ndarray:
    """Where each cell of a text array begins in its buffer, and lastly where the cells end."""
    _, offsets, _ = array.buffers()
    return np.frombuffer(
        offsets, np.int32, count=len(array) + 1, offset=array.offset * _OFFSET_BYTES
    )


def text_bytes(array: pa.Array) -> np.ndarray:
    """The bytes of all the cells of a text array, without a copy."""
    _, _, data = array.buffers()
    if data is None or not len(array):
        return np.empty(0, np.uint8)
    offsets = text_offsets(array)
    return np.frombuffer(data, np.uint8)[offsets[0] : offsets[-1]]


def single_digits(array: pa.Array) -> np.ndarray | None:
    """The values of a text array whose every cell is exactly one digit, else None.

    That is the usual shape of a wide log, and this is far quicker than parsing.
    """
    raw = text_bytes(array)
    if len(raw) != len(array) or array.null_count or not len(raw):
        return None
    digits = raw - np.uint8(ord("0"))  # A byte below "0" wraps round to a large value.
    if digits.max() <= 9 and pc.min(pc.binary_length(array)).as_py() == 1:
        return digits
    return None


def true_positions(flags: pa.Array) -> np.ndarray:
    """The positions at which a boolean array is true. Null counts as false."""
    return np.flatnonzero(flags.fill_null(False).to_numpy(zero_copy_only=False))


def null_where(array: pa.Array, is_unwanted: pa.Array) -> pa.Array:
    """The array with null wherever `is_unwanted` is true."""
    if not pc.any(is_unwanted).as_py():
        return array
    return pc.if_else(is_unwanted, pa.scalar(None, array.type), array)


def null_codes(array: pa.Array, codes: Iterable[str]) -> pa.Array:
    """A text array with null in place of each of `codes`."""
    return null_where(array, pc.is_in(array, pa.array(list(codes), pa.string())))
