"""Leaves out the row of totals that people put at the foot of a table."""

import logging
import re
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from liftloop.readers.cells.conventions import Convention
from liftloop.readers.cells.numbers import NumberReader
from liftloop.readers.formats.raw import RawBatch

log = logging.getLogger("liftloop")

_WORD_FOR_TOTAL = re.compile(
    r"(grand |overall )?(totals?|sum)( general| général)?:?|gesamt(summe|ergebnis)?:?|summe:?"
    r"|totaal|totale|合计|総計|合計",
    re.IGNORECASE,
)
_SUM_TOLERANCE = 1e-3  # relative: the cells and their total may be rounded


def without_total_row(batches: Iterator[RawBatch], file_name: str) -> Iterator[RawBatch]:
    """Drops a last row of totals, and nothing else: a campaign may well be called Total.

    Args:
        batches: All of a file's rows as text, in batches that are not empty.
        file_name: For the log.
    """
    last = next(batches, None)
    if last is None:
        return
    is_whole_file = True
    for batch in batches:
        yield last
        last = batch
        is_whole_file = False
    if _ends_in_total(last, is_whole_file):
        log.info("%s, row %d: left out as a row of totals", file_name, last.row_numbers[-1])
        last = _without_last_row(last)
    if len(last.row_numbers):
        yield last


def _without_last_row(batch: RawBatch) -> RawBatch:
    last_position = len(batch.row_numbers) - 1
    return RawBatch(
        columns=[column[:-1] for column in batch.columns],
        row_numbers=batch.row_numbers[:-1],
        problems={at: reason for at, reason in batch.problems.items() if at != last_position},
    )


def _ends_in_total(batch: RawBatch, is_whole_file: bool) -> bool:
    """Whether the last row holds totals.

    Such a row opens with a word for total that is new to its column, and has a gap or the sum of
    a column above it. Sums can be checked only if the batch is the whole file.
    """
    last_row = [column[-1].as_py().strip() for column in batch.columns]
    first_filled = next((position for position, cell in enumerate(last_row) if cell), None)
    if first_filled is None or not _WORD_FOR_TOTAL.fullmatch(last_row[first_filled]):
        return False
    labels = batch.columns[first_filled]
    is_used_above = pc.index(labels[:-1], labels[-1]).as_py() >= 0
    if is_used_above:
        return False
    if "" in last_row or not is_whole_file:
        return True
    return any(_ends_in_its_sum(column) for column in batch.columns[first_filled + 1 :])


def _ends_in_its_sum(column: pa.Array) -> bool:
    """Whether the last cell is the sum of two or more cells above it, and is not zero."""
    reader = NumberReader(column="", decimal=Convention(default="."))
    values = reader.read(column).values.fill_null(0).to_numpy()
    above = values[:-1]
    total = values[-1]
    if len(above) < 2 or total == 0:
        return False
    return bool(np.isclose(above.sum(), total, rtol=_SUM_TOLERANCE))
