"""Turns each platform's `raw_` rows into `platform_rows`.

`platform_rows` has one row per campaign and period: `campaign_id`, `platform`, `first_day` and
`last_day` (dates, both included), `spend`, `attributed`, `conversions` (NaN if unknown), the
QUIET_COLUMNS and the attributes. `platform_gaps` has the `lost_spend` of quarantined rows whose
campaign and days are known.

The carried `platform_campaigns` holds each campaign's latest row, so that later rounds
can be held to its platform, days, currency and kind of result.
"""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from liftloop.methods.platforms.reported import QUIET_COLUMNS
from liftloop.schemas.columns import covariate_column, covariate_columns
from liftloop.schemas.config.platform import Platform
from liftloop.schemas.config.root import platforms
from liftloop.schemas.platform_suites import platform_rules
from liftloop.tasks.engine.stage import StageContext
from liftloop.tasks.validation.account import account_for_rows
from liftloop.tasks.validation.judge import Judge
from liftloop.tasks.validation.platform_agreement import disagreements, overlaps, weeks_read_as_days
from liftloop.tasks.validation.platform_losses import lost_rows, too_much_lost
from liftloop.tasks.validation.rows import read_all_parts, with_column

_KEY = ["campaign_id", "first_day", "last_day"]
_AMOUNTS = ["spend", "attributed", "conversions"]
_REMEMBERED = [*_KEY, "source", "currency", "result"]
_OWN_PLATFORM_COLUMN = covariate_column("platform")


def screen_platforms(ctx: StageContext) -> list[str]:
    """Writes the stage's outputs, and returns the reasons to stop the round."""
    sections = platforms(ctx.written_config)
    earlier = ctx.previous("platform_campaigns")
    problems = []
    frames = []
    for source, section in sections.items():
        if ctx.parts(f"raw_{source}"):
            rows, problem = _screen(ctx, source, section, earlier)
            problems += [problem] if problem else []
            frames += [rows] if len(rows) else []
    if not frames:
        ctx.write_parts("platform_campaigns", ctx.previous_parts("platform_campaigns"))
        return problems

    rows = _with_one_type_per_attribute(pd.concat(frames, ignore_index=True))
    problems += disagreements(rows, earlier)
    summed = _sum_by_campaign_and_period(rows)
    attributes = covariate_columns(summed.columns)
    columns = ["campaign_id", "platform", "first_day", "last_day", *_AMOUNTS]
    ctx.write("platform_rows", summed[[*columns, *QUIET_COLUMNS, *attributes]])
    ctx.publish("platform_reports", summed.astype({"first_day": str, "last_day": str}))
    ctx.write("platform_campaigns", _latest_rows(summed, earlier))
    return problems


def _screen(
    ctx: StageContext, source: str, section: Platform, earlier: pd.DataFrame | None
) -> tuple[pd.DataFrame, str | None]:
    """One platform's clean rows, and why they stop the round, if they do."""
    rows = read_all_parts(ctx, f"raw_{source}")
    ids = pc.binary_join_element_wise(section.prefix, rows["campaign_id"], "")
    rows = with_column(rows, "campaign_id", ids)
    if earlier is not None:
        earlier = earlier[earlier["source"] == source]
    facts = {
        "lacks_campaign": ids.is_null(),
        "ends_early": pc.less(rows["last_day"], rows["first_day"]).fill_null(False),
        "overlap": pa.array(overlaps(rows.to_pandas(), earlier), pa.string()),
    }
    rules = platform_rules(section)
    passed, tally = Judge(source, ctx.round_id, rules, ctx.store).screen(rows, facts)

    labelled = _labelled(rows.to_pandas(), source, section)
    clean = labelled[passed]
    lost = lost_rows(labelled, passed)
    gaps = lost.dropna(subset=_KEY)
    gaps = gaps[gaps["first_day"] <= gaps["last_day"]]
    if len(gaps):
        ctx.write("platform_gaps", gaps[[*_KEY, "platform"]].assign(lost_spend=gaps["spend"]))

    problem = account_for_rows(ctx, source, tally) or too_much_lost(
        source, lost, clean["spend"].sum(), ctx.config.validation.max_bad_share
    )
    if not (problem or section.date_is or section.start):
        problem = weeks_read_as_days(source, clean, earlier)
    return clean, problem


def _labelled(rows: pd.DataFrame, source: str, section: Platform) -> pd.DataFrame:
    """The rows with their `source`, `platform` and `conversions`."""
    rows["source"] = source
    rows["platform"] = section.name or source.removeprefix("platform.")
    if _OWN_PLATFORM_COLUMN in rows:
        named = rows.pop(_OWN_PLATFORM_COLUMN)
        rows["platform"] = named.astype(str).where(named.notna(), rows["platform"])
    if section.attributes_count:
        rows["conversions"] = rows["attributed"]
    elif not section.conversions:
        rows["conversions"] = np.nan
    return rows


def _with_one_type_per_attribute(rows: pd.DataFrame) -> pd.DataFrame:
    """Makes labels of an attribute that is a number on one platform and a label on another."""
    for column in covariate_columns(rows.columns):
        if rows[column].dtype == object:
            rows[column] = rows[column].map(str, na_action="ignore")
    return rows


def _sum_by_campaign_and_period(rows: pd.DataFrame) -> pd.DataFrame:
    """Sums ads and segments. Each label is that of the dearest row that has one."""
    labels = ["platform", "source", "currency", "result", *covariate_columns(rows.columns)]
    # The order is fixed so that neither ties nor rounding depend on that of the file.
    ordered = rows.sort_values([*_AMOUNTS, *labels], ascending=False)
    groups = ordered.groupby(_KEY)
    sums = groups[_AMOUNTS].sum(min_count=1)
    return sums.join([groups[QUIET_COLUMNS].max(), groups[labels].first()]).reset_index()


def _latest_rows(summed: pd.DataFrame, earlier: pd.DataFrame | None) -> pd.DataFrame:
    """Each campaign's last period so far, with the last currency and result that were named."""
    rows = summed[_REMEMBERED].astype(object)
    if earlier is not None:
        rows = pd.concat([earlier.astype(object), rows])
    return rows.sort_values("last_day", kind="stable").groupby("campaign_id").last().reset_index()
