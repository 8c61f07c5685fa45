"""Works out the facts that the rules of `[experiments]` need about each row.

`arms.py` explains tests, roles and the shared control.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from liftloop.methods.arrays import Flags
from liftloop.schemas.config.experiments import Experiments
from liftloop.tasks.validation.arms import SHARED, Layout, Role, RoleKind
from liftloop.tasks.validation.repeats import number_distinct_rows, repeat_facts, shares_hash
from liftloop.tasks.validation.rows import is_readable, with_column

_LABEL_SEPARATOR = "\0"  # joins a row's campaign and arm into one key
_UNREADABLE = Role(test=SHARED, arm="", kind="unreadable")
_SEVERAL = 2  # the rules only ask whether a unit or a cluster has more than one arm


@dataclass(frozen=True)
class RowRoles:
    """The role of each row of a batch.

    Attributes:
        roles: The layout's roles, and a last one for labels that only unreadable rows have.
        positions: Each row's position in `roles`.
    """

    roles: list[Role]
    positions: NDArray[np.int32]

    def are(self, *kinds: RoleKind) -> Flags:
        """Marks the rows whose role is of one of these kinds."""
        return np.array([role.kind in kinds for role in self.roles])[self.positions]

    def in_shared_test(self) -> Flags:
        """Marks the rows that name no campaign."""
        return np.array([role.test == SHARED for role in self.roles])[self.positions]

    def text(self, of_role: Callable[[Role], str | None]) -> pa.Array:
        """A column that holds, for each row, a text taken from its role."""
        return pa.array([of_role(role) for role in self.roles], pa.string()).take(self.positions)

    def test_numbers(self) -> NDArray[np.uint64]:
        """A number for each row that is the same for all rows of a test."""
        _, test_of_role = np.unique([role.test for role in self.roles], return_inverse=True)
        return test_of_role.astype(np.uint64)[self.positions]


def written_labels(rows: pa.Table) -> pa.Table:
    """Each row's `campaign` and `arm` as written, empty where missing."""
    if "campaign_id" in rows.column_names:
        campaign = rows["campaign_id"].fill_null("")
    else:
        campaign = pa.repeat("", len(rows))
    return pa.table({"campaign": campaign, "arm": rows["arm"].fill_null("")})


def look_up_roles(rows: pa.Table, layout: Layout) -> RowRoles:
    """Finds each row's role from its labels."""
    role_keys = pa.array([_LABEL_SEPARATOR.join(labels) for labels in layout.roles], pa.string())
    written = written_labels(rows)
    row_keys = pc.binary_join_element_wise(written["campaign"], written["arm"], _LABEL_SEPARATOR)
    unreadable_position = len(layout.roles)
    return RowRoles(
        roles=[*layout.roles.values(), _UNREADABLE],
        positions=pc.index_in(row_keys, role_keys).fill_null(unreadable_position).to_numpy(),
    )


def find_split_clusters(label_counts: pd.DataFrame, layout: Layout) -> pd.DataFrame:
    """Finds the clusters that have units in several arms.

    Args:
        label_counts: The `campaign`, `arm` and `cluster` of all the round's readable rows.
        layout: The round's tests.

    Returns:
        Those clusters, as rows of `test` and `cluster`.
    """
    arms = pd.DataFrame(
        [
            {"campaign": labels.campaign, "arm": labels.arm, "test": role.test, "folded": role.arm}
            for labels, role in layout.roles.items()
            if role.arm
        ],
        columns=["campaign", "arm", "test", "folded"],
    ).astype(str)
    placed = label_counts.dropna().merge(arms, on=["campaign", "arm"])
    placed = placed[["test", "cluster", "folded"]].drop_duplicates()
    members = placed.rename(columns={"cluster": "member", "folded": "arm"})
    return placed.loc[_in_several_arms(members, layout), ["test", "cluster"]]


def experiment_facts(
    section: Experiments,
    layout: Layout,
    rows: pa.Table,
    row_roles: RowRoles,
    split_clusters: pd.DataFrame | None,
) -> dict[str, Any]:
    """The columns, by name, that `experiment_rules` need beside the rows' own.

    Args:
        section: The config of the source.
        layout: The round's tests.
        rows: A partition, which holds all rows of its units.
        row_roles: Their roles.
        split_clusters: The result of `find_split_clusters`, or None if there are no clusters.
    """
    facts: dict[str, Any] = {
        "listed_as": row_roles.text(lambda role: role.listed_as),
        "lacks_campaign_id": row_roles.are("no_campaign"),
        "arm_is_unknown": row_roles.are("unknown_arm"),
        "control_is_unused": row_roles.are("unused_control"),
    }
    if isinstance(section.probability, str):
        # A shared control may leave it empty, and then takes the chance of the treated rows.
        needs_probability = row_roles.are("treated") | ~row_roles.in_shared_test()
        is_empty = pc.is_null(rows["probability"], nan_is_null=True).to_numpy()
        facts["lacks_probability"] = is_empty & needs_probability
    if section.exposed:
        facts["lacks_exposed"] = rows["exposed"].is_null().to_numpy() & row_roles.are("treated")
    if section.unit:
        facts |= _unit_facts(section, layout, rows, row_roles)
    if split_clusters is not None:
        tests = row_roles.text(lambda role: role.test)
        clusters = pd.MultiIndex.from_arrays([tests.to_pandas(), rows["cluster"].to_pandas()])
        is_split = clusters.isin(pd.MultiIndex.from_frame(split_clusters))
        facts["cluster_arms"] = np.where(is_split, _SEVERAL, 1)
    return facts


def _unit_facts(
    section: Experiments, layout: Layout, rows: pa.Table, row_roles: RowRoles
) -> dict[str, Any]:
    """The facts of `repeat_facts` for each unit within its test, and `arms`."""
    # Rows are compared by what their labels mean, however those are spelled.
    rows = with_column(rows, "campaign_id", row_roles.text(lambda role: role.test))
    rows = with_column(rows, "arm", row_roles.text(lambda role: role.arm))
    suspects = _suspect_rows(section, rows, row_roles)
    key = ["campaign_id", "unit_id", *(["arm"] if section.sizes else [])]
    facts = repeat_facts(rows, key, suspects & (section.repeated_rows is None))

    arms = np.ones(len(rows), np.int32)
    compared = np.flatnonzero(suspects & row_roles.are("treated", "control") & is_readable(rows))
    if len(compared):
        units = rows.select(["campaign_id", "unit_id", "arm"]).take(compared)
        members = pd.DataFrame(
            {
                "test": units["campaign_id"].to_pandas(),
                "member": number_distinct_rows(units.select(["unit_id"])),
                "arm": units["arm"],
            }
        )
        arms[compared] = np.where(_in_several_arms(members, layout), _SEVERAL, 1)
    return facts | {"arms": arms}


def _suspect_rows(section: Experiments, rows: pa.Table, row_roles: RowRoles) -> Flags:
    """Marks the rows whose unit seems to be twice in a test, or also in a shared control.

    A unit may be in many tests, so no other row needs a closer look.
    """
    hashes = rows["unit_hash"].to_numpy()
    twice_in_test = shares_hash(hashes + row_roles.test_numbers())
    in_shared_test = row_roles.in_shared_test()
    if not section.campaign or not in_shared_test.any():
        return twice_in_test
    unit_is_in_shared_test = pd.Series(hashes).isin(hashes[in_shared_test]).to_numpy()
    return twice_in_test | (shares_hash(hashes) & unit_is_in_shared_test)


def _in_several_arms(members: pd.DataFrame, layout: Layout) -> Flags:
    """Marks the rows of units or clusters that are in more than one arm of a comparison.

    That is two arms of one test, or the shared control and a test that is compared with it.

    Args:
        members: Rows of `test`, `member` (a unit or a cluster) and `arm`.
        layout: The round's tests.
    """
    several_in_test = members.groupby(["test", "member"])["arm"].transform("nunique") > 1

    borrowing_tests = {
        comparison.test
        for comparison in layout.comparisons.values()
        if comparison.control_test == SHARED and comparison.test != SHARED
    }
    in_borrowing_test = members["test"].isin(borrowing_tests)
    in_shared_test = members["test"] == SHARED
    member = members["member"]
    member_is_in_both = member.isin(member[in_borrowing_test]) & member.isin(member[in_shared_test])
    crosses_over = member_is_in_both & (in_borrowing_test | in_shared_test)
    return np.asarray(several_in_test | crosses_over)
