"""Turns `raw_experiments` into `experiment_rows`, in three passes.

1. Each part is spilled by unit, and its labels are counted. The counts give the round's layout.
2. Each partition of units is judged, and its clean rows are spilled by block of campaigns.
3. Each block is assembled into whole campaigns, and stored as one part.

Rows that only say who was assigned go the same way, and become `assignment_rows`. Totals, and
buyers with the sizes of their arms, become `counted_rows`: see `counted.py`.
"""

from collections import Counter
from functools import partial
from typing import NamedTuple

import pandas as pd
import pyarrow as pa

from liftloop.schemas.checks import Check
from liftloop.schemas.config.experiments import Experiments
from liftloop.schemas.manifest import Artifact
from liftloop.schemas.suites import experiment_rules
from liftloop.tasks.engine.stage import StageContext
from liftloop.tasks.shared.faults import Fault
from liftloop.tasks.validation.arm_checks import attrition_checks, split_test_checks
from liftloop.tasks.validation.arms import SHARED, Arm, ArmNames, Labels, Layout, lay_out
from liftloop.tasks.validation.blocks import Blocks, block_campaigns
from liftloop.tasks.validation.experiment_facts import (
    find_split_clusters,
    written_labels,
)
from liftloop.tasks.validation.experiment_judge import PartitionJudge, judge_all_partitions
from liftloop.tasks.validation.judge import Judge
from liftloop.tasks.validation.lost_outcomes import losses_by_arm
from liftloop.tasks.validation.rows import (
    require_distinct_files,
    with_missing_outcomes_applied,
)
from liftloop.tasks.validation.shapes import Shaper
from liftloop.tasks.validation.shuffle import (
    PlacedPart,
    Shuffle,
    partitions_for,
    place_parts,
    read_with_unit_ids,
    scratch_folder,
)
from liftloop.tasks.validation.sizes import (
    Sizes,
    judge_sizes,
    read_sizes,
    sizes_for_buyers,
    sizes_without_buyers,
    units_by_labels,
)
from liftloop.tasks.validation.tally import Tally
from liftloop.warehouse.store import Store

_ARM_NAMES_SCHEMA = pa.schema({"test": pa.string(), "arm": pa.string(), "campaign_id": pa.string()})


class _SpilledPart(NamedTuple):
    """A part's scratch file, and its readable `rows` by `campaign`, `arm` and any `cluster`."""

    file: str
    label_counts: pd.DataFrame


class _StoredBlock(NamedTuple):
    """A block's clean rows, if it has any, and what was found in them."""

    part: Artifact | None
    checks: list[Check]
    faults: list[Fault]


class Validated(NamedTuple):
    """The tallies of `experiments` and `sizes` where they have rows, and the faults of tests."""

    tallies: dict[str, Tally]
    faults: list[Fault]


def validate_experiments(
    ctx: StageContext, section: Experiments, known_campaigns: list[str] | None
) -> Validated:
    """Writes the clean rows of the round's tests, and the checks on their arms.

    Args:
        ctx: The stage's context.
        section: The config of the source.
        known_campaigns: The ids in `[campaigns]`, or None if any id will do.
    """
    parts = ctx.parts("raw_experiments")
    sizes = read_sizes(ctx, section)
    if not parts:
        return Validated(tallies=sizes_without_buyers(ctx, sizes), faults=[])
    if not section.unit or section.repeated_rows:
        require_distinct_files(ctx, "experiments")
    rules = experiment_rules(section, known_campaigns)
    with scratch_folder(ctx.store) as folder:
        by_unit = Shuffle(folder, partitions_for(parts))
        spill_part = partial(_spill_part, ctx.store, ctx.round_id, section, by_unit)
        spilled = list(ctx.map(spill_part, place_parts(parts)))
        label_counts = pd.concat([part.label_counts for part in spilled])
        counts = _rows_by_labels(label_counts)
        tallies = {}
        arm_sizes: dict[str, Sizes] = {}
        if section.sizes:
            sizes = sizes_for_buyers(ctx, section, sizes, counts)
            labels = counts + units_by_labels(sizes)
            layout = _lay_out_round(ctx, section, labels, known_campaigns, parts[0])
            arm_sizes, tallies["sizes"] = judge_sizes(
                ctx, section.sizes, sizes, layout, known_campaigns
            )
        else:
            layout = _lay_out_round(ctx, section, counts, known_campaigns, parts[0])

        blocks = block_campaigns(layout, counts, known_campaigns)
        by_block = Shuffle(folder, blocks.count)
        partition_judge = PartitionJudge(
            judge=Judge("experiments", ctx.round_id, rules, ctx.store),
            section=section,
            next_week=ctx.config.project.first_day(ctx.round_id, weeks_later=1),
            layout=layout,
            blocks=blocks,
            split_clusters=find_split_clusters(label_counts, layout) if section.cluster else None,
            by_unit=by_unit,
            unit_files=[part.file for part in spilled],
            by_block=by_block,
        )
        judged = judge_all_partitions(ctx, partition_judge)

        shaper = Shaper(
            section, ctx.round_id, layout, arm_sizes, judged.findings.varying_covariates
        )
        store_block = partial(_store_block, ctx.store, shaper, blocks, by_block, judged.files)
        stored = []
        if not any(tally.is_fatal for tally in tallies.values()):
            stored = list(ctx.map(store_block, range(len(blocks.campaigns))))
        clean_parts = [block.part for block in stored if block.part]
        if clean_parts:
            ctx.write_parts(shaper.output, clean_parts)

    campaigns = [campaign for block in blocks.campaigns for campaign in block]
    ctx.write_checks(
        attrition_checks(
            layout, campaigns, kept_by_role=judged.kept_by_role, lost_by_role=judged.lost_by_role
        )
    )
    if campaigns and not section.has_assignments:
        ctx.write("round_losses", losses_by_arm(judged.losses, layout, campaigns))
    ctx.write_checks(split_test_checks(layout, campaigns))
    ctx.write_checks(check for block in stored for check in block.checks)
    ctx.write_checks(judged.findings.checks(section))
    faults = [fault for block in stored for fault in block.faults]
    faults += judged.findings.faults(layout, campaigns)
    return Validated(tallies={"experiments": judged.tally, **tallies}, faults=faults)


def _spill_part(
    store: Store, round_id: str, section: Experiments, by_unit: Shuffle, placed: PlacedPart
) -> _SpilledPart:
    """Spills a part by unit, and counts its readable rows by campaign, arm and cluster."""
    rows = read_with_unit_ids(store, placed, prefix=f"experiments:{round_id}")
    labels = written_labels(rows)
    if section.cluster:
        labels = labels.append_column("cluster", rows["cluster"])
    readable = labels.filter(rows["problem"].is_null())
    groups = readable.group_by(labels.column_names, use_threads=False)
    label_counts = groups.aggregate([([], "count_all")]).to_pandas()
    if not section.has_assignments:
        rows = with_missing_outcomes_applied(rows, section.missing_outcome)
    return _SpilledPart(
        file=by_unit.spill_by_unit(rows),
        label_counts=label_counts.rename(columns={"count_all": "rows"}),
    )


def _rows_by_labels(label_counts: pd.DataFrame) -> Counter[Labels]:
    totals = label_counts.groupby(["campaign", "arm"])["rows"].sum()
    return Counter(
        {Labels(campaign=campaign, arm=arm): int(rows) for (campaign, arm), rows in totals.items()}
    )


def _lay_out_round(
    ctx: StageContext,
    section: Experiments,
    counts: Counter[Labels],
    known_campaigns: list[str] | None,
    first_part: Artifact,
) -> Layout:
    """Lays out the round's tests, and hands the arms' ids on to the next round in `arm_names`."""
    first_file = ctx.store.get(first_part, ["file"])["file"][0].as_py()
    layout = lay_out(
        section,
        counts,
        known_campaigns=known_campaigns,
        earlier_names=_earlier_arm_names(ctx),
        place=f"{ctx.round_id} in {first_file}",
    )
    rows = [
        {"test": arm.test, "arm": arm.label, "campaign_id": layout.arm_names[arm]}
        for arm in sorted(layout.arm_names)
    ]
    ctx.write("arm_names", pa.Table.from_pylist(rows, _ARM_NAMES_SCHEMA))
    return layout


def _earlier_arm_names(ctx: StageContext) -> ArmNames:
    return {
        Arm(test=row["test"], label=row["arm"]): row["campaign_id"]
        for part in ctx.previous_parts("arm_names")
        for row in ctx.store.get(part).to_pylist()
    }


def _store_block(
    store: Store,
    shaper: Shaper,
    blocks: Blocks,
    by_block: Shuffle,
    files: list[str],
    block: int,
) -> _StoredBlock:
    """Stores the campaigns of one block as a part, unless they have no clean rows."""
    layout = shaper.layout
    campaigns = blocks.campaigns[block]
    rows = by_block.gather(files, block)
    if any(layout.comparisons[campaign].control_test == SHARED for campaign in campaigns):
        rows = pa.concat_tables([rows, by_block.gather(files, blocks.shared)]).combine_chunks()
    clean, checks, faults = shaper.shape(campaigns, rows)
    return _StoredBlock(part=store.put(clean) if len(clean) else None, checks=checks, faults=faults)
