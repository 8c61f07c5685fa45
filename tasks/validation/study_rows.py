"""Turns `raw_estimates` into `estimate_rows`, on the scale on which they are fused.

A row has two *sides*, its observational estimate and its experimental one. Either may be empty.
"""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from liftloop.errors import ConfigError, did_you_mean
from liftloop.methods.arrays import Flags, Floats
from liftloop.methods.fusion.scale import ReportedEffects, to_fusing_scale
from liftloop.schemas.checks import Check, CheckName
from liftloop.schemas.columns import covariate_columns, where_column
from liftloop.schemas.config.estimates import ID_PREFIX, LOWEST_LEVEL, SIDES, Estimates
from liftloop.schemas.suites import LARGEST, estimate_rules
from liftloop.tasks.engine.stage import StageContext
from liftloop.tasks.validation.judge import Judge
from liftloop.tasks.validation.repeats import repeat_facts
from liftloop.tasks.validation.rows import (
    columns_starting_with,
    fold_label,
    read_all_parts,
    with_column,
)
from liftloop.tasks.validation.tally import Tally

_ROUNDING_MARGIN = 0.1  # how far outside its interval, in widths, a rounded estimate may lie


def validate_estimates(
    ctx: StageContext, section: Estimates, known_campaigns: list[str] | None
) -> Tally:
    """Writes the clean estimates, by campaign and date.

    Args:
        ctx: The stage's context.
        section: The config of the source.
        known_campaigns: The ids in `[campaigns]`, or None if any id will do.
    """
    raw = read_all_parts(ctx, "raw_estimates")
    rows = _with_campaign_and_date(section, _apply_where(ctx, section, raw))

    facts: dict[str, Any] = {}
    extent = [name for name in ("start", "end", "spend", "of_channel") if name in rows.column_names]
    kept = ["campaign_id", "date", *extent, *covariate_columns(rows.column_names)]
    scaled_rows = rows.select(kept)
    level = _interval_level(section, rows)
    lacks_level = np.zeros(len(rows), bool)
    has_usable_side = np.zeros(len(rows), bool)
    lacks_uncertainty = np.zeros(len(rows), bool)
    for side in SIDES:
        reported = _reported_effects(rows, side, level)
        lacks_level |= ~np.isnan(reported.ci_low) & np.isnan(level)
        facts[f"{side}_interval_is_wrong"] = _interval_is_wrong(reported)
        scaled = to_fusing_scale(reported, percent=section.in_percent)
        has_estimate = ~np.isnan(scaled.estimate)
        usable = has_estimate & ~np.isnan(scaled.se)
        has_usable_side |= usable
        lacks_uncertainty |= has_estimate & ~usable
        scaled_rows = with_column(scaled_rows, side, pa.array(scaled.estimate, mask=~usable))
        scaled_rows = with_column(scaled_rows, f"{side}_se", pa.array(scaled.se, mask=~usable))
    days = [name for name in extent if name != "spend"]
    facts |= repeat_facts(rows, ["campaign_id", "date", *days], has_usable_side)
    if isinstance(section.interval_level, str):
        facts["lacks_level"] = lacks_level
    if section.in_totals:
        facts["ends_too_soon"] = pc.less(rows["end"], rows["start"]).fill_null(False).to_numpy()
        facts["lacks_subject"] = rows["campaign_id"].is_null().to_numpy()
    facts["lacks_estimate"] = ~has_usable_side

    has_platform = section.in_totals and ctx.config.platform is not None
    rules = estimate_rules(section, known_campaigns, has_platform=has_platform)
    judge = Judge("estimates", ctx.round_id, rules, ctx.store)
    passed, tally = judge.screen(rows, facts)
    tally.filtered = len(raw) - len(rows)
    if passed.any():
        order = [("campaign_id", "ascending"), ("date", "ascending")]
        ctx.write("estimate_rows", scaled_rows.filter(passed).sort_by(order))

    _write_failed_checks(
        ctx,
        "estimate_has_uncertainty",
        rows,
        at_fault=lacks_uncertainty,
        complaint="has an estimate but no uncertainty",
    )
    _write_failed_checks(
        ctx,
        "one_estimate_per_date",
        rows,
        at_fault=passed & (facts["versions"] > 1),
        complaint="replaces others of the same date",
    )
    return tally


def _apply_where(ctx: StageContext, section: Estimates, rows: pa.Table) -> pa.Table:
    """Keeps the rows that `where` asks for, and notes its conditions in `estimate_filters`.

    A value that no round has ever had is taken for a slip, and refused.
    """
    earlier = ctx.previous("estimate_filters")
    once_matched = set() if earlier is None else set(earlier["condition"])
    conditions = []
    wanted = np.ones(len(rows), bool)
    for name, value in section.where.items():
        condition = f"{name}={value}"
        cells = rows[where_column(name)]
        labels = cells.drop_null().unique().to_pylist()
        matches = [label for label in labels if fold_label(label) == fold_label(value)]
        if not matches and condition not in once_matched:
            raise ConfigError(
                f"[estimates] where asks for {name} = {value!r}, but no row of {ctx.round_id} in "
                f"{rows['file'][0]} has that.{did_you_mean(str(value), labels)}"
            )
        conditions.append(condition)
        wanted &= pc.is_in(cells, pa.array(matches, pa.string())).to_numpy()
    if conditions:
        ctx.write("estimate_filters", pa.table({"condition": conditions}))
    return rows.filter(wanted)


def _with_campaign_and_date(section: Estimates, rows: pa.Table) -> pa.Table:
    """The rows with their id columns joined into `campaign_id`, and a `date`, even if null."""
    id_columns = [rows[name] for name in columns_starting_with(rows, ID_PREFIX)]
    rows = with_column(rows, "campaign_id", pc.binary_join_element_wise(*id_columns, "/"))
    if section.channel:
        rows = with_column(rows, "of_channel", rows["campaign_id"].is_null())
        rows = with_column(rows, "campaign_id", pc.coalesce(rows["campaign_id"], rows["channel"]))
    if section.in_totals and not section.date:
        rows = with_column(rows, "end", rows["date"])
    elif not section.date:
        rows = with_column(rows, "date", pa.nulls(len(rows), pa.date32()))
    return rows


def _interval_level(section: Estimates, rows: pa.Table) -> Floats:
    """Each row's level as a share, which its cell may give in percent. NaN if it is no level."""
    if not isinstance(section.interval_level, str):
        return np.full(len(rows), section.interval_level)
    written = _numbers_or_nan(rows, "interval_level")
    level = np.where(written > 1, written / 100, written)
    return np.where((level >= LOWEST_LEVEL) & (level < 1), level, np.nan)


def _reported_effects(rows: pa.Table, side: str, level: Floats) -> ReportedEffects:
    return ReportedEffects(
        level=level,
        estimate=_numbers_or_nan(rows, side),
        se=_numbers_or_nan(rows, f"{side}_se"),
        ci_low=_numbers_or_nan(rows, f"{side}_low"),
        ci_high=_numbers_or_nan(rows, f"{side}_high"),
    )


def _numbers_or_nan(rows: pa.Table, column: str) -> Floats:
    if column not in rows.column_names:
        return np.full(len(rows), np.nan)
    return rows[column].to_numpy()


def _interval_is_wrong(reported: ReportedEffects) -> Flags:
    """Marks the estimates whose interval is empty, is endless or misses them."""
    estimate = reported.estimate
    with np.errstate(all="ignore"):
        width = reported.ci_high - reported.ci_low
        distance_outside = np.maximum(reported.ci_low - estimate, estimate - reported.ci_high)
        misses_estimate = distance_outside > _ROUNDING_MARGIN * width
        has_impossible_width = (width < 1 / LARGEST) | (width > LARGEST)
    return ~np.isnan(estimate) & (misses_estimate | has_impossible_width)


def _write_failed_checks(
    ctx: StageContext, name: CheckName, rows: pa.Table, *, at_fault: Flags, complaint: str
) -> None:
    """Fails a check for each campaign with a row at fault, and names the first such row."""
    places = rows.select(["campaign_id", "file", "row"]).filter(at_fault).drop_null().to_pandas()
    ctx.write_checks(
        Check(
            place.campaign_id,
            name,
            passed=False,
            detail=f"{place.file}, row {place.row} {complaint}",
        )
        for place in places.drop_duplicates("campaign_id").itertuples(index=False)
    )
