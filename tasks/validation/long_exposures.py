"""Reads exposures that come as a long table, with a row for each unit and campaign that it saw."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from liftloop.methods.arrays import Floats
from liftloop.schemas.config.observations import Exposures
from liftloop.schemas.manifest import Artifact
from liftloop.schemas.suites import exposure_rules
from liftloop.tasks.engine.stage import StageContext
from liftloop.tasks.validation.judge import Judge
from liftloop.tasks.validation.lost_outcomes import count_exposures
from liftloop.tasks.validation.shuffle import Shuffle
from liftloop.tasks.validation.tally import Tally
from liftloop.warehouse.store import Store

_NOT_FOUND = -1


class JoinedExposures(NamedTuple):
    """For each unit the positions of the campaigns that it saw, a tally, and `count_exposures`."""

    exposures: pa.ListArray
    tally: Tally
    counts: Floats


class _SpilledPart(NamedTuple):
    file: str
    campaigns: set[str]


@dataclass(frozen=True)
class LongExposures:
    """A round's long table, spilled by unit. It can be sent to a worker.

    Attributes:
        judge: The table's rules.
        shuffle: The logs' shuffle, so that a unit's exposures are in the partition of its row.
        files: The spilled files; none if the round has no exposures.
        campaigns: The known campaigns that the table names, sorted.
    """

    judge: Judge
    shuffle: Shuffle
    files: list[str]
    campaigns: list[str]

    def join(
        self, partition: int, *, clean_units: pa.ChunkedArray, rejected_units: pa.ChunkedArray
    ) -> JoinedExposures:
        """Judges a partition's exposures, and lists them for each of its clean units.

        Args:
            partition: The partition.
            clean_units: The ids of its rows in the logs that passed.
            rejected_units: The ids of those that were quarantined.
        """
        if not self.files:
            nothing = np.zeros(0, np.int64)
            lists = self._lists(unit=nothing, campaign=nothing, unit_count=len(clean_units))
            return JoinedExposures(
                exposures=lists, tally=Tally(), counts=np.zeros((len(self.campaigns), 2))
            )

        rows = self.shuffle.gather(self.files, partition)
        unit = _positions_in(rows["unit_id"], clean_units).astype(np.int64)
        lacks_clean_unit = unit == _NOT_FOUND
        is_quarantined = lacks_clean_unit & pc.is_in(rows["unit_id"], rejected_units).to_numpy()
        facts = {
            "unit_is_absent": lacks_clean_unit & ~is_quarantined,
            "unit_is_quarantined": is_quarantined,
        }
        passed, tally = self.judge.screen(rows, facts)
        campaign = _positions_in(rows["campaign_id"], pa.array(self.campaigns, pa.string()))
        lists = self._lists(
            unit=unit[passed], campaign=campaign[passed], unit_count=len(clean_units)
        )
        return JoinedExposures(
            exposures=lists,
            tally=tally,
            counts=count_exposures(campaign.astype(np.intp), passed, len(self.campaigns)),
        )

    def _lists(
        self, *, unit: NDArray[np.int64], campaign: NDArray[np.integer], unit_count: int
    ) -> pa.ListArray:
        """Turns pairs of positions into a rising list of distinct campaigns for each unit."""
        # Each pair becomes one number, so that a single sort orders by unit and then campaign.
        codes_per_unit = max(len(self.campaigns), 1)
        pairs = np.sort(unit * codes_per_unit + campaign)
        differs_from_previous = np.diff(pairs, prepend=-1) > 0
        pairs = pairs[differs_from_previous]
        first_code_of_unit = np.arange(unit_count + 1) * codes_per_unit
        offsets = np.searchsorted(pairs, first_code_of_unit).astype(np.int32)
        return pa.ListArray.from_arrays(offsets, (pairs % codes_per_unit).astype(np.int32))


def spill_long_exposures(
    ctx: StageContext, section: Exposures, shuffle: Shuffle, known_campaigns: list[str] | None
) -> LongExposures:
    """Spills `raw_exposures` by unit, and finds the campaigns in it.

    Args:
        ctx: The stage's context.
        section: The config of the long table.
        shuffle: The logs' shuffle.
        known_campaigns: The ids in `[campaigns]`, or None if any id will do.
    """
    spilled = list(ctx.map(partial(_spill_part, ctx.store, shuffle), ctx.parts("raw_exposures")))
    campaigns = {campaign for part in spilled for campaign in part.campaigns}
    if known_campaigns is not None:
        campaigns.intersection_update(known_campaigns)
    return LongExposures(
        judge=Judge("exposures", ctx.round_id, exposure_rules(section, known_campaigns), ctx.store),
        shuffle=shuffle,
        files=[part.file for part in spilled],
        campaigns=sorted(campaigns),
    )


def _spill_part(store: Store, shuffle: Shuffle, part: Artifact) -> _SpilledPart:
    rows = store.get(part, ["unit_id", "campaign_id", "file", "row", "problem"])
    readable_ids = rows["campaign_id"].filter(rows["problem"].is_null())
    return _SpilledPart(
        file=shuffle.spill_by_unit(rows),
        campaigns=set(readable_ids.unique().drop_null().to_pylist()),
    )


def _positions_in(ids: pa.ChunkedArray, among: pa.Array | pa.ChunkedArray) -> NDArray[np.int32]:
    return pc.index_in(ids, among).fill_null(_NOT_FOUND).to_numpy()
