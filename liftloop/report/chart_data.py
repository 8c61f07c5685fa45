"""The rows of each chart, packed for the page's script."""

import math
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

from liftloop.report import return_chart
from liftloop.report.campaigns import Campaign
from liftloop.report.charts import specification
from liftloop.report.heterogeneity import ResponseTrend
from liftloop.report.listing import Listing
from liftloop.report.tables import Row, Subject, Tables
from liftloop.report.targeting import Recommendation, sensitivity_rows
from liftloop.report.templates import words

_INTERVAL = ("estimate", "ci_low", "ci_high")
_SIGNIFICANT_DIGITS = 5  # more than a chart can show; further ones would only enlarge the page
_LARGEST_LOG_LIFT = 100  # keeps the lift of a wild estimate finite


@dataclass(frozen=True)
class _Chart:
    """The name of a chart's specification, its rows, and those of their columns that it uses."""

    name: str
    rows: list[Row]
    columns: tuple[str, ...]


def chart_data(
    tables: Tables,
    subject: Subject,
    campaigns: list[Campaign],
    targeting: Listing[Recommendation],
    heterogeneity: Listing[ResponseTrend],
    keys: dict[str, int],
) -> dict[str, Row]:
    """Gathers the `spec`, `columns` and `rows` of each chart that has something to show.

    Args:
        tables: The round's tables.
        subject: What their numbers are about.
        campaigns: The rows of the campaign table.
        targeting: What the section on targeting lists.
        heterogeneity: What the section on heterogeneity lists.
        keys: The number that stands for each campaign's id. It is the first value of each row.
    """
    charts = [
        _Chart("returns", return_chart.return_rows(campaigns, subject), return_chart.COLUMNS),
        _evidence(campaigns, subject),
        _trust(tables, subject),
        _uncertainty(tables),
        _trend(tables, keys),
        _uplift(tables, targeting.names),
        _sensitivity(tables, subject, targeting.names),
        _response(tables, heterogeneity),
    ]
    data = {}
    for chart in charts:
        rows = [
            _pack(row, chart.columns, keys) for row in chart.rows if row["estimate"] is not None
        ]
        if rows:
            data[chart.name] = {
                "spec": specification(chart.name, subject),
                "columns": ["key", *chart.columns],
                "rows": rows,
            }
    return data


def _evidence(campaigns: list[Campaign], subject: Subject) -> _Chart:
    """The best estimates, beside the logs and the tests if the round has both."""
    has_logs = any(campaign.logs for campaign in campaigns)
    has_tests = any(campaign.test for campaign in campaigns)
    side_by_side = has_logs and has_tests
    rows = []
    for campaign in campaigns:
        if side_by_side and campaign.logs:
            rows.append(campaign.logs | {"source": subject.logs_alone})
        if side_by_side and campaign.test:
            rows.append(campaign.test | {"source": "Test alone"})
        rows.append(campaign.effect | {"source": "Best estimate"})
    name = "evidence" if side_by_side else "estimates"
    return _Chart(name=name, rows=rows, columns=("source", *_INTERVAL, "status"))


def _trust(tables: Tables, subject: Subject) -> _Chart:
    """Each hidden test, against what the logs predicted before and after their correction."""
    rows = []
    for row in tables.rows("trust"):
        if None in (row["experiment"], row["observational"], row["fused"]):
            continue
        for source, column in (
            (subject.logs_alone, "observational"),
            (subject.logs_corrected, "fused"),
        ):
            rows.append(
                {
                    "campaign_id": row["campaign_id"],
                    "source": source,
                    "estimate": _as_published(row[column], subject),
                    "experiment": _as_published(row["experiment"], subject),
                }
            )
    return _Chart(name="trust", rows=rows, columns=("source", "estimate", "experiment"))


def _as_published(effect: float, subject: Subject) -> float:
    """An effect on the page's scale. The table `trust` holds relative lifts as log(1 + lift)."""
    if subject.percent:
        return 100 * math.expm1(min(effect, _LARGEST_LOG_LIFT))
    return float(effect)


def _uncertainty(tables: Tables) -> _Chart:
    rows = _if_several_rounds(tables.rows("uncertainty"))
    return _Chart(name="uncertainty", rows=rows, columns=("round_id", *_INTERVAL))


def _trend(tables: Tables, campaigns: Collection[str]) -> _Chart:
    rows = _if_several_rounds(tables.rows("trend", campaigns))
    return _Chart(name="trend", rows=rows, columns=("round_id", *_INTERVAL, "status"))


def _if_several_rounds(rows: list[Row]) -> list[Row]:
    """The rows, or none if they are of one round: that makes no chart over time."""
    rounds = {row["round_id"] for row in rows}
    return rows if len(rounds) > 1 else []


def _uplift(tables: Tables, campaigns: list[str]) -> _Chart:
    curve = tables.rows("uplift_curve", campaigns, status="ok")
    rows = [row | {"estimate": row["gain"]} for row in curve]
    return _Chart(name="uplift", rows=rows, columns=("treated_share", *_INTERVAL))


def _sensitivity(tables: Tables, subject: Subject, campaigns: list[str]) -> _Chart:
    rows = sensitivity_rows(tables, subject, campaigns)
    return _Chart(name="sensitivity", rows=rows, columns=("assumed", "kind", *_INTERVAL, "status"))


def _response(tables: Tables, heterogeneity: Listing[ResponseTrend]) -> _Chart:
    """The fitted curves, whose `group` is None, and the effects measured in groups."""
    curves = tables.rows("heterogeneity_curve", heterogeneity.names, status="ok")
    points = [row | {"group": None} for row in curves]
    for trend in heterogeneity.rows:
        points.extend(group | {"group": group["label"]} for group in trend.groups)
    rows = [row for row in points if row["score"] is not None]
    return _Chart(name="response", rows=rows, columns=("group", "score", *_INTERVAL, "status"))


def _pack(row: Row, columns: tuple[str, ...], keys: dict[str, int]) -> list[Any]:
    """A row as a list: its campaign's key, or None, and then the columns."""
    key = keys.get(row["campaign_id"]) if "campaign_id" in row else None
    return [key, *(_pack_value(column, row[column]) for column in columns)]


def _pack_value(column: str, value: Any) -> Any:
    if isinstance(value, float):
        return float(f"{value:.{_SIGNIFICANT_DIGITS}g}")
    return words(value) if column == "status" else value
