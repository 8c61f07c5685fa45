"""`raw_estimates` to `estimate_rows`, on the scale on which they are fused."""

from statistics import NormalDist
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from liftloop.errors import ConfigError, did_you_mean
from liftloop.schemas.config.estimates import SIDES, Estimates
from liftloop.schemas.suites import LARGEST, estimate_rules
from liftloop.tasks.engine.stage import StageContext
from liftloop.tasks.validation.account import write_checks
from liftloop.tasks.validation.judge import Judge, Tally
from liftloop.tasks.validation.rows import fold, prefixed, repeat_facts, whole, with_column

_WIDTH = 2 * NormalDist().inv_cdf(0.975)  # of a 95% interval, in standard errors
_ROUNDING = 0.1  # how far outside its interval, in widths, a rounded estimate may lie


def validate_estimates(ctx: StageContext, section: Estimates, campaigns: list[str] | None) -> Tally:
    """Writes the clean estimates."""
    raw = whole(ctx, "raw_estimates")
    rows = _selected(ctx, section, raw)
    ids = [rows[name] for name in prefixed(rows, "id.")]
    rows = with_column(rows, "campaign_id", pc.binary_join_element_wise(*ids, "/"))
    if not section.date:
        rows = with_column(rows, "date", pa.nulls(len(rows), pa.date32()))

    facts: dict[str, Any] = {}
    clean = rows.select(["campaign_id", "date", *prefixed(rows, "x.")])
    lacking, bare = np.ones(len(rows), bool), np.zeros(len(rows), bool)
    for side in SIDES:
        estimate, se, facts[f"{side}_interval_is_wrong"] = _fusing_scale(rows, side, section.scale)
        empty = np.isnan(estimate) | np.isnan(se)
        lacking &= empty
        bare |= empty & ~np.isnan(estimate)
        clean = with_column(clean, side, pa.array(estimate, mask=empty))
        clean = with_column(clean, f"{side}_se", pa.array(se, mask=empty))
    facts |= repeat_facts(rows, ["campaign_id", "date"], ~lacking) | {"lacks_estimate": lacking}
    passed, tally = Judge("estimates", ctx.round_id, estimate_rules(section, campaigns), ctx.store)(
        rows, facts
    )
    tally.filtered = len(raw) - len(rows)
    if passed.any():
        ctx.write(
            "estimate_rows",
            clean.filter(passed).sort_by([("campaign_id", "ascending"), ("date", "ascending")]),
        )
    write_checks(
        ctx,
        "estimate_has_uncertainty",
        _first_by_campaign(rows, bare, "has an estimate but no uncertainty"),
    )
    repeats = passed & (facts["versions"] > 1)
    write_checks(
        ctx,
        "one_estimate_per_date",
        _first_by_campaign(rows, repeats, "replaces others of the same date"),
    )
    return tally


def _selected(ctx: StageContext, section: Estimates, rows: pa.Table) -> pa.Table:
    """The rows that `where` asks for. A value that no round has ever had is taken for a slip."""
    before = ctx.previous("estimate_filters")
    seen = set() if before is None else set(before["condition"])
    wanted = np.ones(len(rows), bool)
    for name, value in section.where.items():
        cells = rows[f"where.{name}"]
        labels = cells.drop_null().unique().to_pylist()
        matches = [label for label in labels if fold(label) == fold(value)]
        if not matches and f"{name}={value}" not in seen:
            raise ConfigError(
                f"[estimates] where asks for {name} = {value!r}, but no row of {ctx.round_id} in "
                f"{rows['file'][0]} has that.{did_you_mean(str(value), labels)}"
            )
        wanted &= pc.is_in(cells, pa.array(matches, pa.string())).to_numpy()
    if section.where:
        ctx.write(
            "estimate_filters",
            pa.table({"condition": [f"{name}={v}" for name, v in section.where.items()]}),
        )
    return rows.filter(wanted)


def _fusing_scale(
    rows: pa.Table, side: str, scale: str
) -> tuple[NDArray[np.float64], NDArray[np.float64], NDArray[np.bool_]]:
    """One side's estimates and standard errors, NaN where a cell is empty, and which intervals cannot be right."""
    estimate, se, low, high = (
        rows[name].to_numpy() if name in rows.column_names else np.full(len(rows), np.nan)
        for name in (side, f"{side}_se", f"{side}_low", f"{side}_high")
    )
    with np.errstate(all="ignore"):
        width = high - low
        outside = np.maximum(low - estimate, estimate - high) > _ROUNDING * width
        wrong = ~np.isnan(estimate) & (outside | (width < 1 / LARGEST) | (width > LARGEST))
        se = np.where(np.isnan(se), width / _WIDTH, se)
        if scale == "lift_percent":
            # A limit of -100% or less has no logarithm: the delta method then stands in, as for a standard error.
            se = np.where(
                low > -100, np.log((100 + high) / (100 + low)) / _WIDTH, se / (100 + estimate)
            )
            estimate = np.log1p(estimate / 100)
    return estimate, se, wrong


def _first_by_campaign(
    rows: pa.Table, found: NDArray[np.bool_], text: str
) -> list[tuple[str | None, bool, str]]:
    frame = rows.select(["campaign_id", "file", "row"]).filter(found).drop_null().to_pandas()
    firsts = frame.drop_duplicates("campaign_id").itertuples(index=False)
    return [(campaign, False, f"{file}, row {row} {text}") for campaign, file, row in firsts]
