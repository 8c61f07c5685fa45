"""Judges the rows of `[experiments]`, a partition of units at a time."""

import datetime
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from liftloop.schemas.config.experiments import Experiments
from liftloop.tasks.engine.stage import StageContext
from liftloop.tasks.validation.arms import Layout
from liftloop.tasks.validation.assignments import assignment_facts, clean_assignments
from liftloop.tasks.validation.blocks import Blocks
from liftloop.tasks.validation.experiment_facts import (
    experiment_facts,
    look_up_roles,
)
from liftloop.tasks.validation.judge import Judge
from liftloop.tasks.validation.lost_outcomes import losses_by_role
from liftloop.tasks.validation.row_findings import RowFindings
from liftloop.tasks.validation.rows import (
    BOOKKEEPING_COLUMNS,
    with_column,
    without_columns,
)
from liftloop.tasks.validation.shuffle import (
    Shuffle,
)
from liftloop.tasks.validation.spans import span_facts, with_spans
from liftloop.tasks.validation.summing import sum_by_unit
from liftloop.tasks.validation.tally import Tally
from liftloop.tasks.validation.totals import total_facts

# What a row no longer needs once it is judged and has a role.
_SPENT_COLUMNS = (*BOOKKEEPING_COLUMNS, "entered", "campaign_id", "arm")


class JudgedRows(NamedTuple):
    """The scratch files with some partitions' clean rows, and what became of all their rows."""

    files: list[str]
    tally: Tally
    kept_by_role: NDArray[np.int64]
    lost_by_role: NDArray[np.int64]
    findings: RowFindings
    losses: pd.DataFrame  # by role


@dataclass(frozen=True)
class PartitionJudge:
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

    def __call__(self, partition: int) -> JudgedRows:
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
        if self.section.count:
            facts |= total_facts(self.section, rows)
        passed, tally = self.judge.screen(rows, facts | spans)

        role_of_row = row_roles.positions
        clean = with_column(clean, "role", role_of_row).filter(passed)
        varying: frozenset[str] = frozenset()
        if self.section.repeated_rows:
            clean, varying = sum_by_unit(self.section, clean, row_roles.roles)
        file = self.by_block.spill(clean, self.blocks.block_of_role[clean["role"].to_numpy()])

        lost = ~passed
        if self.section.unit or self.section.count:
            lost &= facts["earlier_copies"] == 0  # an arm loses nothing with a mere copy
        if self.section.has_assignments:
            lost &= ~facts["is_later_assignment"]
        if self.section.entered:
            lost &= ~spans["has_no_days"]  # nor with a unit that is not in the test yet
        losses = losses_by_role(self.section, rows, row_roles, passed, lost)
        lost &= ~row_roles.are("unreadable")
        role_count = len(self.layout.roles)
        return JudgedRows(
            files=[file],
            losses=losses,
            tally=tally,
            kept_by_role=np.bincount(role_of_row[passed], minlength=role_count),
            lost_by_role=np.bincount(role_of_row[lost], minlength=role_count),
            findings=RowFindings.of(
                self.section,
                rows,
                row_roles,
                facts,
                passed=passed,
                lost=lost,
                varying_covariates=varying,
            ),
        )


def judge_all_partitions(ctx: StageContext, partition_judge: PartitionJudge) -> JudgedRows:
    """Judges each partition, and adds up what became of their rows."""
    partitions = partition_judge.by_unit.partitions
    role_count = len(partition_judge.layout.roles)
    files = []
    tally = Tally()
    kept_by_role = np.zeros(role_count, np.int64)
    lost_by_role = np.zeros(role_count, np.int64)
    findings = []
    losses = []
    for done, judged in enumerate(ctx.map(partition_judge, range(partitions)), start=1):
        ctx.progress(f"tests, part {done} of {partitions}")
        files.extend(judged.files)
        tally.add(judged.tally)
        kept_by_role += judged.kept_by_role
        lost_by_role += judged.lost_by_role
        findings.append(judged.findings)
        losses.append(judged.losses)
    return JudgedRows(
        files=files,
        tally=tally,
        kept_by_role=kept_by_role,
        lost_by_role=lost_by_role,
        findings=RowFindings.joined(findings),
        losses=sum(losses),
    )
