"""The effect in each subgroup of a test whose results follow its assignment."""

import math
from typing import NamedTuple

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from liftloop.errors import ParameterError
from liftloop.methods.span_rows import is_live
from liftloop.methods.trees import stratified_effect
from liftloop.methods.trees.nodes import NO_SUBGROUP
from liftloop.schemas.statuses import Status


class SubgroupRow(NamedTuple):
    """A row of the table `subgroup_effects`."""

    campaign_id: str
    subgroup: str
    units: int
    status: Status
    estimate: float = math.nan
    se: float = math.nan
    ci_low: float = math.nan
    ci_high: float = math.nan


def subgroup_rows(
    campaign: str, rows: pa.Table, subgroup: pa.ChunkedArray, *, sample_ratio_passed: bool
) -> list[SubgroupRow]:
    """Estimates the effect per week in each subgroup, in the order of their names.

    Follow-up is left out, as it lies in other rounds than the weeks that caused it.

    Args:
        campaign: The campaign.
        rows: Its experiment rows, with their assigned arms and strata.
        subgroup: Each row's subgroup.
        sample_ratio_passed: Whether the arms kept their assigned proportions. If they did not,
            that is every subgroup's status.
    """
    wanted = ("outcome", "treated", "stratum", "weeks")
    needed = rows.select([name for name in wanted if name in rows.column_names])
    if "weeks" in needed.column_names:
        live = is_live(needed.to_pandas())
        needed = needed.filter(live)
        subgroup = subgroup.filter(live)
    names = sorted(set(pc.unique(subgroup).to_pylist()) - {NO_SUBGROUP})
    effects = [
        _subgroup_row(campaign, name, needed.filter(pc.equal(subgroup, name)).to_pandas())
        for name in names
    ]
    if sample_ratio_passed:
        return effects
    return [effect._replace(status="sample_ratio_mismatch") for effect in effects]


def _weekly_outcome(rows: pd.DataFrame) -> pd.Series:
    """Values whose difference between the arms is the effect per week, with a ratio's variance."""
    if "weeks" not in rows:
        return rows["outcome"]
    treated = rows["treated"]
    dose = rows["weeks"] * treated
    total, weeks = (
        stratified_effect(values, treated, rows["stratum"]).estimate
        for values in (rows["outcome"], dose)
    )
    if weeks <= 0:
        raise ParameterError("No treated unit has a week of the campaign.")
    return (rows["outcome"] - total / weeks * (dose - weeks * treated)) / weeks


def _subgroup_row(campaign: str, name: str, rows: pd.DataFrame) -> SubgroupRow:
    try:
        effect = stratified_effect(_weekly_outcome(rows), rows["treated"], rows["stratum"])
    except ParameterError:
        return SubgroupRow(
            campaign_id=campaign, subgroup=name, units=len(rows), status="one_unit_arm"
        )
    return SubgroupRow(
        campaign_id=campaign,
        subgroup=name,
        units=len(rows),
        status="ok" if effect.se > 0 else "no_variation",
        estimate=effect.estimate,
        se=effect.se,
        ci_low=effect.ci_low,
        ci_high=effect.ci_high,
    )
