"""The raw table that every format is opened as."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa


@dataclass(frozen=True, kw_only=True)
class RawBatch:
    """Some rows' cells as the file has them.

    Attributes:
        columns: One for each position that was asked for, in that order.
        row_numbers: Each row's number in the file, from 1. In a text file, that of its first line.
        problems: By position in the batch, what is wrong with each malformed row.
    """

    columns: list[pa.Array]
    row_numbers: np.ndarray
    problems: dict[int, str] = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True)
class RawTable:
    """An opened file.

    Attributes:
        header: The names of its columns.
        batches: Reads the columns at the given positions. Each call starts from the top.
        decimal: The decimal mark to assume when no value shows it, where the format implies one.
        handmade: Whether people edit this format by hand, so that it may end in a row of totals.
        notices: What the user should know of how it is read. Reading its batches may add more.
        titles: The text of each row above the header.
    """

    header: list[str]
    batches: Callable[[list[int]], Iterator[RawBatch]]
    decimal: str | None = "."
    handmade: bool = False
    notices: list[str] = field(default_factory=list)
    titles: list[str] = field(default_factory=list)
