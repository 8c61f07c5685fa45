"""Split the audience among the planned tests, and put each unit in an arm.

The audience is read part by part. What stays in memory is a few bytes for each assigned unit.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from liftloop.methods.arrays import Flags, Hashes
from liftloop.methods.seeds import hash_ids
from liftloop.methods.trees import Tree
from liftloop.methods.trees.randomise import Allocation, allocate
from liftloop.methods.trees.tree import reads_as_text, strata_of
from liftloop.schemas.checks import Check
from liftloop.schemas.columns import covariate_column, covariate_columns
from liftloop.schemas.config import Config
from liftloop.schemas.config.design import DesignSettings
from liftloop.schemas.manifest import Artifact
from liftloop.tasks.engine.stage import StageContext, needs, stage
from liftloop.tasks.planning.lottery import Lottery, open_lottery, winning_numbers
from liftloop.warehouse.store import Store

_PUBLISHED_COLUMNS = ["campaign_id", "unit_id", "stratum", "probability", "treated"]


@dataclass(frozen=True)
class _PlannedTest:
    """A test whose units are the free ones with lottery numbers in a range, both ends included."""

    campaign: str
    tree: Tree
    first_number: np.uint64
    last_number: np.uint64
    arm_seed: int


@dataclass(frozen=True)
class _Members:
    """A test's units in one part of the audience: their rows, strata, and keys to draw arms by."""

    rows: NDArray[np.int32]
    stratum: NDArray[np.int32]
    arm_keys: Hashes


@dataclass(frozen=True)
class _DrawnTest:
    """A test whose arms are drawn. Both lists have an entry for each part of the audience."""

    test: _PlannedTest
    allocation: Allocation
    members: list[_Members]
    treated: list[Flags]


def _skip(config: Config) -> str | None:
    if not config.design.assign:
        return "[design] assign is off"
    if no_audience := needs("audience")(config):
        return no_audience
    if config.experiments is not None and config.experiments.cluster is not None:
        return "tests are randomised by cluster"
    return None


@stage("assign", version=2, skip=_skip, frozen=True, only_when_issuing=True)
def assign(ctx: StageContext) -> None:
    """Draws each planned test's units and their arms, and writes `assignments`.

    For `match` it also keeps `assigned_units`, which has the units' covariates. Row i of
    `assigned_parts` names the campaign of part i of `assigned_units`.
    """
    designs = ctx.read("designs")
    trees = ctx.read("trees")
    if designs is None or trees is None:
        return
    audience = ctx.parts("audience_rows")
    settings = ctx.config.design
    lottery = open_lottery(ctx)
    winners = winning_numbers(ctx, lottery, audience, count=int(designs["units"].sum()))
    tests = _share_out(ctx, designs, trees, winners)
    members_by_part = list(ctx.map(partial(_find_members, ctx.store, lottery, tests), audience))

    drawn_tests = []
    for test in tests:
        members = [in_part[test.campaign] for in_part in members_by_part]
        drawn = _draw_arms(test, members, settings)
        if drawn is not None:
            drawn_tests.append(drawn)
    if drawn_tests:
        _write_assignments(ctx, audience, drawn_tests)
    ctx.write_checks(_size_checks(designs, drawn_tests, len(winners), lottery))


def _share_out(
    ctx: StageContext, designs: pd.DataFrame, trees: pd.DataFrame, winners: Hashes
) -> list[_PlannedTest]:
    """Gives each test a run of the winning numbers. With too few, all tests shrink in proportion.

    A test that gets no unit is left out.
    """
    tree_json = dict(zip(trees["campaign_id"], trees["json"], strict=True))
    planned_total = max(int(designs["units"].sum()), 1)
    tests = []
    start = 0
    for campaign, planned_so_far in zip(
        designs["campaign_id"], designs["units"].cumsum(), strict=True
    ):
        end = int(planned_so_far) * len(winners) // planned_total
        if end > start:
            tests.append(
                _PlannedTest(
                    campaign=campaign,
                    tree=Tree.from_json(tree_json[campaign]),
                    first_number=winners[start],
                    last_number=winners[end - 1],
                    arm_seed=ctx.seed(campaign),
                )
            )
        start = end
    return tests


def _find_members(
    store: Store, lottery: Lottery, tests: list[_PlannedTest], part: Artifact
) -> dict[str, _Members]:
    """Each test's units in one part of the audience, by campaign."""
    audience = store.get(part)
    numbers = lottery.numbers(audience)
    is_free = lottery.is_free(numbers)
    members = {}
    for test in tests:
        in_test = is_free & (numbers >= test.first_number) & (numbers <= test.last_number)
        rows = np.flatnonzero(in_test).astype(np.int32)
        units = audience.take(rows)
        members[test.campaign] = _Members(
            rows=rows,
            stratum=_find_strata(test.tree, units),
            arm_keys=hash_ids(units["unit_id"], test.arm_seed),
        )
    return members


def _find_strata(tree: Tree, units: pa.Table) -> NDArray[np.int32]:
    """Finds each unit's stratum.

    A covariate that the audience lacks, or holds as text where the tree wants a number, counts as
    missing.
    """
    covariates = pd.DataFrame(index=range(units.num_rows))
    for name in tree.columns:
        column = covariate_column(name)
        values = units[column].to_pandas() if column in units.column_names else np.nan
        if not reads_as_text(tree, name):
            values = pd.to_numeric(values, errors="coerce")
        covariates[name] = values
    return tree.apply(covariates)


def _draw_arms(
    test: _PlannedTest, members: list[_Members], settings: DesignSettings
) -> _DrawnTest | None:
    """Draws a test's arms over all parts at once, or gives None if it has too few units."""
    stratum = np.concatenate([in_part.stratum for in_part in members])
    allocation = allocate(
        test.tree, np.bincount(stratum), settings.randomisation, settings.max_holdout
    )
    if not allocation.has_enough_units:
        return None
    keys = np.concatenate([in_part.arm_keys for in_part in members])
    treated = allocation.draw(allocation.joined_stratum[stratum], keys)
    part_ends = np.cumsum([len(in_part.rows) for in_part in members])
    return _DrawnTest(
        test=test, allocation=allocation, members=members, treated=np.split(treated, part_ends[:-1])
    )


def _write_assignments(
    ctx: StageContext, audience: list[Artifact], drawn_tests: list[_DrawnTest]
) -> None:
    """Writes `assigned_units` for each test and audience part, and `assignments` for each part."""
    campaign_of_part = []
    for part_number, part in enumerate(audience):
        audience_rows = ctx.store.get(part)
        tables = []
        for drawn in drawn_tests:
            if len(drawn.members[part_number].rows) == 0:
                continue
            units = _assigned_units(drawn, part_number, audience_rows)
            ctx.write("assigned_units", units)
            campaign_of_part.append(drawn.test.campaign)
            tables.append(units)
        if tables:
            ctx.write("assignments", pa.concat_tables(tables).select(_PUBLISHED_COLUMNS))
    ctx.write("assigned_parts", pd.DataFrame({"campaign_id": campaign_of_part}))


def _assigned_units(drawn: _DrawnTest, part_number: int, audience_rows: pa.Table) -> pa.Table:
    """A test's units in one part of the audience, with their arms, subgroups and covariates."""
    members = drawn.members[part_number]
    units = audience_rows.take(members.rows)
    stratum = drawn.allocation.joined_stratum[members.stratum]
    subgroups = pa.array([stratum.subgroup for stratum in strata_of(drawn.test.tree)])
    columns = {
        "campaign_id": pa.repeat(drawn.test.campaign, units.num_rows),
        "unit_id": units["unit_id"],
        "stratum": pa.array(stratum).cast(pa.string()),
        "probability": drawn.allocation.probability[stratum],
        "treated": drawn.treated[part_number],
        "subgroup": subgroups.take(members.stratum - 1),  # strata are numbered from 1
    }
    covariates = {name: units[name] for name in covariate_columns(units.column_names)}
    return pa.table(columns | covariates)


def _size_checks(
    designs: pd.DataFrame, drawn_tests: list[_DrawnTest], available: int, lottery: Lottery
) -> list[Check]:
    """Checks that each test got its planned units, of which the lottery found `available`."""
    sizes = {drawn.test.campaign: int(drawn.allocation.units.sum()) for drawn in drawn_tests}
    needed = designs["units"].sum()
    shortage = ""
    if available < needed:
        which = " outside running tests" if len(lottery.busy) else ""
        shortage = f": the audience has {available:,}{which} and the plan needs {needed:,}"

    checks = []
    for campaign, planned in zip(designs["campaign_id"], designs["units"], strict=True):
        size = sizes.get(campaign, 0)
        detail = f"{size:,} of {planned:,} planned units assigned"
        if size < planned:
            detail += shortage + _consequence(size, planned)
        checks.append(Check(campaign, "audience_size", passed=size >= planned, detail=detail))
    return checks


def _consequence(size: int, planned: int) -> str:
    """What follows from a test that is smaller than planned, as the end of a sentence."""
    if size == 0:
        return "; an arm would have fewer than 2 units"
    return f", so the detectable effect is {(planned / size) ** 0.5:.2f} times that planned"
