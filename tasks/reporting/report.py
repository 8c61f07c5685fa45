"""Store the round's report."""

import re

from liftloop.report.page import TABLES, render
from liftloop.report.quality import summarise_quarantine
from liftloop.report.tables import Subject
from liftloop.report.trend import extend_trends
from liftloop.tasks.engine.stage import StageContext, stage

_SCORES = {
    "difference": "Predicted change in {}",
    "treated": "Predicted {} with the campaign",
    "control": "Predicted {} without the campaign",
}
_UNITS = r"(account|buyer|client|customer|device|household|member|session|shopper|store|subscriber|user|visitor)[ _]?(id)?"


@stage("report", version=1)
def report(ctx: StageContext) -> None:
    """Stores the page without the chart library, which `liftloop report` adds, and the trends for the next round."""
    frames = {name: ctx.read(name) for name in TABLES}
    trend, uncertainty = ctx.previous("report_trend"), ctx.previous("report_uncertainty")
    if frames["effects"] is not None:
        trend, uncertainty = extend_trends(ctx.round_id, frames["effects"], trend, uncertainty)
    if trend is not None and uncertainty is not None:
        ctx.write("report_trend", trend)
        ctx.write("report_uncertainty", uncertainty)
    columns = ["source", "reason", "file", "row", "detail"]
    quarantine = summarise_quarantine(
        ctx.store.get(part, columns).to_pandas() for part in ctx.parts("quarantine")
    )
    frames |= {"trend": trend, "uncertainty": uncertainty, "quarantine_summary": quarantine}
    ctx.write_bytes("report", render(frames, _subject(ctx)).encode(), "html")


def _subject(ctx: StageContext) -> Subject:
    config = ctx.config
    source, response = (
        config.experiments or config.observations,
        config.experiments and config.experiments.response,
    )
    unit = re.fullmatch(_UNITS, ((source and source.unit) or "").lower())
    return Subject(
        ctx.round_id,
        outcome=source.outcome if source else "outcome",
        unit=unit[1] if unit else "unit",
        percent=config.estimates is not None and config.estimates.scale == "lift_percent",
        weekly=config.observations is not None,
        score=_SCORES[config.heterogeneity.score].format(f"“{response}”")
        if response
        else Subject.score,
    )
