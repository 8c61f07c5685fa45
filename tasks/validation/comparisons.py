"""Puts each campaign's treated rows together with its controls."""

from collections import Counter, defaultdict
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from liftloop.errors import DataError
from liftloop.methods.balance import FALSE_ALARM_RATE
from liftloop.schemas.config.experiments import Experiments
from liftloop.tasks.engine.stage import StageContext
from liftloop.tasks.validation import shuffle
from liftloop.tasks.validation.account import write_checks
from liftloop.tasks.validation.arms import SHARED, Labels, Layout
from liftloop.tasks.validation.rows import with_column

NO_STRATUM = "(missing)"


@dataclass(frozen=True)
class Blocks:
    """Groups of whole campaigns, each to be one part. One more group, `shared`, holds a shared control's rows.

    Attributes:
        of_role: The group of each of the layout's roles.
    """

    campaigns: list[list[str]]
    of_role: NDArray[np.intp]

    @property
    def shared(self) -> int:
        return len(self.campaigns)

    @property
    def count(self) -> int:
        return len(self.campaigns) + 1


def block_campaigns(layout: Layout, counts: Counter[Labels], known: list[str] | None) -> Blocks:
    """Fills blocks in the order of the ids. The arms of one campaign stay together, as they share its control."""
    sizes = np.array([counts[labels] for labels in layout.roles], np.int64)
    treated, controls = _roles_by_arm(layout)
    families: dict[str, list[str]] = defaultdict(list)
    for campaign, comparison in sorted(layout.comparisons.items()):
        families[comparison.test or campaign].append(campaign)
    blocks: list[list[str]] = []
    block_of, filled = {}, 0
    for family in sorted(families.keys() if known is None else families.keys() & known):
        members = families[family]
        size = sum(
            sizes[treated[name] + controls[layout.comparisons[name].control]].sum()
            for name in members
        )
        if not blocks or filled + size > shuffle.PARTITION_ROWS:
            blocks.append([])
            filled = 0
        blocks[-1] += members
        filled += size
        block_of[family] = len(blocks) - 1
    of_role = [
        block_of.get(role.listed_as or SHARED, len(blocks)) for role in layout.roles.values()
    ]
    return Blocks(blocks, np.array(of_role, np.intp))


def _roles_by_arm(layout: Layout) -> tuple[dict[str, list[int]], dict[str, list[int]]]:
    """The positions of the treated roles by campaign, and of the control roles by test."""
    treated, controls = defaultdict(list), defaultdict(list)
    for position, role in enumerate(layout.roles.values()):
        if role.campaign:
            treated[role.campaign].append(position)
        elif role.kind == "control":
            controls[role.test].append(position)
    return treated, controls


def assemble(
    section: Experiments, layout: Layout, campaigns: list[str], rows: pa.Table
) -> pa.Table:
    """The campaigns' rows, by campaign and unit. `rows` holds each input row once, with the position of its `role`."""
    treated_roles, control_roles = _roles_by_arm(layout)
    role = rows["role"].to_numpy()
    by_role = np.argsort(role, kind="stable")
    members = np.split(by_role, np.searchsorted(role[by_role], np.arange(1, len(layout.roles))))
    picks = []
    for campaign in campaigns:
        roles = treated_roles[campaign] + control_roles[layout.comparisons[campaign].control]
        at = np.concatenate([members[position] for position in roles] or [by_role[:0]])
        picks.append(at[pc.sort_indices(rows["unit_id"].take(at)).to_numpy()])
    order, sizes = np.concatenate(picks), [len(at) for at in picks]
    treated = np.array([one.kind == "treated" for one in layout.roles.values()])[role[order]]
    rows = rows.drop_columns("role").take(order)
    ids = pa.array(campaigns, pa.string()).take(np.repeat(np.arange(len(campaigns)), sizes))
    rows = with_column(rows.add_column(0, "campaign_id", ids), "treated", treated)
    if section.stratum:
        rows = with_column(rows, "stratum", rows["stratum"].fill_null(NO_STRATUM))
    if section.exposed:
        rows = with_column(rows, "exposed", rows["exposed"].fill_null(False))
    if section.purchase:
        rows = with_column(
            rows, "purchase", pc.coalesce(rows["purchase"], pc.greater(rows["outcome"], 0))
        )
    if section.probability is not None:
        column = isinstance(section.probability, str)
        chance = (
            rows["probability"].to_numpy().copy()
            if column
            else np.full(len(rows), section.probability)
        )
        for campaign, end, size in zip(campaigns, np.cumsum(sizes), sizes, strict=True):
            comparison, span = layout.comparisons[campaign], slice(end - size, end)
            if comparison.control == SHARED and column:
                chance[span] = _shared_chances(
                    section, campaign, rows[span], chance[span], treated[span]
                )
            if comparison.arms > 1:
                chance[span] /= chance[span] + comparison.arms * (1 - chance[span])
        rows = with_column(rows, "probability", chance)
    return rows


def _shared_chances(
    section: Experiments,
    campaign: str,
    rows: pa.Table,
    chance: NDArray[np.float64],
    treated: NDArray[np.bool_],
) -> NDArray[np.float64]:
    """A shared control's one cell cannot hold every campaign's chance, so it takes that of its stratum's treated."""
    stratum = rows["stratum"].to_pandas() if section.stratum else np.zeros(len(rows))
    theirs = pd.Series(np.where(treated, chance, np.nan)).groupby(stratum)
    low, high = theirs.transform("min").to_numpy(), theirs.transform("max").to_numpy()
    chance = np.where(low == high, low, chance)
    if (np.isnan(chance) & (low < high)).any():
        raise DataError(
            f"The treated rows of {campaign!r} differ in {section.probability!r}, and the shared control's cells are "
            "empty, so its chances are unknown. Fill them in, or name the `stratum` within which they are equal."
        )
    # What is still empty lies in a stratum without treated units, where there is nothing to compare.
    return np.where(np.isnan(chance), chance[treated].mean() if treated.any() else 0.5, chance)


def write_arm_checks(
    ctx: StageContext,
    layout: Layout,
    blocks: Blocks,
    kept: NDArray[np.int64],
    lost: NDArray[np.int64],
) -> None:
    """Reports campaigns whose arms were split, and compares the arms' losses. `kept` and `lost` are rows by role."""
    treated, controls = _roles_by_arm(layout)
    losses, split = [], defaultdict(list)
    for campaign in (campaign for block in blocks.campaigns for campaign in block):
        comparison = layout.comparisons[campaign]
        if comparison.test != SHARED:
            split[comparison.test].append(campaign)
        arms = (treated[campaign], controls[comparison.control])
        table = np.array([[lost[roles].sum(), kept[roles].sum()] for roles in arms])
        if table[:, 0].any() and table.sum(axis=1).all():
            from scipy.stats import fisher_exact

            p_value = fisher_exact(table).pvalue
            shares = table[:, 0] / table.sum(axis=1)
            detail = f"{shares[0]:.1%} of treated and {shares[1]:.1%} of control rows left out (p = {p_value:.2g})"
            losses.append((campaign, bool(p_value >= FALSE_ALARM_RATE), detail))
    write_checks(ctx, "attrition", losses)
    several = [
        (test, False, "estimated apart as " + ", ".join(ids))
        for test, ids in split.items()
        if ids != [test]
    ]
    write_checks(ctx, "one_treated_arm", several)
