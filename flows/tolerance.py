"""Whether a stored output and a recomputed one are the same but for rounding.

Another processor or library adds numbers up in another order. That shows wherever floats are kept:
in columns, in packed bytes, and spelled out in JSON, SQL and HTML.
"""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from liftloop.methods.pool_storage import PACKED_FLOATS

TOLERANCE = 1e-9
SINGLE_PRECISION_TOLERANCE = 1e-6  # a few steps between neighbouring 32-bit floats

# A number with a point or an exponent. Whole numbers are counts and ids, and must match exactly.
_FLOAT_IN_TEXT = re.compile(r"(?<![\w.])(-?\d+(?:\.\d+(?:e[-+]?\d+)?|e[-+]\d+))(?![\w.])")


def tables_differ(stored: pa.Table, fresh: pa.Table) -> str | None:
    """How two tables differ, in words, or None if they agree."""
    if stored.column_names != fresh.column_names or len(stored) != len(fresh):
        return f"stored with {stored.shape} rows and columns, recomputed with {fresh.shape}"
    unequal = [
        name for name in stored.column_names if not _columns_agree(name, stored[name], fresh[name])
    ]
    return f"other values in {', '.join(unequal)}" if unequal else None


def texts_agree(stored: str, fresh: str) -> bool:
    """Whether two texts are the same, but for the last digits of the floats in them."""
    # Splitting on a group gives words and floats by turns.
    stored_pieces = _FLOAT_IN_TEXT.split(stored)
    fresh_pieces = _FLOAT_IN_TEXT.split(fresh)
    if stored_pieces[0::2] != fresh_pieces[0::2]:
        return False
    return _floats_agree(np.array(stored_pieces[1::2], float), np.array(fresh_pieces[1::2], float))


def _columns_agree(name: str, stored: pa.ChunkedArray, fresh: pa.ChunkedArray) -> bool:
    if stored.equals(fresh):
        return True
    kind = stored.type
    if kind == fresh.type and pa.types.is_floating(kind):
        return _floats_agree(stored.to_numpy(), fresh.to_numpy())
    if kind == fresh.type and (pa.types.is_list(kind) or pa.types.is_large_list(kind)):
        same_lengths = pc.list_value_length(stored).equals(pc.list_value_length(fresh))
        return same_lengths and _columns_agree(
            name, pc.list_flatten(stored), pc.list_flatten(fresh)
        )
    cells = zip(stored.to_pylist(), fresh.to_pylist(), strict=True)
    return all(_cells_agree(name, old, new) for old, new in cells)


def _cells_agree(column: str, stored: object, fresh: object) -> bool:
    if stored == fresh:
        return True
    if isinstance(stored, str) and isinstance(fresh, str):
        return texts_agree(stored, fresh)
    if isinstance(stored, bytes) and isinstance(fresh, bytes) and column in PACKED_FLOATS:
        dtype = PACKED_FLOATS[column]
        return len(stored) == len(fresh) and _floats_agree(
            np.frombuffer(stored, dtype), np.frombuffer(fresh, dtype)
        )
    return False


def _floats_agree(stored: NDArray[np.floating], fresh: NDArray[np.floating]) -> bool:
    """Compares each value with its own size, or near zero with the size of a typical one."""
    tolerance = TOLERANCE if stored.dtype.itemsize == 8 else SINGLE_PRECISION_TOLERANCE
    sizes = np.abs(stored[np.isfinite(stored) & (stored != 0)])
    typical = np.median(sizes) if len(sizes) else 0.0
    return bool(
        np.allclose(fresh, stored, rtol=tolerance, atol=tolerance * typical, equal_nan=True)
    )
