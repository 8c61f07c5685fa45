"""The units of the user's own tests, carried from round to round until their tests are forgotten.

A *cohort* is the units that a round first saw assigned to a campaign. Its rows are stored once, in
`cohort_units`: those of `assignment_rows`, with the instants of their `start` and `end`, the number
of the week in which that end `closes` their window, and their covariates.
"""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from liftloop.schemas.manifest import Artifact
from liftloop.tasks.engine.stage import StageContext
from liftloop.warehouse.store import Store

NEVER = np.iinfo(np.int32).max  # the week in which a window closes that has no end
# An assignment this long after a campaign's last window closed belongs to a new test.
_WEEKS_REMEMBERED = 13

_INDEX_TYPES = {
    "campaign_id": "str",
    "test": "str",
    "closes": "int64",
    "units": "int64",
    "first_start": "datetime64[us]",
    "last_end": "datetime64[us]",
    "part": "int64",
}
_CROSSED_TYPES = {"test": "str", "unit_hash": "uint64"}


@dataclass(frozen=True, eq=False)
class Cohorts:
    """The cohorts that are remembered.

    Attributes:
        parts: Their stored rows.
        index: A row for the `units` of each `campaign_id` and `test` that are in one `part` and
            whose windows close in one week, with their `first_start` and `last_end`.
        crossed: The `test` and `unit_hash` of the units that were seen in several arms.
    """

    parts: list[Artifact]
    index: pd.DataFrame
    crossed: pd.DataFrame

    @classmethod
    def carried(cls, ctx: StageContext) -> Self:
        """Those that the round before handed on."""
        return cls(
            parts=ctx.previous_parts("cohort_units"),
            index=_or_empty(ctx.previous("cohorts"), _INDEX_TYPES),
            crossed=_or_empty(ctx.previous("crossed_units"), _CROSSED_TYPES),
        )

    def add(self, store: Store, rows: pa.Table) -> Self:
        """With the rows of new cohorts, of which there is at least one, stored as a part."""
        spans = rows.select(["campaign_id", "test", "closes", "start", "end"]).to_pandas()
        entries = spans.groupby(["campaign_id", "test", "closes"], as_index=False).agg(
            units=("start", "size"), first_start=("start", "min"), last_end=("end", "max")
        )
        entries = entries.assign(part=len(self.parts)).astype(_INDEX_TYPES)
        index = pd.concat([self.index, entries], ignore_index=True)
        return replace(self, parts=[*self.parts, store.put(rows)], index=index)

    def with_crossed(self, units: pd.DataFrame) -> Self:
        """With further units that are in several arms."""
        crossed = pd.concat([self.crossed, units.astype(_CROSSED_TYPES)]).drop_duplicates()
        return replace(self, crossed=crossed.sort_values(["test", "unit_hash"], ignore_index=True))

    def without(self, campaigns: Collection[str]) -> Self:
        """Without these campaigns, whose later assignments then start a new test."""
        index = self.index[~self.index["campaign_id"].isin(campaigns)]
        used, positions = np.unique(index["part"], return_inverse=True)
        return replace(
            self,
            parts=[self.parts[position] for position in used],
            index=index.assign(part=positions).reset_index(drop=True),
            crossed=self.crossed[self.crossed["test"].isin(index["test"])],
        )

    def rows_of(
        self, store: Store, entries: pd.DataFrame, columns: list[str] | None = None
    ) -> Iterator[pa.Table]:
        """The stored rows of the campaigns in some entries of the index, a part at a time."""
        for part, own in entries.groupby("part"):
            rows = store.get(self.parts[part], columns)
            yield rows.filter(
                pc.is_in(rows["campaign_id"], pa.array(own["campaign_id"].unique().tolist()))
            )

    def write(self, ctx: StageContext, week: int) -> None:
        """Hands on the cohorts of campaigns whose last windows are open or closed not long ago."""
        last_closes = self.index.groupby("campaign_id")["closes"].max()
        kept = self.without(last_closes.index[last_closes + _WEEKS_REMEMBERED <= week])
        if kept.parts:
            ctx.write_parts("cohort_units", kept.parts)
            ctx.write("cohorts", kept.index)
        if len(kept.crossed):
            ctx.write("crossed_units", kept.crossed)


def _or_empty(stored: pd.DataFrame | None, types: dict[str, str]) -> pd.DataFrame:
    return pd.DataFrame(columns=list(types)).astype(types) if stored is None else stored
