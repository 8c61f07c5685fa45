"""Judges a week's exposures, and finds when each unit first saw each campaign."""

import datetime
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from liftloop.methods.arrays import Floats
from liftloop.methods.observational.triggers import Exposed
from liftloop.readers.cells.times import Times, to_instants
from liftloop.schemas.config.observations import Exposures
from liftloop.schemas.config.root import lists_members
from liftloop.schemas.event_suites import built_exposure_rules
from liftloop.schemas.manifest import Artifact
from liftloop.tasks.engine.stage import StageContext
from liftloop.tasks.events.spans import DAY, MICROSECOND
from liftloop.tasks.validation.judge import Judge
from liftloop.tasks.validation.lost_outcomes import count_exposures
from liftloop.tasks.validation.shuffle import Shuffle
from liftloop.tasks.validation.tally import Tally
from liftloop.tasks.validation.times_of_day import is_timed
from liftloop.warehouse.store import Store

_EPOCH = np.datetime64("1970-01-01", "us")


@dataclass(frozen=True)
class JudgedExposures:
    """A partition's first exposures, its tally, and by campaign some counts.

    Those are of the units `outside` the logs, and of the other units' `rows`, kept and lost.
    """

    exposed: Exposed
    tally: Tally
    outside: Floats
    rows: Floats


@dataclass(frozen=True)
class WeekExposures:
    """A round's exposures, spilled by unit. It can be sent to a worker.

    Attributes:
        judge: Their rules.
        shuffle: Holds them.
        files: The spilled files.
        campaigns: The known campaigns that they name, sorted.
        first_days: The day from which each of those is seen by rows that have no date.
        idle_rows: How many rows were left out, as their campaigns do not run in the week.
        timezone: The project's.
    """

    judge: Judge
    shuffle: Shuffle
    files: list[str]
    campaigns: list[str]
    first_days: Times
    idle_rows: int
    timezone: str

    @classmethod
    def spill(cls, ctx: StageContext, section: Exposures, shuffle: Shuffle) -> Self:
        """Spills `raw_exposures`, and finds the campaigns in it."""
        listed = ctx.read("campaign_rows")
        known = None if listed is None else listed["campaign_id"].tolist()
        first_day = ctx.config.project.first_day(ctx.round_id)
        starts = pd.Series(pd.Timestamp(first_day), known or [])
        if listed is not None and lists_members(ctx.written_config):
            starts = _starts_in_week(listed, first_day)
        idle = starts.index[starts.isna()].tolist()

        parts = ctx.parts("raw_exposures")
        spilled = list(ctx.map(partial(_spill_part, ctx.store, shuffle, idle), parts))
        named = {campaign for _, campaigns, _ in spilled for campaign in campaigns}
        campaigns = sorted(named if known is None else named.intersection(known))
        first_days = starts.reindex(campaigns, fill_value=pd.Timestamp(first_day))
        return cls(
            judge=Judge("exposures", ctx.round_id, built_exposure_rules(section, known), ctx.store),
            shuffle=shuffle,
            files=[file for file, _, _ in spilled],
            campaigns=campaigns,
            first_days=first_days.to_numpy("datetime64[D]"),
            idle_rows=sum(idle_rows for _, _, idle_rows in spilled),
            timezone=ctx.config.project.timezone,
        )

    def judge_partition(
        self, partition: int, units: pa.Table, step: np.timedelta64 | None
    ) -> JudgedExposures:
        """Judges a partition's exposures.

        Args:
            partition: The partition.
            units: Its rows of the logs.
            step: To what the times of purchases are cut, or None if they have only days.
        """
        rows = self.shuffle.gather(self.files, partition)
        hashes = rows["unit_hash"].to_numpy()
        unit = pd.Index(units["unit_hash"].to_numpy()).get_indexer(hashes)
        passed, tally = self.judge.screen(rows, {"unit_is_absent": unit < 0})
        known = pa.array(self.campaigns, pa.string())
        campaign = pc.index_in(rows["campaign_id"], known).fill_null(-1).to_numpy().astype(np.intp)

        outside = pd.DataFrame({"campaign": campaign, "unit": hashes})[(unit < 0) & (campaign >= 0)]
        outside_counts = np.bincount(outside.drop_duplicates()["campaign"], minlength=len(known))
        before, tied = self._bounds(rows.filter(passed), campaign[passed], step)
        pairs = unit[passed] * len(known) + campaign[passed]
        order = np.lexsort((before, pairs))
        first = order[np.diff(pairs[order], prepend=-1) > 0]
        exposed = Exposed(unit[passed][first], campaign[passed][first], before[first], tied[first])
        return JudgedExposures(
            exposed,
            tally,
            outside_counts.astype(float),
            count_exposures(campaign[unit >= 0], passed[unit >= 0], len(known)),
        )

    def _bounds(
        self, rows: pa.Table, campaign: np.ndarray, step: np.timedelta64 | None
    ) -> tuple[Times, Times]:
        """Each row's `before` and `tied`, as `Exposed` has them."""
        if "date" not in rows.column_names:
            before = to_instants(self.first_days, self.timezone)[campaign] - MICROSECOND
            return before, before
        days = rows["date"].to_numpy()
        is_exact = (step is not None) & is_timed(rows, self.timezone)
        times = rows["time"].to_numpy()
        certain = times
        if step:  # a purchase that is stamped with the exposure's own hour may have followed it
            certain = times - (times - _EPOCH) % step - MICROSECOND
        before = np.where(is_exact, certain, to_instants(days, self.timezone) - MICROSECOND)
        tied = np.where(is_exact, times, to_instants(days + DAY, self.timezone) - MICROSECOND)
        return before, tied


def _starts_in_week(campaigns: pd.DataFrame, first_day: datetime.date) -> pd.Series:
    """By campaign, the first day of the week on which it runs, or NaT if there is none."""
    week_start = pd.Timestamp(first_day)
    dates = campaigns.set_index("campaign_id").reindex(columns=["start", "end"])
    start = pd.to_datetime(dates["start"]).fillna(week_start).clip(lower=week_start)
    is_idle = (start >= week_start + pd.Timedelta(weeks=1)) | (pd.to_datetime(dates["end"]) < start)
    return start.mask(is_idle)


def _spill_part(
    store: Store, shuffle: Shuffle, idle: list[str], part: Artifact
) -> tuple[str, set[str], int]:
    """Spills a part. Returns the file, the campaigns in it, and how many rows were `idle`."""
    rows = store.get(part)
    rows = rows.filter(pc.invert(pc.is_in(rows["campaign_id"], pa.array(idle, pa.string()))))
    readable_ids = rows["campaign_id"].filter(rows["problem"].is_null())
    campaigns = set(readable_ids.unique().drop_null().to_pylist())
    return shuffle.spill_by_unit(rows), campaigns, part.rows - len(rows)
