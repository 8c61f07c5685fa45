"""`raw_experiments` to `experiment_rows`: judged by unit, then regrouped into whole campaigns."""

from collections import Counter
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from liftloop.schemas.config.experiments import Experiments
from liftloop.schemas.manifest import Artifact
from liftloop.schemas.suites import experiment_rules
from liftloop.tasks.engine.stage import StageContext
from liftloop.tasks.validation.arms import SHARED, Labels, Layout, Role, lay_out
from liftloop.tasks.validation.comparisons import (
    Blocks,
    assemble,
    block_campaigns,
    write_arm_checks,
)
from liftloop.tasks.validation.judge import Judge, Tally
from liftloop.tasks.validation.rows import (
    codes,
    repeat_facts,
    repeated,
    require_distinct_files,
    with_column,
    with_outcomes,
)
from liftloop.tasks.validation.shuffle import (
    Shuffle,
    partitions_for,
    scratch_folder,
    with_offsets,
    with_unit_ids,
)
from liftloop.warehouse.store import Store

_WORKING = ("file", "row", "problem", "date", "campaign_id", "arm", "unit_hash")


def validate_experiments(ctx: StageContext, section: Experiments, known: list[str] | None) -> Tally:
    """Writes the clean rows of the round's tests."""
    parts = ctx.parts("raw_experiments")
    if not section.unit:
        require_distinct_files(ctx, "experiments")
    judge = Judge("experiments", ctx.round_id, experiment_rules(section, known), ctx.store)
    with scratch_folder(ctx.store) as folder:
        by_unit = Shuffle(folder, partitions_for(parts))
        surveys = list(ctx.map(partial(_spill, judge, section, by_unit), with_offsets(parts)))
        names, survey = [name for name, _ in surveys], pd.concat([found for _, found in surveys])
        sizes = survey.groupby(list(Labels._fields))["rows"].sum()
        counts = Counter({Labels(*labels): int(count) for labels, count in sizes.items()})
        layout = _layout(
            ctx, section, counts, known, ctx.store.get(parts[0], ["file"])[0][0].as_py()
        )
        blocks = block_campaigns(layout, counts, known)
        by_block = Shuffle(folder, blocks.count)
        step = _JudgeUnits(
            judge,
            section,
            layout,
            blocks,
            _split_clusters(survey, layout),
            by_unit,
            names,
            by_block,
        )
        tally, judged = Tally(), []
        kept, lost = np.zeros((2, len(layout.roles)), np.int64)
        for done, (name, batch, batch_kept, batch_lost) in enumerate(
            ctx.map(step, range(by_unit.partitions)), 1
        ):
            ctx.progress(f"tests, part {done} of {by_unit.partitions}")
            judged.append(name)
            tally.add(batch)
            kept += batch_kept
            lost += batch_lost
        build = partial(_store_block, ctx.store, section, layout, blocks, by_block, judged)
        if clean := [part for part in ctx.map(build, range(len(blocks.campaigns))) if part]:
            ctx.write_parts("experiment_rows", clean)
    write_arm_checks(ctx, layout, blocks, kept, lost)
    return tally


def _layout(
    ctx: StageContext,
    section: Experiments,
    counts: Counter[Labels],
    known: list[str] | None,
    file: str,
) -> Layout:
    stored = [
        row for part in ctx.previous_parts("arm_names") for row in ctx.store.get(part).to_pylist()
    ]
    earlier = {(row["test"], row["arm"]): row["campaign_id"] for row in stored}
    layout = lay_out(section, counts, known, earlier, f"{ctx.round_id} in {file}")
    rows = [
        {"test": test, "arm": arm, "campaign_id": layout.names[test, arm]}
        for test, arm in sorted(layout.names)
    ]
    ctx.write(
        "arm_names", pa.Table.from_pylist(rows, pa.schema(dict.fromkeys(rows[0], pa.string())))
    )
    return layout


def _labels(rows: pa.Table) -> pa.Table:
    campaign = (
        rows["campaign_id"].fill_null("")
        if "campaign_id" in rows.column_names
        else pa.repeat("", len(rows))
    )
    return pa.table({"campaign": campaign, "arm": rows["arm"].fill_null("")})


def _spill(
    judge: Judge, section: Experiments, shuffle: Shuffle, item: tuple[Artifact, int]
) -> tuple[str, pd.DataFrame]:
    """Spills a part by unit, and counts its readable rows by campaign, arm and cluster."""
    rows = with_unit_ids(judge.store.get(item[0]), f"experiments:{judge.round_id}", item[1])
    labels = (
        _labels(rows).append_column("cluster", rows["cluster"])
        if section.cluster
        else _labels(rows)
    )
    readable = labels.filter(rows["problem"].is_null())
    survey = (
        readable.group_by(labels.column_names, use_threads=False)
        .aggregate([([], "count_all")])
        .to_pandas()
    )
    return shuffle.by_unit(with_outcomes(rows, section.missing_outcome)), survey.rename(
        columns={"count_all": "rows"}
    )


def _split_clusters(survey: pd.DataFrame, layout: Layout) -> pd.DataFrame | None:
    """The (test, cluster) pairs that are in several arms."""
    if "cluster" not in survey:
        return None
    roles = pd.DataFrame(
        [*labels, role.test, role.arm] for labels, role in layout.roles.items() if role.arm
    )
    roles = (
        roles.reindex(columns=range(4))
        .set_axis([*Labels._fields, "test", "folded"], axis=1)
        .astype(str)
    )
    found = survey.dropna().merge(roles)[["test", "cluster", "folded"]].drop_duplicates()
    return found.loc[
        _in_several_arms(found.set_axis(["test", "who", "arm"], axis=1), layout),
        ["test", "cluster"],
    ]


def _in_several_arms(found: pd.DataFrame, layout: Layout) -> NDArray[np.bool_]:
    """For rows of (test, who, arm): whether `who` has another arm in the test, or in one that shares its control."""
    several = found.groupby(["test", "who"])["arm"].transform("nunique") > 1
    sharing = {
        comparison.test
        for comparison in layout.comparisons.values()
        if comparison.control == SHARED
    }
    in_sharing, in_shared = found["test"].isin(sharing - {SHARED}), found["test"] == SHARED
    crossed = found["who"].isin(found["who"][in_sharing]) & found["who"].isin(
        found["who"][in_shared]
    )
    return np.asarray(several | (crossed & (in_sharing | in_shared)))


@dataclass(frozen=True)
class _JudgeUnits:
    """Judges one partition of units, and spills its clean rows by block of campaigns."""

    judge: Judge
    section: Experiments
    layout: Layout
    blocks: Blocks
    split_clusters: pd.DataFrame | None
    by_unit: Shuffle
    names: list[str]
    by_block: Shuffle

    def __call__(self, partition: int) -> tuple[str, Tally, NDArray[np.intp], NDArray[np.intp]]:
        """The spilled file, the tally, and how many rows of each role were kept and lost."""
        rows = self.by_unit.gather(self.names, partition)
        # Labels that only unreadable rows have get the last role, which is none.
        roles = [*self.layout.roles.values(), Role(SHARED, "", "unreadable")]
        keys = pa.array(["\0".join(labels) for labels in self.layout.roles], pa.string())
        found = pc.index_in(pc.binary_join_element_wise(*_labels(rows).columns, "\0"), keys)
        role = found.fill_null(len(keys)).to_numpy()
        facts = self._facts(rows, roles, role)
        passed, tally = self.judge(rows, facts)
        clean = rows.drop_columns([name for name in _WORKING if name in rows.column_names])
        clean = with_column(clean, "role", role).filter(passed)
        name = self.by_block.spill(clean, self.blocks.of_role[role[passed]])
        lost = ~passed & (facts.get("earlier_copies", 0) == 0) & (role < len(keys))
        return (
            name,
            tally,
            np.bincount(role[passed], minlength=len(keys)),
            np.bincount(role[lost], minlength=len(keys)),
        )

    def _facts(self, rows: pa.Table, roles: list[Role], role: NDArray[np.int32]) -> dict[str, Any]:
        def are(kind: str) -> NDArray[np.bool_]:
            return np.array([one.kind == kind for one in roles])[role]

        def text(field: str) -> pa.Array:
            return pa.array([getattr(one, field) for one in roles], pa.string()).take(role)

        section = self.section
        facts: dict[str, Any] = {
            "listed_as": text("listed_as"),
            "lacks_campaign_id": are("no_campaign"),
            "arm_is_unknown": are("unknown_arm"),
            "control_is_unused": are("unused_control"),
        }
        if isinstance(section.probability, str):
            names_a_test = np.array([one.test != SHARED for one in roles])[role]
            empty = pc.is_null(rows["probability"], nan_is_null=True).to_numpy()
            facts["lacks_probability"] = empty & (are("treated") | names_a_test)
        if section.exposed:
            facts["lacks_exposed"] = rows["exposed"].is_null().to_numpy() & are("treated")
        if section.unit:
            folded = with_column(with_column(rows, "campaign_id", text("test")), "arm", text("arm"))
            facts |= self._unit_facts(folded, roles, role)
        if self.split_clusters is not None:
            pairs = pd.MultiIndex.from_arrays(
                [text("test").to_pandas(), rows["cluster"].to_pandas()]
            )
            facts["cluster_arms"] = 1 + pairs.isin(pd.MultiIndex.from_frame(self.split_clusters))
        return facts

    def _unit_facts(
        self, rows: pa.Table, roles: list[Role], role: NDArray[np.int32]
    ) -> dict[str, Any]:
        # A unit may be in many tests, so only one that is twice in a test, or also in a shared control, is suspect.
        hashes = rows["unit_hash"].to_numpy()
        test = np.unique([one.test for one in roles], return_inverse=True)[1].astype(np.uint64)[
            role
        ]
        suspects = repeated(hashes + test)
        if self.section.campaign and (test == 0).any():
            suspects = suspects | (
                repeated(hashes) & pd.Series(hashes).isin(hashes[test == 0]).to_numpy()
            )
        facts = repeat_facts(rows, ["campaign_id", "unit_id"], suspects)
        facts["arms"] = np.ones(len(rows), np.int32)
        placed = np.array([one.kind in ("treated", "control") for one in roles])[role]
        if len(at := np.flatnonzero(suspects & placed & rows["problem"].is_null().to_numpy())):
            found = rows.select(["campaign_id", "unit_id", "arm"]).take(at)
            frame = pd.DataFrame(
                {"test": found[0].to_pandas(), "who": codes(found.select([1])), "arm": found[2]}
            )
            facts["arms"][at] += _in_several_arms(frame, self.layout)
        return facts


def _store_block(
    store: Store,
    section: Experiments,
    layout: Layout,
    blocks: Blocks,
    shuffle: Shuffle,
    names: list[str],
    block: int,
) -> Artifact | None:
    rows = shuffle.gather(names, block)
    if any(layout.comparisons[campaign].control == SHARED for campaign in blocks.campaigns[block]):
        rows = pa.concat_tables([rows, shuffle.gather(names, blocks.shared)]).combine_chunks()
    clean = assemble(section, layout, blocks.campaigns[block], rows)
    return store.put(clean) if len(clean) else None
