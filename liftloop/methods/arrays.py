"""Names for the kinds of array that the methods pass around, and a safe division."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]
Codes = NDArray[np.intp]  # positions, or labels numbered from zero
Hashes = NDArray[np.uint64]


def ratio(top: Floats, bottom: Floats, otherwise: float = np.nan) -> Floats:
    """`top / bottom` where `bottom` is positive, and `otherwise` elsewhere."""
    return np.where(bottom > 0, top / np.where(bottom > 0, bottom, 1), otherwise)
