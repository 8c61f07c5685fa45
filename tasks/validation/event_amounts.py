"""Works out what each ingested event adds to each outcome of `[events]`."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from liftloop.methods.arrays import Flags, Floats
from liftloop.schemas.columns import value_column, where_column
from liftloop.schemas.config.events import Events, Label, Where
from liftloop.tasks.validation.rows import fold_label


@dataclass(frozen=True)
class Amounts:
    """Arrays with a row for each outcome, the main one first, and a column for each event.

    Attributes:
        matches: Whether the event meets the outcome's conditions.
        by_outcome: Its value, or 1 for an outcome that counts. It is 0 where it does not match,
            and NaN where its value is missing.
        is_refund: For each event, whether its `[events] value` is negative.
    """

    matches: Flags
    by_outcome: Floats
    is_refund: Flags

    @property
    def lacks_value(self) -> Flags:
        """Marks the events that should add a value to some outcome, and have none."""
        return np.asarray(np.isnan(self.by_outcome).any(axis=0))

    @property
    def largest(self) -> Floats:
        """Each event's largest amount, without its sign."""
        return np.asarray(np.abs(self.by_outcome).max(axis=0))


def amounts_of(section: Events, rows: pa.Table) -> Amounts:
    """The amounts of some ingested rows. A refund is not counted as an event."""
    is_refund = np.zeros(len(rows), bool)
    if section.value:
        is_refund = rows[value_column(section.value)].to_numpy() < 0
    matches = []
    amounts = []
    for outcome in section.definitions.values():
        matching = _meets(outcome.where, rows)
        if outcome.value:
            amounts.append(np.where(matching, rows[value_column(outcome.value)].to_numpy(), 0.0))
        else:
            amounts.append((matching & ~is_refund).astype(float))
        matches.append(matching)
    return Amounts(matches=np.array(matches), by_outcome=np.array(amounts), is_refund=is_refund)


def labels_in(section: Events, rows: pa.Table) -> dict[str, set[str]]:
    """The labels that the rows have in each column that some `where` tests."""
    names = {name for outcome in section.definitions.values() for name in outcome.where}
    return {name: set(rows[where_column(name)].unique().drop_null().to_pylist()) for name in names}


def as_list(wanted: Label | list[Label]) -> list[Label]:
    """The labels that one condition of `where` accepts."""
    return wanted if isinstance(wanted, list) else [wanted]


def _meets(where: Where, rows: pa.Table) -> Flags:
    """Marks the rows that meet every condition. The label "" stands for an empty cell."""
    meets = np.ones(len(rows), bool)
    for name, wanted in where.items():
        cells = rows[where_column(name)].fill_null("")
        folded = {fold_label(label) for label in as_list(wanted)}
        spellings = [label for label in cells.unique().to_pylist() if fold_label(label) in folded]
        meets &= pc.is_in(cells, pa.array(spellings, pa.string())).to_numpy()
    return meets
