"""Stores the round's report."""

import re
from dataclasses import replace

import pandas as pd

from liftloop.report.findings import gather_findings
from liftloop.report.page import TABLES, render
from liftloop.report.quality import summarise_quarantine
from liftloop.report.tables import Subject, Tables
from liftloop.report.terminal import opening_of
from liftloop.report.trend import extend_trends
from liftloop.schemas.config import Config
from liftloop.schemas.config.built import is_one_period
from liftloop.schemas.config.root import effects_in_percent, effects_per_spend, platforms
from liftloop.tasks.engine.stage import StageContext, stage

_SCORE_TITLES = {
    "difference": "Predicted change in {}",
    "treated": "Predicted {} with the campaign",
    "control": "Predicted {} without the campaign",
}
# A column of units with a name such as `customer_id` gives the page its word for a unit.
_UNIT_COLUMN = re.compile(
    r"(?P<noun>account|buyer|client|customer|device|household|member|session|shopper|store"
    r"|subscriber|user|visitor)[ _]?(id)?"
)


@stage("report", version=3)
def report(ctx: StageContext) -> None:
    """Stores the round's page, the opening of its summary, and the trends for the next round.

    The page lacks the chart library, which `liftloop report` adds.
    """
    frames = {name: ctx.read(name) for name in TABLES}
    trend = ctx.previous("report_trend")
    uncertainty = ctx.previous("report_uncertainty")
    if frames["effects"] is not None:
        trend, uncertainty = extend_trends(ctx.round_id, frames["effects"], trend, uncertainty)
    if trend is not None and uncertainty is not None:
        ctx.write("report_trend", trend)
        ctx.write("report_uncertainty", uncertainty)
    frames["trend"] = trend
    frames["uncertainty"] = uncertainty
    frames["quarantine_summary"] = _quarantine_summary(ctx)
    subject = _subject(ctx)
    frames["previous_portfolio"] = ctx.previous("portfolio")
    frames["previous_decisions"] = ctx.previous("decisions", ["campaign_id", "action"])
    if subject.decides and subject.margin is None:
        frames["margins"] = _margins(ctx)
    if subject.control is not None:
        frames["test_losses"] = ctx.read("test_losses", ["campaign_id", "treated", "rows"])
        frames["experiment_evidence"] = ctx.read("experiment_evidence")
    tables = Tables(frames)
    findings = gather_findings(tables, subject)
    ctx.write_bytes("report", render(frames, subject, findings).encode(), "html")
    ctx.write_bytes("report_opening", opening_of(findings, tables, subject).to_json(), "json")


def _margins(ctx: StageContext) -> pd.DataFrame | None:
    inputs = ctx.read("fusion_inputs")
    return None if inputs is None else inputs.reindex(columns=["campaign_id", "margin"])


def _quarantine_summary(ctx: StageContext) -> pd.DataFrame | None:
    columns = ["source", "reason", "file", "row", "detail"]
    parts = (ctx.store.get(part, columns).to_pandas() for part in ctx.parts("quarantine"))
    return summarise_quarantine(parts)


def _subject(ctx: StageContext) -> Subject:
    """The words for the round's numbers, taken from the names of the user's columns."""
    config = ctx.config
    experiments = config.experiments
    source = experiments or config.observations
    has_spans = experiments is not None and experiments.has_spans
    decisions = config.decisions
    subject = Subject(
        round_id=ctx.round_id,
        outcome=source.outcome if source else "outcome",
        unit=_unit_noun(source.unit if source else None),
        percent=effects_in_percent(config),
        weekly=config.observations is not None or (has_spans and not is_one_period(experiments)),
        score=_score_title(config),
        first_weekday=config.project.first_weekday,
        sign=config.project.sign,
        has_spend=config.campaigns is not None and config.campaigns.spend is not None,
        decides=decisions is not None,
        margin=decisions.margin if decisions and not isinstance(decisions.margin, str) else None,
        elasticity=decisions.elasticity if decisions else Subject.elasticity,
        control=_control_name(config),
        campaigns_are_arms=experiments is not None and experiments.campaign is None,
        asks_for_tests=config.plan.tests is not None or ctx.written_config.audience is not None,
    )
    return _per_spend(subject, config) if effects_per_spend(config) else subject


def _per_spend(subject: Subject, config: Config) -> Subject:
    """The words for a project of platforms' reports or of studies' totals."""
    outcome = "outcome"
    for platform in platforms(config).values():
        outcome = "conversions" if platform.attributes_count else "conversion value"
    return replace(
        subject,
        outcome=outcome,
        unit="unit of spend",
        weekly=False,
        logs="platforms",
        has_spend=True,
        control=None,
        per_spend=True,
    )


def _control_name(config: Config) -> str | None:
    """The control arm's label, if tests of units are the project's only evidence."""
    if config.experiments is None or config.observations or config.estimates:
        return None
    label = config.experiments.control
    return label if isinstance(label, str) and label else "Control"


def _unit_noun(column: str | None) -> str:
    match = _UNIT_COLUMN.fullmatch(column.lower()) if column else None
    return match["noun"] if match else "unit"


def _score_title(config: Config) -> str:
    if config.experiments is None or not config.experiments.response:
        return Subject.score  # the default
    return _SCORE_TITLES[config.heterogeneity.score].format(f"“{config.experiments.response}”")
