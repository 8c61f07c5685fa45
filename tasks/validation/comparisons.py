"""Puts each campaign's treated rows together with its controls."""

from typing import TypeVar

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from liftloop.errors import DataError
from liftloop.methods.arrays import Codes, Flags, Floats
from liftloop.schemas.config.experiments import Experiments
from liftloop.tasks.validation.arms import SHARED, Comparison, Layout
from liftloop.tasks.validation.rows import with_column

_Chance = TypeVar("_Chance", float, Floats)

_NO_STRATUM = "(missing)"
_EVEN_CHANCE = 0.5  # stands in where a campaign has no treated rows to take a chance from


def assemble_campaigns(
    section: Experiments, layout: Layout, campaigns: list[str], rows: pa.Table
) -> pa.Table:
    """Builds the `experiment_rows` of some campaigns, in the order of campaign and unit.

    Args:
        section: The config of the source.
        layout: The round's tests.
        campaigns: The campaigns of one block.
        rows: Their clean rows, each once, with the position of its role in the column `role`.

    Returns:
        The rows with `campaign_id` and `treated`. A control row is repeated for each campaign that
        is compared with it.
    """
    role_of_row = rows["role"].to_numpy()
    positions = _positions_by_campaign(layout, campaigns, rows, role_of_row)
    order = np.concatenate(positions)
    sizes = [len(campaign_positions) for campaign_positions in positions]

    role_is_treated = np.array([role.kind == "treated" for role in layout.roles.values()])
    treated = role_is_treated[role_of_row[order]]
    campaign_of_row = np.repeat(np.arange(len(campaigns)), sizes)
    rows = rows.drop_columns("role").take(order)
    rows = rows.add_column(0, "campaign_id", pa.array(campaigns, pa.string()).take(campaign_of_row))
    rows = _with_empty_cells_filled(section, with_column(rows, "treated", treated))
    if section.probability is None:
        return rows

    chances = np.empty(len(rows))
    start = 0
    for campaign, size in zip(campaigns, sizes, strict=True):
        span = slice(start, start + size)
        comparison = layout.comparisons[campaign]
        chances[span] = _treatment_chances(section, campaign, comparison, rows[span], treated[span])
        start += size
    return with_column(rows, "probability", chances)


def _positions_by_campaign(
    layout: Layout, campaigns: list[str], rows: pa.Table, role_of_row: Codes
) -> list[Codes]:
    """For each campaign, the positions of its treated and control rows, in the order of unit."""
    in_role_order = np.argsort(role_of_row, kind="stable")
    role_starts = np.searchsorted(role_of_row[in_role_order], np.arange(1, len(layout.roles)))
    positions_by_role = np.split(in_role_order, role_starts)
    treated_roles = layout.treated_roles()
    control_roles = layout.control_roles()

    by_campaign = []
    for campaign in campaigns:
        control_test = layout.comparisons[campaign].control_test
        roles = [*treated_roles[campaign], *control_roles[control_test]]
        if roles:
            positions = np.concatenate([positions_by_role[role] for role in roles])
        else:
            positions = np.zeros(0, np.intp)
        unit_order = pc.sort_indices(rows["unit_id"].take(positions)).to_numpy()
        by_campaign.append(positions[unit_order])
    return by_campaign


def _with_empty_cells_filled(section: Experiments, rows: pa.Table) -> pa.Table:
    if section.stratum:
        rows = with_column(rows, "stratum", rows["stratum"].fill_null(_NO_STRATUM))
    if section.exposed:
        rows = with_column(rows, "exposed", rows["exposed"].fill_null(False))
    if section.purchase and not section.has_assignments:
        has_outcome = pc.greater(rows["outcome"], 0)
        rows = with_column(rows, "purchase", pc.coalesce(rows["purchase"], has_outcome))
    return rows


def _treatment_chances(
    section: Experiments, campaign: str, comparison: Comparison, rows: pa.Table, treated: Flags
) -> Floats:
    """Each row's chance of being in this campaign's treated arm rather than its control."""
    if not isinstance(section.probability, str):
        chances = np.full(len(rows), section.probability)
    elif comparison.control_test == SHARED:
        chances = _chances_with_shared_control(section, campaign, rows, treated)
    else:
        chances = rows["probability"].to_numpy()
    return chance_against_control(chances, comparison)


def chance_against_control(chance: _Chance, comparison: Comparison) -> _Chance:
    """The chance of one treated arm rather than the control, given that of any treated arm."""
    if comparison.treated_arms > 1:
        # Each of k arms gets p / k of the units, and the control 1 - p.
        return chance / (chance + comparison.treated_arms * (1 - chance))
    return chance


def _chances_with_shared_control(
    section: Experiments, campaign: str, rows: pa.Table, treated: Flags
) -> Floats:
    """Gives a shared control's rows the chance of their stratum's treated rows, if those agree.

    The control's one cell cannot hold every campaign's chance.
    """
    chances = rows["probability"].to_numpy()
    stratum = rows["stratum"].to_pandas() if section.stratum else np.zeros(len(rows))
    treated_chances = pd.Series(np.where(treated, chances, np.nan)).groupby(stratum)
    lowest = treated_chances.transform("min").to_numpy()
    highest = treated_chances.transform("max").to_numpy()
    chances = np.where(lowest == highest, lowest, chances)

    empty = np.isnan(chances)
    if (empty & (lowest < highest)).any():
        raise DataError(
            f"The treated rows of {campaign!r} differ in {section.probability!r}, and the shared "
            "control's cells are empty, so its chances are unknown. Fill them in, or name the "
            "`stratum` within which they are equal."
        )
    # What is still empty lies in a stratum without treated units, where there is nothing to
    # compare.
    stand_in = chances[treated].mean() if treated.any() else _EVEN_CHANCE
    return np.where(empty, stand_in, chances)
