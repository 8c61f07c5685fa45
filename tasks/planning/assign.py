"""Split the audience among the planned tests, and put each unit in an arm.

The audience is read part by part. What stays in memory is a few bytes for each assigned unit.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from liftloop.methods.seeds import hash_ids
from liftloop.methods.trees import Tree
from liftloop.methods.trees.randomise import Allocation
from liftloop.schemas.config import Config
from liftloop.schemas.manifest import Artifact
from liftloop.tasks.engine.stage import StageContext, needs, stage
from liftloop.tasks.shared.running import running_assignments
from liftloop.warehouse.store import Store

_PUBLISHED = ["campaign_id", "unit_id", "stratum", "probability", "treated"]


@dataclass(frozen=True)
class _Test:
    """A planned test. Its units are those whose lottery number lies from `first` to `last`."""

    campaign: str
    tree: Tree
    first: np.uint64
    last: np.uint64
    arm_seed: int


@dataclass(frozen=True)
class _Members:
    """A test's units in one part of the audience."""

    rows: NDArray[np.int32]
    stratum: NDArray[np.int32]
    keys: NDArray[np.uint64]


def _skip(config: Config) -> str | None:
    if not config.design.assign:
        return "[design] assign is off"
    clustered = config.experiments is not None and config.experiments.cluster is not None
    return needs("audience")(config) or ("tests are randomised by cluster" if clustered else None)


@stage("assign", version=1, skip=_skip, frozen=True, only_when_issuing=True)
def assign(ctx: StageContext) -> None:
    """Also keeps `assigned_units`, with their covariates, for `match`: its part i is of row i of `assigned_parts`."""
    designs, exports = ctx.read("designs"), ctx.read("trees")
    if designs is None or exports is None:
        return
    parts, settings, seed = ctx.parts("audience_rows"), ctx.config.design, ctx.seed()
    planned = designs["units"].to_numpy(np.int64)
    busy = _busy_numbers(ctx, seed)
    numbers = _lowest_numbers(ctx, parts, seed, busy, int(planned.sum()))
    ends = [int(total) * len(numbers) // max(int(planned.sum()), 1) for total in planned.cumsum()]
    trees = dict(zip(exports["campaign_id"], exports["json"], strict=True))
    tests = [
        _Test(
            campaign,
            Tree.from_json(trees[campaign]),
            numbers[start],
            numbers[end - 1],
            ctx.seed(campaign),
        )
        for campaign, start, end in zip(designs["campaign_id"], [0, *ends], ends, strict=False)
        if end > start
    ]
    members = list(ctx.map(partial(_members, ctx.store, seed, busy, tests), parts))

    drawn = {}
    for position, test in enumerate(tests):
        pieces = [part[position] for part in members]
        stratum = np.concatenate([piece.stratum for piece in pieces])
        allocation = Allocation(
            test.tree, np.bincount(stratum), settings.randomisation, settings.max_holdout
        )
        if allocation.enough:
            treated = allocation.draw(
                allocation.joins[stratum], np.concatenate([piece.keys for piece in pieces])
            )
            drawn[position] = (
                allocation,
                np.split(treated, np.cumsum([len(piece.rows) for piece in pieces])),
            )

    kept = []
    for number, part in enumerate(parts if drawn else []):
        audience, tables = ctx.store.get(part), []
        for position, (allocation, treated_by_part) in drawn.items():
            if len((piece := members[number][position]).rows):
                tables.append(
                    _assigned(audience, tests[position], piece, allocation, treated_by_part[number])
                )
                ctx.write("assigned_units", tables[-1])
                kept.append(tests[position].campaign)
        if tables:
            ctx.write("assignments", pa.concat_tables(tables).select(_PUBLISHED))
    if kept:
        ctx.write("assigned_parts", pd.DataFrame({"campaign_id": kept}))
    sizes = {
        tests[position].campaign: int(allocation.units.sum())
        for position, (allocation, _) in drawn.items()
    }
    ctx.write("checks", _size_checks(designs, sizes, len(numbers), len(busy)))


def _busy_numbers(ctx: StageContext, seed: int) -> NDArray[np.uint64]:
    """The lottery numbers of the units in earlier tests that are still running, in order."""
    running = running_assignments(ctx)
    return np.sort(
        np.concatenate(
            [np.empty(0, np.uint64), *ctx.map(partial(_numbers, ctx.store, seed), running)]
        )
    )


def _lowest_numbers(
    ctx: StageContext, parts: list[Artifact], seed: int, busy: NDArray[np.uint64], count: int
) -> NDArray[np.uint64]:
    """The `count` lowest lottery numbers of free units, in order. A unit's number is a hash of its id."""
    lowest = np.empty(0, np.uint64)
    for numbers in ctx.map(partial(_numbers, ctx.store, seed), parts):
        lowest = np.concatenate([lowest, numbers[_free(numbers, busy)]])
        if len(lowest) > 2 * count:
            lowest = np.partition(lowest, count)[:count]
    return np.sort(lowest)[:count]


def _numbers(store: Store, seed: int, part: Artifact) -> NDArray[np.uint64]:
    return hash_ids(store.get(part, ["unit_id"])["unit_id"], seed)


def _free(numbers: NDArray[np.uint64], busy: NDArray[np.uint64]) -> NDArray[np.bool_]:
    if len(busy) == 0:
        return np.ones(len(numbers), bool)
    return np.asarray(busy[np.searchsorted(busy, numbers) % len(busy)] != numbers)


def _members(
    store: Store, seed: int, busy: NDArray[np.uint64], tests: list[_Test], part: Artifact
) -> list[_Members]:
    audience = store.get(part)
    numbers = hash_ids(audience["unit_id"], seed)
    free, found = _free(numbers, busy), []
    for test in tests:
        rows = np.flatnonzero(free & (numbers >= test.first) & (numbers <= test.last)).astype(
            np.int32
        )
        units = audience.take(rows)
        found.append(
            _Members(rows, _strata(test.tree, units), hash_ids(units["unit_id"], test.arm_seed))
        )
    return found


def _strata(tree: Tree, units: pa.Table) -> NDArray[np.int32]:
    """A covariate that the audience lacks, or holds as text where the tree wants a number, counts as missing."""
    covariates = pd.DataFrame(index=range(units.num_rows))
    for name, is_text in tree._is_text.items():
        column = units[f"x.{name}"].to_pandas() if f"x.{name}" in units.column_names else np.nan
        covariates[name] = column if is_text else pd.to_numeric(column, errors="coerce")
    return tree.apply(covariates)


def _assigned(
    audience: pa.Table,
    test: _Test,
    members: _Members,
    allocation: Allocation,
    treated: NDArray[np.bool_],
) -> pa.Table:
    units, stratum = audience.take(members.rows), allocation.joins[members.stratum]
    columns = {
        "campaign_id": pa.repeat(test.campaign, units.num_rows),
        "unit_id": units["unit_id"],
        "stratum": pa.array(stratum).cast(pa.string()),
        "probability": allocation.probability[stratum],
        "treated": treated,
        "subgroup": pa.array([end.subgroup for _, end in test.tree._strata]).take(
            members.stratum - 1
        ),
    }
    return pa.table(
        columns | {name: units[name] for name in units.column_names if name.startswith("x.")}
    )


def _size_checks(
    designs: pd.DataFrame, sizes: dict[str, int], free: int, busy: int
) -> pd.DataFrame:
    checks = []
    for campaign, planned in zip(designs["campaign_id"], designs["units"], strict=True):
        size = sizes.get(campaign, 0)
        detail = f"{size:,} of {planned:,} planned units assigned"
        if size < planned and free < designs["units"].sum():
            detail += f": the audience has {free:,}" + (" outside running tests" if busy else "")
            detail += f" and the plan needs {designs['units'].sum():,}"
        if size < planned:
            detail += (
                f", so the detectable effect is {(planned / size) ** 0.5:.2f} times that planned"
                if size
                else "; an arm would have fewer than 2 units"
            )
        checks.append((campaign, "audience_size", size >= planned, detail))
    return pd.DataFrame(checks, columns=["campaign_id", "name", "passed", "detail"])
