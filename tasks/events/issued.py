"""The tests that liftloop issued and that are read from events alone.

Such a test starts with the week after its issue. The output `read_waves` carries those that are
not over: a row for each `part` of the `assigned_units` of the round that `issued` it, with its
`campaign_id` and the `weeks` of its plan.
"""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from liftloop.methods.trees.adherence import follows_assignment
from liftloop.schemas.config.experiments import Experiments
from liftloop.schemas.manifest import Artifact
from liftloop.schemas.rounds import weeks_between
from liftloop.tasks.engine.stage import StageContext
from liftloop.tasks.shared.parts import load_parts
from liftloop.tasks.shared.running import planned_weeks
from liftloop.tasks.validation.rows import with_column, without_columns
from liftloop.tasks.validation.shuffle import unit_hashes

_COLUMNS = ["campaign_id", "issued", "part", "weeks"]


@dataclass(frozen=True)
class IssuedTest:
    """One campaign's test as a round gave it out.

    Attributes:
        campaign: The campaign.
        issued: That round.
        weeks: How long its plan has it run.
        week: Which of its weeks the present round is, from 1.
        parts: Its parts of `assigned_units`, by their position there.
    """

    campaign: str
    issued: str
    weeks: int
    week: int
    parts: dict[int, Artifact]

    @property
    def unit_count(self) -> int:
        """How many units it has."""
        return sum(part.rows for part in self.parts.values())

    def window_days(self, section: Experiments) -> int:
        """For how long its units are counted in one row. That is at least into its last week."""
        return section.window_days or 0 if section.window_weeks >= self.weeks else 7 * self.weeks

    def last_week(self, section: Experiments) -> int:
        """The last week in which it has rows.

        Week by week, that is the one after its end, in which `match` looks for late purchases.
        """
        return math.ceil(self.window_days(section) / 7) if section.has_window else self.weeks + 1


def issued_tests(ctx: StageContext) -> list[IssuedTest]:
    """The tests that the round before issued or handed on, newest first."""
    frames = [ctx.previous("read_waves")]
    just_issued = ctx.previous("assigned_parts")
    if just_issued is not None:
        issued, _ = ctx.history_parts("assigned_parts")[-1]
        (plan,) = ctx.previous_parts("plans")
        weeks = just_issued["campaign_id"].map(planned_weeks(ctx, plan))
        frames.insert(
            0, just_issued.assign(issued=issued, part=range(len(just_issued)), weeks=weeks)
        )
    if all(frame is None for frame in frames):
        return []
    parts_by_round: dict[str, list[Artifact]] = {}
    for round_id, part in ctx.history_parts("assigned_units"):
        parts_by_round.setdefault(round_id, []).append(part)
    tests = pd.concat(frames).groupby(["campaign_id", "issued", "weeks"], sort=False)["part"]
    return [
        IssuedTest(
            campaign=campaign,
            issued=issued,
            weeks=int(weeks),
            week=weeks_between(issued, ctx.round_id),
            parts={position: parts_by_round[issued][position] for position in positions},
        )
        for (campaign, issued, weeks), positions in tests
    ]


def carry_tests(ctx: StageContext, section: Experiments, tests: list[IssuedTest]) -> None:
    """Hands on those of the tests that have rows still to come."""
    rows = [
        (test.campaign, test.issued, position, test.weeks)
        for test in tests
        if test.week < test.last_week(section)
        for position in test.parts
    ]
    if rows:
        ctx.write("read_waves", pd.DataFrame(rows, columns=_COLUMNS))


def load_units(ctx: StageContext, test: IssuedTest) -> pa.Table:
    """A test's units, with their `unit_hash`, and a `file` and `row` for the quarantine."""
    units = without_columns(load_parts(ctx.store, test.parts.values()), ["subgroup"])
    units = with_column(units, "unit_hash", unit_hashes(units))
    units = with_column(units, "file", pa.repeat(f"the assignments of {test.issued}", len(units)))
    return with_column(units, "row", np.arange(1, len(units) + 1))


def is_logged(
    ctx: StageContext, section: Experiments, test: IssuedTest, assigned: pa.Table
) -> bool:
    """Whether the round's own assignments to a test's campaign are those that were issued."""
    units = load_units(ctx, test)
    position = pc.index_in(units["unit_hash"], assigned["unit_hash"])
    matched = units.filter(position.is_valid())
    return follows_assignment(
        matched["treated"].to_numpy(),
        assigned["treated"].take(position.drop_null()).to_numpy(),
        probability=matched["probability"].to_numpy(),
        stratum=matched["stratum"].to_pandas(),
        result_count=len(assigned),
        shared_control=section.campaign is None,
    )
