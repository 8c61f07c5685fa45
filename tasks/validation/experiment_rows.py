"""Turns `raw_experiments` into `experiment_rows`, in three passes.

1. Each part is spilled by unit, and its labels are counted. The counts give the round's layout.
2. Each partition of units is judged, and its clean rows are spilled by block of campaigns.
3. Each block is assembled into whole campaigns, and stored as one part.

Rows that only say who was assigned go the same way, and become `assignment_rows`.
"""

import datetime
from collections import Counter
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from liftloop.schemas.config.experiments import Experiments
from liftloop.schemas.manifest import Artifact
from liftloop.schemas.suites import experiment_rules
from liftloop.tasks.engine.stage import StageContext
from liftloop.tasks.validation.arm_checks import attrition_checks, split_test_checks
from liftloop.tasks.validation.arms import SHARED, Arm, ArmNames, Labels, Layout, lay_out
from liftloop.tasks.validation.assignments import assignment_facts, clean_assignments
from liftloop.tasks.validation.blocks import Blocks, block_campaigns
from liftloop.tasks.validation.comparisons import assemble_campaigns
from liftloop.tasks.validation.experiment_facts import (
    experiment_facts,
    find_split_clusters,
    look_up_roles,
    written_labels,
)
from liftloop.tasks.validation.judge import Judge
from liftloop.tasks.validation.rows import (
    BOOKKEEPING_COLUMNS,
    require_distinct_files,
    with_column,
    with_missing_outcomes_applied,
    without_columns,
)
from liftloop.tasks.validation.shuffle import (
    PlacedPart,
    Shuffle,
    partitions_for,
    place_parts,
    read_with_unit_ids,
    scratch_folder,
)
from liftloop.tasks.validation.spans import span_facts, with_spans
from liftloop.tasks.validation.tally import Tally
from liftloop.warehouse.store import Store

# What a row no longer needs once it is judged and has a role.
_SPENT_COLUMNS = (*BOOKKEEPING_COLUMNS, "date", "entered", "campaign_id", "arm")
_ARM_NAMES_SCHEMA = pa.schema({"test": pa.string(), "arm": pa.string(), "campaign_id": pa.string()})


class _SpilledPart(NamedTuple):
    """A part's scratch file, and its readable `rows` by `campaign`, `arm` and any `cluster`."""

    file: str
    label_counts: pd.DataFrame


class _JudgedRows(NamedTuple):
    """The scratch files with some partitions' clean rows, and what became of all their rows."""

    files: list[str]
    tally: Tally
    kept_by_role: NDArray[np.int64]
    lost_by_role: NDArray[np.int64]


@dataclass(frozen=True)
class _PartitionJudge:
    """Judges partitions of units. It can be sent to a worker."""

    judge: Judge
    section: Experiments
    next_week: datetime.date
    layout: Layout
    blocks: Blocks
    split_clusters: pd.DataFrame | None
    by_unit: Shuffle
    unit_files: list[str]
    by_block: Shuffle

    def __call__(self, partition: int) -> _JudgedRows:
        """Judges one partition, and spills its clean rows by block of campaigns."""
        rows = self.by_unit.gather(self.unit_files, partition)
        row_roles = look_up_roles(rows, self.layout)
        facts = experiment_facts(self.section, self.layout, rows, row_roles, self.split_clusters)
        spans = span_facts(self.section, self.next_week, rows, row_roles.are("treated"))
        if self.section.has_assignments:
            facts |= assignment_facts(self.section, rows, row_roles)
            clean = clean_assignments(rows, row_roles)
        else:
            clean = without_columns(with_spans(self.section, self.next_week, rows), _SPENT_COLUMNS)
        passed, tally = self.judge.screen(rows, facts | spans)

        role_of_row = row_roles.positions
        clean = with_column(clean, "role", role_of_row)
        block_of_row = self.blocks.block_of_role[role_of_row[passed]]
        file = self.by_block.spill(clean.filter(passed), block_of_row)

        lost = ~passed & ~row_roles.are("unreadable")
        if self.section.unit:
            lost &= facts["earlier_copies"] == 0  # an arm loses nothing with a mere copy
        if self.section.has_assignments:
            lost &= ~facts["is_later_assignment"]
        if self.section.entered:
            lost &= ~spans["has_no_days"]  # nor with a unit that is not in the test yet
        role_count = len(self.layout.roles)
        return _JudgedRows(
            files=[file],
            tally=tally,
            kept_by_role=np.bincount(role_of_row[passed], minlength=role_count),
            lost_by_role=np.bincount(role_of_row[lost], minlength=role_count),
        )


def validate_experiments(
    ctx: StageContext, section: Experiments, known_campaigns: list[str] | None
) -> Tally:
    """Writes the clean rows of the round's tests, and the checks on their arms.

    Args:
        ctx: The stage's context.
        section: The config of the source.
        known_campaigns: The ids in `[campaigns]`, or None if any id will do.
    """
    parts = ctx.parts("raw_experiments")
    if not section.unit:
        require_distinct_files(ctx, "experiments")
    rules = experiment_rules(section, known_campaigns)
    with scratch_folder(ctx.store) as folder:
        by_unit = Shuffle(folder, partitions_for(parts))
        spill_part = partial(_spill_part, ctx.store, ctx.round_id, section, by_unit)
        spilled = list(ctx.map(spill_part, place_parts(parts)))
        label_counts = pd.concat([part.label_counts for part in spilled])
        counts = _rows_by_labels(label_counts)
        layout = _lay_out_round(ctx, section, counts, known_campaigns, parts[0])

        blocks = block_campaigns(layout, counts, known_campaigns)
        by_block = Shuffle(folder, blocks.count)
        partition_judge = _PartitionJudge(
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
        judged = _judge_all_partitions(ctx, partition_judge)

        store_block = partial(
            _store_block, ctx.store, section, layout, blocks, by_block, judged.files
        )
        clean_parts = [part for part in ctx.map(store_block, range(len(blocks.campaigns))) if part]
        if clean_parts:
            output = "assignment_rows" if section.has_assignments else "experiment_rows"
            ctx.write_parts(output, clean_parts)

    campaigns = [campaign for block in blocks.campaigns for campaign in block]
    ctx.write_checks(
        attrition_checks(
            layout, campaigns, kept_by_role=judged.kept_by_role, lost_by_role=judged.lost_by_role
        )
    )
    ctx.write_checks(split_test_checks(layout, campaigns))
    return judged.tally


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


def _judge_all_partitions(ctx: StageContext, partition_judge: _PartitionJudge) -> _JudgedRows:
    partitions = partition_judge.by_unit.partitions
    role_count = len(partition_judge.layout.roles)
    files = []
    tally = Tally()
    kept_by_role = np.zeros(role_count, np.int64)
    lost_by_role = np.zeros(role_count, np.int64)
    for done, judged in enumerate(ctx.map(partition_judge, range(partitions)), start=1):
        ctx.progress(f"tests, part {done} of {partitions}")
        files.extend(judged.files)
        tally.add(judged.tally)
        kept_by_role += judged.kept_by_role
        lost_by_role += judged.lost_by_role
    return _JudgedRows(
        files=files, tally=tally, kept_by_role=kept_by_role, lost_by_role=lost_by_role
    )


def _store_block(
    store: Store,
    section: Experiments,
    layout: Layout,
    blocks: Blocks,
    by_block: Shuffle,
    files: list[str],
    block: int,
) -> Artifact | None:
    """Stores the campaigns of one block as a part, unless they have no clean rows."""
    campaigns = blocks.campaigns[block]
    rows = by_block.gather(files, block)
    if any(layout.comparisons[campaign].control_test == SHARED for campaign in campaigns):
        rows = pa.concat_tables([rows, by_block.gather(files, blocks.shared)]).combine_chunks()
    clean = assemble_campaigns(section, layout, campaigns, rows)
    return store.put(clean) if len(clean) else None
