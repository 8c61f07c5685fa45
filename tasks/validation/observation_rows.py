"""Turns `raw_observations` and `raw_exposures` into `observation_rows`.

Whether exposures come as 0/1 columns or as a long table, each unit gets them as a short list in
the column `exposures`. The list holds positions in the output `exposure_campaigns`.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from liftloop.errors import DataError
from liftloop.methods.arrays import Floats
from liftloop.methods.losses import MOST_EXCESS_SHARE, excess_share
from liftloop.schemas.columns import covariate_columns
from liftloop.schemas.config.observations import Exposures, Observations
from liftloop.schemas.manifest import Artifact
from liftloop.schemas.suites import observation_rules
from liftloop.tasks.engine.stage import StageContext
from liftloop.tasks.shared.faults import Fault
from liftloop.tasks.validation.judge import Judge
from liftloop.tasks.validation.long_exposures import LongExposures, spill_long_exposures
from liftloop.tasks.validation.lost_outcomes import (
    count_exposures,
    loss_terms,
    lost_exposure_faults,
)
from liftloop.tasks.validation.repeats import repeat_facts, shares_hash
from liftloop.tasks.validation.rows import (
    require_distinct_files,
    with_column,
    with_missing_outcomes_applied,
)
from liftloop.tasks.validation.shuffle import (
    PlacedPart,
    Shuffle,
    partitions_for,
    place_parts,
    positions_by_hash,
    read_with_unit_ids,
    scratch_folder,
    store_in_halves,
)
from liftloop.tasks.validation.tally import Tally
from liftloop.tasks.validation.wide_exposures import find_wide_campaigns, with_exposure_lists
from liftloop.warehouse.store import Store

# About this many rows of a long table take the memory of one row of the logs.
_EXPOSURES_PER_ROW = 8


class _JudgedPartition(NamedTuple):
    clean_parts: list[Artifact]
    tallies: dict[str, Tally]  # by source
    losses: dict[str, float]
    exposures: Floats  # kept and lost, by campaign


def validate_observations(
    ctx: StageContext, section: Observations, known_campaigns: list[str] | None
) -> tuple[dict[str, Tally], list[Fault]]:
    """Writes the clean logs, in the order of their units' hashes.

    Args:
        ctx: The stage's context.
        section: The config of the source.
        known_campaigns: The ids in `[campaigns]`, or None if any id will do.

    Returns:
        The tallies of `observations` and `exposures`, for those that have rows in the round,
        and a fault if quarantined rows hold much of the outcome.
    """
    log_parts = ctx.parts("raw_observations")
    exposure_parts = ctx.parts("raw_exposures")
    if exposure_parts and not log_parts:
        raise DataError(
            f"{ctx.round_id} has exposures, but [observations] path {section.path!r} has no rows "
            "for it. Deliver that week's logs, or remove its exposures."
        )
    if not log_parts:
        return {}, []
    if not section.unit:
        require_distinct_files(ctx, "observations")

    judge = Judge("observations", ctx.round_id, observation_rules(section), ctx.store)
    tallies = {"observations": Tally()}
    if exposure_parts:
        tallies["exposures"] = Tally()
    partitions = max(partitions_for(log_parts), partitions_for(exposure_parts, _EXPOSURES_PER_ROW))
    with scratch_folder(ctx.store) as folder:
        shuffle = Shuffle(folder, partitions)
        if isinstance(section.exposures, Exposures):
            long_table = spill_long_exposures(ctx, section.exposures, shuffle, known_campaigns)
            campaigns = long_table.campaigns
        else:
            long_table = None
            campaigns = find_wide_campaigns(ctx, section, log_parts, known_campaigns)
        spill_part = partial(_spill_part, ctx.store, ctx.round_id, section, shuffle, campaigns)
        files = list(ctx.map(spill_part, place_parts(log_parts)))

        judge_partition = partial(
            _judge_partition, section, judge, shuffle, files, long_table, len(campaigns)
        )
        losses = []
        exposures = np.zeros((len(campaigns), 2))
        for done, judged in enumerate(ctx.map(judge_partition, range(partitions)), start=1):
            ctx.progress(f"logs, part {done} of {partitions}")
            if judged.clean_parts:
                ctx.write_parts("observation_rows", judged.clean_parts)
            losses.append(judged.losses)
            exposures += judged.exposures
            for source, tally in tallies.items():
                tally.add(judged.tallies[source])
    if tallies["observations"].used:
        ctx.write("exposure_campaigns", pa.table({"campaign_id": pa.array(campaigns, pa.string())}))
    sums = pd.DataFrame(losses).sum()
    lost_share = sums["lost_rows"] / max(sums["lost_rows"] + sums["rows"], 1)
    by_campaign = pd.DataFrame(exposures, campaigns, ["kept", "lost"])
    return tallies, _loss_faults(sums.to_frame().T) + lost_exposure_faults(by_campaign, lost_share)


def _loss_faults(sums: pd.DataFrame) -> list[Fault]:
    """A fault for all of the logs if their one row of loss sums calls for it."""
    excess = excess_share(sums).item()
    if not excess > MOST_EXCESS_SHARE:
        return []
    detail = (
        f"{sums['lost_rows'].item():,.0f} quarantined rows of the logs hold about {excess:.1%} "
        "more of the outcome than their share"
    )
    return [Fault(None, "rows_left_out", "losses_small", detail, "observations")]


def _spill_part(
    store: Store,
    round_id: str,
    section: Observations,
    shuffle: Shuffle,
    campaigns: list[str],
    placed: PlacedPart,
) -> str:
    """Spills a part of the logs by unit, and returns the file's name."""
    rows = read_with_unit_ids(store, placed, prefix=f"observations:{round_id}")
    if isinstance(section.exposures, str):
        rows = with_exposure_lists(section, rows, campaigns)
    return shuffle.spill_by_unit(with_missing_outcomes_applied(rows, section.missing_outcome))


def _judge_partition(
    section: Observations,
    judge: Judge,
    shuffle: Shuffle,
    files: list[str],
    long_table: LongExposures | None,
    campaign_count: int,
    partition: int,
) -> _JudgedPartition:
    """Judges one partition of the logs, joins any long table to it, and stores its clean rows."""
    rows = shuffle.gather(files, partition)
    hashes = rows["unit_hash"].to_numpy()
    facts = repeat_facts(rows, ["unit_id"], shares_hash(hashes))
    passed, tally = judge.screen(rows, facts)
    terms = loss_terms(rows, section.outcome, passed, lost=~passed & (facts["earlier_copies"] == 0))
    tallies = {"observations": tally}

    columns = ["unit_id", "outcome", *covariate_columns(rows.column_names)]
    if long_table is None:
        columns.append("exposures")
        counted = passed | (facts["earlier_copies"] == 0)
        seen = rows["exposures"].filter(counted).combine_chunks()
        is_kept = passed[counted][pc.list_parent_indices(seen).to_numpy()]
        exposures = count_exposures(
            seen.flatten().to_numpy().astype(np.intp), is_kept, campaign_count
        )
    clean = rows.select(columns).take(positions_by_hash(hashes, passed))
    if long_table is not None:
        joined = long_table.join(
            partition, clean_units=clean["unit_id"], rejected_units=rows["unit_id"].filter(~passed)
        )
        clean = with_column(clean, "exposures", joined.exposures)
        tallies["exposures"] = joined.tally
        exposures = joined.counts
    return _JudgedPartition(
        clean_parts=store_in_halves(judge.store, clean),
        tallies=tallies,
        exposures=exposures,
        losses={name: term.sum() for name, term in terms.items()},
    )
