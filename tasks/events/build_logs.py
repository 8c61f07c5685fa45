"""The `build_logs` stage: makes `observation_rows` from units, events and exposures.

Each partition of units is worked on twice. The first time its rows are built, and the timing of
its exposures is summed. The second time, with the verdict on all of them, its rows are stored.
"""

import math
import pickle
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from liftloop.errors import DataError
from liftloop.methods.arrays import Floats
from liftloop.methods.observational.triggers import Exposed, count_exposures, timing_sums
from liftloop.methods.seeds import derive_rng
from liftloop.readers.cells.times import Times
from liftloop.schemas.columns import covariate_columns
from liftloop.schemas.config import Config
from liftloop.schemas.config.observations import Exposures
from liftloop.schemas.config.root import builds_logs
from liftloop.schemas.event_suites import built_log_rules
from liftloop.schemas.manifest import Artifact
from liftloop.schemas.suites import LARGEST
from liftloop.tasks.engine.stage import StageContext, stage
from liftloop.tasks.events.exposure_totals import carry_totals, timing_verdicts
from liftloop.tasks.events.first_exposures import WeekExposures
from liftloop.tasks.events.population import Population
from liftloop.tasks.events.spans import missing_days
from liftloop.tasks.shared.faults import write_faults
from liftloop.tasks.shared.parts import recent_parts
from liftloop.tasks.validation.account import (
    account_for_built_rows,
    account_for_rows,
    refusal_message,
)
from liftloop.tasks.validation.judge import Judge
from liftloop.tasks.validation.lost_outcomes import lost_exposure_faults
from liftloop.tasks.validation.shuffle import (
    Shuffle,
    partitions_for,
    scratch_folder,
    store_in_halves,
)
from liftloop.tasks.validation.tally import Tally
from liftloop.tasks.validation.times_of_day import time_step

SOURCE = "built_logs"  # what `row_counts` and `quarantine` call these rows
_ROWS_PER_UNIT = 8  # about this many events or exposures take the memory of one row of the logs
_PROFILE_EVENTS = 200_000  # the events from which the week's times of purchase are sampled
_ALL_HASHES = 2**64
_COUNTED_SUMS = ["counted", "bought_first", "expected_first"]


class _Built(NamedTuple):
    """A partition between the two passes."""

    rows: pa.Table
    exposed: Exposed
    first_purchase: Times


class _Summed(NamedTuple):
    """A partition's `timing_sums` with its units `outside`, and the tally of its exposures."""

    sums: pd.DataFrame
    tally: Tally


class _Stored(NamedTuple):
    """A partition's parts, their tally, and by campaign the sums of `_COUNTED_SUMS`."""

    parts: list[Artifact]
    tally: Tally
    counted: Floats


@dataclass(frozen=True)
class _Builder:
    """Works on partitions of units. It can be sent to a worker.

    Attributes:
        population: The units.
        exposures: What they saw.
        profile: The sorted instants of a sample of the week's purchases.
        step: To what their times are cut, or None if most have only a day.
        judge: The rules of built rows.
        seed: For choosing among exposures that followed a purchase.
    """

    population: Population
    exposures: WeekExposures
    profile: Times
    step: np.timedelta64 | None
    judge: Judge
    seed: int

    def build(self, partition: int) -> _Summed:
        """The first pass, which leaves a `_Built` in the scratch folder."""
        hashes = _hashes_of(partition, self.exposures.shuffle.partitions)
        rows = self.population.rows(hashes)
        judged = self.exposures.judge_partition(partition, rows, self.step)
        purchases = self.population.purchases(hashes)
        buyer = pd.Index(rows["unit_hash"].to_numpy()).get_indexer(
            purchases["unit_hash"].to_numpy()
        )
        times = purchases["time"].to_numpy()[buyer >= 0]
        buyer = buyer[buyer >= 0]
        first_purchase = np.full(len(rows), np.datetime64("NaT", "us"))
        np.fmin.at(first_purchase, buyer, times)
        built = _Built(rows.drop_columns("unit_hash"), judged.exposed, first_purchase)
        (self.exposures.shuffle.folder / f"built-{partition}").write_bytes(pickle.dumps(built))
        campaign_count = len(self.exposures.campaigns)
        sums = timing_sums(judged.exposed, buyer, times, self.profile, campaign_count)
        sums[["kept", "lost"]] = judged.rows
        return _Summed(sums.assign(outside=judged.outside), judged.tally)

    def store(self, verdicts: pd.DataFrame, partition: int) -> _Stored:
        """The second pass."""
        file = self.exposures.shuffle.folder / f"built-{partition}"
        rows, exposed, first_purchase = pickle.loads(file.read_bytes())
        covariates = rows.select(covariate_columns(rows.column_names)).to_pandas()
        rng = derive_rng(self.seed, partition)
        counted = count_exposures(exposed, first_purchase, covariates, verdicts, rng)
        counts = counted.counts
        offsets = np.searchsorted(exposed.unit[counts], np.arange(len(rows) + 1))
        seen = exposed.campaign[counts]
        lists = pa.ListArray.from_arrays(offsets.astype(np.int32), seen.astype(np.int32))
        passed, tally = self.judge.screen(
            _with_places(rows), {"is_huge": np.abs(rows["outcome"].to_numpy()) > LARGEST}
        )
        parts = store_in_halves(
            self.judge.store, rows.append_column("exposures", lists).filter(passed)
        )
        sums = [np.bincount(exposed.campaign, values, len(verdicts)) for values in counted]
        return _Stored(parts, tally, np.column_stack(sums))


def _reason_to_skip(config: Config) -> str | None:
    if config.events is None:
        return "no [events]"
    return None if builds_logs(config) else "no exposures to build logs from"


@stage("build_logs", version=1, skip=_reason_to_skip)
def build_logs(ctx: StageContext) -> None:
    """Writes the week's logs, and refuses a round with too many bad exposures."""
    problems = screen_built_logs(ctx)
    if problems:
        raise DataError(refusal_message(ctx.round_id, problems))


def screen_built_logs(ctx: StageContext) -> list[str]:
    """Writes the stage's outputs, and returns the reasons to stop the round."""
    if _reason_to_skip(ctx.config):
        return []
    parts = ctx.parts("raw_exposures")
    first_day = np.datetime64(ctx.config.project.first_day(ctx.round_id))
    has_whole_week = ctx.parts("event_rows") and not (missing_days(ctx) >= first_day).any()
    tally = Tally(filtered=sum(part.rows for part in parts))
    week_totals = None
    if parts and has_whole_week:
        tally, week_totals = _write_logs(ctx)
    carry_totals(ctx, week_totals)
    faults = [] if week_totals is None else lost_exposure_faults(week_totals)
    write_faults(ctx, "exposure_faults", faults)
    problem = account_for_rows(ctx, "exposures", tally) if parts else None
    return [problem] if problem else []


def _write_logs(ctx: StageContext) -> tuple[Tally, pd.DataFrame | None]:
    """Writes the rows. Returns the exposures' tally, and by campaign what the week adds up to."""
    observations = ctx.config.observations
    assert observations is not None and isinstance(observations.exposures, Exposures)
    population = Population.open(ctx)
    partitions = range(_partition_count(ctx, population))
    with scratch_folder(ctx.store) as folder:
        exposures = WeekExposures.spill(
            ctx, observations.exposures, Shuffle(folder, len(partitions))
        )
        tally = Tally(filtered=exposures.idle_rows)
        if tally.filtered == sum(part.rows for part in ctx.parts("raw_exposures")):
            return tally, None
        sample = _sample_purchases(ctx, population)
        builder = _Builder(
            population=population,
            exposures=exposures,
            profile=np.sort(sample["time"].to_numpy()),
            step=time_step(sample["time"].to_numpy(), sample["timed"].to_numpy()),
            judge=Judge(SOURCE, ctx.round_id, built_log_rules(), ctx.store),
            seed=ctx.seed(),
        )
        sums: list[pd.DataFrame] = []
        for summed in ctx.map(builder.build, partitions):
            ctx.progress(f"logs, part {len(sums) + 1} of {len(partitions)}")
            sums.append(summed.sums.set_axis(exposures.campaigns))
            tally.add(summed.tally)
        totals = pd.concat(sums).groupby(level=0, sort=False).sum()
        totals[_COUNTED_SUMS] = 0.0

        built = Tally()
        for stored in ctx.map(partial(builder.store, timing_verdicts(ctx, totals)), partitions):
            if stored.parts:
                ctx.write_parts("observation_rows", stored.parts)
            built.add(stored.tally)
            totals[_COUNTED_SUMS] += stored.counted
    account_for_built_rows(ctx, SOURCE, built)
    if built.used:
        campaigns = pa.array(exposures.campaigns, pa.string())
        ctx.write("exposure_campaigns", pa.table({"campaign_id": campaigns}))
    return tally, totals


def _partition_count(ctx: StageContext, population: Population) -> int:
    history = recent_parts(ctx, "event_rows", population.log.section.lookback_days)
    return max(
        partitions_for(ctx.parts("unit_rows")),
        partitions_for([*history, *ctx.parts("event_rows")], _ROWS_PER_UNIT),
        partitions_for(ctx.parts("raw_exposures"), _ROWS_PER_UNIT),
    )


def _sample_purchases(ctx: StageContext, population: Population) -> pa.Table:
    """The week's purchases of the units with the lowest hashes, who are a fair sample."""
    days = ctx.read("event_days")
    assert days is not None
    events = int(days["events"].sum())
    return population.purchases(range(_ALL_HASHES // (1 + events // _PROFILE_EVENTS)))


def _hashes_of(partition: int, partitions: int) -> range:
    """The hashes that `Shuffle.spill_by_unit` puts in a partition."""
    first_half = math.ceil(partition * 2**32 / partitions)
    end_half = math.ceil((partition + 1) * 2**32 / partitions)
    return range(first_half * 2**32, end_half * 2**32)


def _with_places(rows: pa.Table) -> pa.Table:
    """The rows with the `file` and `row` by which the quarantine would name them."""
    rows = rows.append_column("file", pa.repeat("the built logs", len(rows)))
    return rows.append_column("row", pa.array(np.arange(1, len(rows) + 1)))
