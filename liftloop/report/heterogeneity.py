"""The section "Does the effect follow the response?": effects in groups by predicted response."""

import re
from dataclasses import dataclass

from liftloop.report.listing import MOST_DETAILED, Listing
from liftloop.report.numbers import plain
from liftloop.report.tables import Row, Tables, grouped
from liftloop.report.templates import share
from liftloop.schemas.statuses import Status

_MOST_TRAITS = 3
_SMALLEST_TRAIT_GAP = 0.05  # a group that is closer to everyone does not stand out
_NO_CLARITY = -1.0  # sorts after the |t| of any slope


@dataclass(frozen=True)
class ResponseTrend:
    """How one campaign's effect varies with the predicted response.

    Attributes:
        campaign_id: The campaign.
        status: The slope's status, or without a slope that of the campaign's first row.
        slope: The row of `heterogeneity` for the slope.
        groups: Its rows for the groups, from the lowest score up. Each also has a `label`, the
            group's `score`, and the `traits` that it stands out by.
    """

    campaign_id: str
    status: Status
    slope: Row | None
    groups: list[Row]


def list_response_trends(tables: Tables) -> Listing[ResponseTrend]:
    """Lists each campaign's groups by predicted response, the clearest slopes first."""
    terms = grouped(tables.rows("heterogeneity"))
    slopes = {name: _slope(rows) for name, rows in terms.items()}
    clearest_first = sorted(terms, key=lambda name: (-_clarity(slopes[name]), name))
    names = clearest_first[:MOST_DETAILED]
    profiles = grouped(tables.rows("heterogeneity_profiles", names))
    listed = [
        ResponseTrend(
            campaign_id=name,
            status=(slopes[name] or terms[name][0])["status"],
            slope=slopes[name],
            groups=_describe_groups(terms[name], profiles.get(name, [])),
        )
        for name in names
    ]
    return Listing(rows=listed, total=len(terms))


def _slope(terms: list[Row]) -> Row | None:
    return next((row for row in terms if row["term"] == "slope"), None)


def _clarity(slope: Row | None) -> float:
    """How many standard errors a slope is from zero."""
    if slope is None or slope["status"] != "ok" or slope["estimate"] is None or not slope["se"]:
        return _NO_CLARITY
    return abs(slope["estimate"]) / slope["se"]


def _describe_groups(terms: list[Row], profiles: list[Row]) -> list[Row]:
    groups = [row for row in terms if re.fullmatch(r"group_\d+", row["term"])]
    groups.sort(key=lambda row: int(row["term"].removeprefix("group_")))
    profile_by_term = grouped(profiles, "term")
    described = []
    for number, group in enumerate(groups, start=1):
        profile = profile_by_term.get(group["term"], [])
        description = {
            "label": _group_label(number, len(groups)),
            "score": profile[0]["score"] if profile else None,
            "traits": _traits(profile),
        }
        described.append(group | description)
    return described


def _group_label(number: int, groups: int) -> str:
    if number == groups:
        return f"{number} (highest)"
    if number == 1:
        return f"{number} (lowest)"
    return str(number)


def _traits(profile: list[Row]) -> list[str]:
    """The covariates in which a group differs most from everyone, in words."""
    standing_out = [row for row in profile if _stands_out(row)]
    standing_out.sort(key=_gap, reverse=True)
    return [_trait_text(row) for row in standing_out[:_MOST_TRAITS]]


def _stands_out(row: Row) -> bool:
    """Whether a mean differs enough. A category counts only where the group has more of it."""
    if row["mean"] is None or row["overall"] is None:
        return False
    if row["level"] is not None and row["mean"] <= row["overall"]:
        return False
    return _gap(row) > _SMALLEST_TRAIT_GAP


def _gap(row: Row) -> float:
    """A group's distance from everyone: in share for a category, and else relative to size."""
    distance = abs(row["mean"] - row["overall"])
    if row["level"] is not None:
        return distance
    size = abs(row["mean"]) + abs(row["overall"])
    return distance / size if size else 0.0


def _trait_text(row: Row) -> str:
    covariate = row["covariate"]
    if row["level"] is None:
        mean = plain(row["mean"], like=row["overall"])
        return f"average {covariate}: {mean} (all: {plain(row['overall'])})"
    return f"{covariate} {row['level']}: {share(row['mean'])} (all: {share(row['overall'])})"
