"""Puts a round's page together."""

import math
from collections.abc import Mapping
from datetime import timedelta
from typing import Any

import pandas as pd

from liftloop.report import campaigns, quality, segments
from liftloop.report.charts import specification
from liftloop.report.numbers import Scale, plain
from liftloop.report.planning import planned_tests
from liftloop.report.tables import Row, Subject, Tables
from liftloop.report.templates import environment, words
from liftloop.schemas.rounds import monday_of

TABLES = (
    "effects",
    "returns",
    "fusion",
    "trust",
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
)
"""The published tables that the page draws on."""

_INTERVAL = ("estimate", "ci_low", "ci_high")


def render(frames: Mapping[str, pd.DataFrame | None], subject: Subject) -> str:
    """A round's page, which depends on nothing but the arguments.

    `frames` holds any of `TABLES`, `trend` and `uncertainty` from `extend_trends`, and `quarantine_summary`. The page
    reads as it is; `stored.complete` adds the chart library and the lineage.
    """
    tables = Tables(frames)
    listed = campaigns.campaigns(tables, subject)
    targeting, heterogeneity = segments.targeting(tables), segments.heterogeneity(tables)
    latent = segments.latent(tables)
    keys = {campaign.name: campaign.key for campaign in listed}
    plan = planned_tests(tables)
    for name in (*targeting.names, *heterogeneity.names, *(test["campaign_id"] for test in plan)):
        keys.setdefault(name, len(keys))
    data = _chart_data(tables, subject, listed, targeting, heterogeneity, keys)
    monday = monday_of(subject.round_id)
    template = environment().get_template("page.j2")
    return template.render(
        subject=subject,
        days=(monday, monday + timedelta(days=6)),
        headline=campaigns.headline(listed),
        campaigns=listed,
        groups=campaigns.groups(listed),
        verdicts=campaigns.VERDICTS,
        has={
            part: any(getattr(row, part) for row in listed)
            for part in ("lift", "payback", "logs", "test")
        },
        keys=keys,
        effect=Scale([campaign.effect for campaign in listed], "%" if subject.percent else ""),
        lift=Scale([campaign.lift for campaign in listed if campaign.lift], "%"),
        payback=Scale(
            [campaign.payback for campaign in listed if campaign.payback], "×", signed=False
        ),
        gain=Scale(targeting.rows),
        logarithm=Scale([fit["plain"] for fit in latent.rows]),
        plain=plain,
        fusion=next(iter(tables.rows("fusion")), None),
        helping=next(
            (check["passed"] for check in tables.rows("checks", name="fusion_helps")), None
        ),
        plan=plan,
        readouts=segments.readouts(tables, subject),
        targeting=targeting,
        heterogeneity=heterogeneity,
        latent=latent,
        failed=quality.failed_checks(tables),
        passed=len(tables.rows("checks", passed=True)),
        row_counts=tables.rows("row_counts"),
        quarantined=quality.quarantined(tables),
        glossary=quality.Glossary(),
        charts=data,
        payload={"names": list(keys), "charts": data},
    )


def _chart_data(
    tables: Tables,
    subject: Subject,
    listed: list[campaigns.Campaign],
    targeting: segments.Listing,
    heterogeneity: segments.Listing,
    keys: dict[str, int],
) -> dict[str, Row]:
    """The specification and rows of each chart that has something to show."""
    compared = any(campaign.logs for campaign in listed) and any(
        campaign.test for campaign in listed
    )
    evidence = [
        row | {"source": source}
        for campaign in listed
        for source, row in (
            ("Logs alone", campaign.logs),
            ("Test alone", campaign.test),
            ("Best estimate", campaign.effect),
        )
        if row and (compared or source == "Best estimate")
    ]
    on_scale = (lambda value: 100 * math.expm1(min(value, 100))) if subject.percent else float
    trust = [
        row
        | {
            "source": source,
            "estimate": on_scale(row[column]),
            "experiment": on_scale(row["experiment"]),
        }
        for row in tables.rows("trust")
        if None not in (row["experiment"], row["observational"], row["fused"])
        for source, column in (("Logs alone", "observational"), ("Corrected logs", "fused"))
    ]
    trend, uncertainty = tables.rows("trend", keys), tables.rows("uncertainty")
    uplift = [
        row | {"estimate": row["gain"]}
        for row in tables.rows("uplift_curve", targeting.names, status="ok")
    ]
    response = [
        row | {"group": None}
        for row in tables.rows("heterogeneity_curve", heterogeneity.names, status="ok")
    ]
    response += [
        group | {"group": group["label"]} for row in heterogeneity.rows for group in row["groups"]
    ]
    sets = {
        "evidence" if compared else "estimates": (evidence, ("source", *_INTERVAL, "status")),
        "trust": (trust, ("source", "estimate", "experiment")),
        "uncertainty": (uncertainty if len(uncertainty) > 1 else [], ("round_id", *_INTERVAL)),
        "trend": (
            trend if len({row["round_id"] for row in trend}) > 1 else [],
            ("round_id", *_INTERVAL, "status"),
        ),
        "uplift": (uplift, ("treated_share", *_INTERVAL)),
        "sensitivity": (
            segments.sensitivity(tables, targeting.names),
            ("assumed", "kind", *_INTERVAL, "status"),
        ),
        "response": (
            [row for row in response if row["score"] is not None],
            ("group", "score", *_INTERVAL, "status"),
        ),
    }
    data = {}
    for name, (rows, columns) in sets.items():
        packed = [
            [
                keys.get(row.get("campaign_id", "")),
                *(_packed(column, row[column]) for column in columns),
            ]
            for row in rows
            if row["estimate"] is not None
        ]
        if packed:
            data[name] = {
                "spec": specification(name, subject),
                "columns": ["key", *columns],
                "rows": packed,
            }
    return data


def _packed(column: str, value: Any) -> Any:
    if isinstance(value, float):
        return float(f"{value:.5g}")
    return words(value) if column == "status" else value
