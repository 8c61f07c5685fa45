"""Puts a round's page together."""

from collections.abc import Iterable, Mapping
from datetime import timedelta

import pandas as pd

from liftloop.report import quality
from liftloop.report.campaigns import Campaign, headline
from liftloop.report.chart_data import chart_data
from liftloop.report.findings import Findings, gather_findings
from liftloop.report.heterogeneity import list_response_trends
from liftloop.report.latent import list_latent_fits
from liftloop.report.listing import MOST_DETAILED
from liftloop.report.money import most_at_stake_first, signed
from liftloop.report.numbers import Scale, plain
from liftloop.report.planning import planned_tests
from liftloop.report.portfolio import list_segments
from liftloop.report.readouts import list_readouts
from liftloop.report.tables import Subject, Tables
from liftloop.report.targeting import buyer_labels, list_recommendations
from liftloop.report.templates import environment
from liftloop.schemas.rounds import first_day_of
from liftloop.schemas.verdicts import VERDICTS

TABLES = (
    "effects",
    "returns",
    "portfolio",
    "decisions",
    "budget_moves",
    "evidence",
    "fusion",
    "trust",
    "studies",
    "plans",
    "designs",
    "trees",
    "readouts",
    "subgroup_effects",
    "targeting_rules",
    "uplift_curve",
    "buyer_strata",
    "buyer_strata_sweep",
    "heterogeneity",
    "heterogeneity_curve",
    "heterogeneity_profiles",
    "latent_fits",
    "checks",
    "row_counts",
    "enrolment",
)
"""The published tables that the page draws on."""


def render(
    frames: Mapping[str, pd.DataFrame | None], subject: Subject, findings: Findings | None = None
) -> str:
    """Renders a round's page, which depends on nothing but the arguments.

    Args:
        frames: Any of `TABLES`; `trend` and `uncertainty` from `extend_trends`;
            `quarantine_summary` from `summarise_quarantine`; `previous_portfolio` and
            `previous_decisions` of the round before; each campaign's own `margins`; and the outputs
            `test_losses` and `experiment_evidence`, for the sizes of arms.
        subject: The round, and what its numbers are about.
        findings: Those of the same frames, where they have been gathered already.

    Returns:
        HTML that can be read as it is. `stored.complete` adds the chart library and the lineage.
    """
    tables = Tables(frames)
    findings = findings or gather_findings(tables, subject)
    campaigns = findings.campaigns
    targeting = list_recommendations(tables, subject)
    heterogeneity = list_response_trends(tables)
    latent = list_latent_fits(tables)
    plan = planned_tests(tables) if findings.shows_plan else []
    segments = [] if findings.single_test else list_segments(tables, subject)
    keys = _campaign_keys(
        campaigns, [*targeting.names, *heterogeneity.names, *(test.campaign_id for test in plan)]
    )
    charts = chart_data(tables, subject, campaigns, targeting, heterogeneity, keys)
    lifts = [campaign.lift for campaign in campaigns if campaign.lift]
    paybacks = [campaign.payback for campaign in campaigns if campaign.payback]
    costs = [campaign.cost for campaign in campaigns if campaign.cost]
    fusion = tables.rows("fusion")
    fusion_helps = tables.rows("checks", name="fusion_helps")
    first_day = first_day_of(subject.round_id, subject.first_weekday)
    template = environment().get_template("page.j2")
    return template.render(
        subject=subject,
        first_day=first_day,
        last_day=first_day + timedelta(days=6),
        # What it opens with.
        single_test=findings.single_test,
        totals=findings.totals,
        budget=findings.budget,
        decisions=most_at_stake_first(findings.budget.largest(MOST_DETAILED))
        if findings.budget
        else [],
        changes=findings.changes,
        missing=findings.missing,
        # The campaigns and their verdicts.
        headline=headline(campaigns),
        campaigns=campaigns,
        groups=findings.cards._asdict(),
        verdicts=VERDICTS,
        has={
            "lift": bool(lifts),
            "payback": bool(paybacks) and not subject.per_spend,
            "factor": any(campaign.factor for campaign in campaigns),
            "cost": bool(costs),
            "logs": any(campaign.logs for campaign in campaigns),
            "test": any(campaign.test for campaign in campaigns)
            or bool(tables.rows("studies", status="ok")),
        },
        # How each kind of number is printed.
        effect=Scale([campaign.effect for campaign in campaigns], "%" if subject.percent else ""),
        lift=Scale(lifts, "%"),
        payback=Scale(paybacks, "×", signed=False),
        factor=Scale([campaign.factor for campaign in campaigns if campaign.factor], signed=False),
        cost=Scale(costs, signed=False),
        total=Scale([segment.total for segment in segments]),
        gain=Scale([rule.net_gain for rule in targeting.rows]),
        logarithm=Scale([comparison.difference for comparison in latent.rows]),
        profit=Scale([campaign.decision for campaign in campaigns if campaign.decision]),
        plain=plain,
        signed=signed,
        # The further sections.
        segments=segments,
        fusion=fusion[0] if fusion else None,
        helping=fusion_helps[0]["passed"] if fusion_helps else None,
        plan=plan,
        readouts=list_readouts(tables, subject),
        targeting=targeting,
        kinds=buyer_labels(subject),
        heterogeneity=heterogeneity,
        latent=latent,
        failed=quality.failed_checks(tables),
        passed=len(tables.rows("checks", passed=True)),
        row_counts=tables.rows("row_counts"),
        enrolment=tables.rows("enrolment"),
        quarantined=quality.quarantined(tables),
        glossary=quality.Glossary(),
        # For the page's script.
        keys=keys,
        charts=charts,
        payload={"names": list(keys), "charts": charts},
    )


def _campaign_keys(campaigns: list[Campaign], other_names: Iterable[str]) -> dict[str, int]:
    """The number that stands for each campaign's id in the page's data.

    It is the campaign's position in the campaign table. Those that only other sections name follow.
    """
    keys = {campaign.name: position for position, campaign in enumerate(campaigns)}
    for name in other_names:
        keys.setdefault(name, len(keys))
    return keys
