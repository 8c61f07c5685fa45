"""Names for the kinds of array that the methods pass around."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]
Codes = NDArray[np.intp]  # positions, or labels numbered from zero
Hashes = NDArray[np.uint64]
