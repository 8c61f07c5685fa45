"""What is wrong with the round's data, and the words that explain it."""

from collections.abc import Iterable

import pandas as pd

from liftloop.report.tables import Row, Tables, grouped
from liftloop.schemas import catalog
from liftloop.schemas.reasons import REASONS

_EXAMPLES = 5
_FIRST = (
    "data_arrived",
    "sample_ratio",
    "assignment_sample_ratio",
    "assignment_followed",
    "covariate_balance",
)
"""Failures that can make a headline wrong, so the first screen names them before any other."""
_UNLISTED = catalog.Explanation(
    "This version of liftloop has no description of it.", "Upgrade liftloop."
)


def failed_checks(tables: Tables) -> list[Row]:
    """Each check that failed anywhere, with its explanation and a few of its failures."""
    found = [
        {
            "name": name,
            "explanation": catalog.checks().get(name, _UNLISTED),
            "campaigns": len({row["campaign_id"] for row in rows} - {None}),
            "examples": rows[:_EXAMPLES],
            "more": max(len(rows) - _EXAMPLES, 0),
        }
        for name, rows in grouped(tables.rows("checks", passed=False), "name").items()
    ]
    # Checks are written in the order of the stages, so those of the inputs stay ahead of those of the models.
    return sorted(found, key=lambda check: check["name"] not in _FIRST)


def summarise_quarantine(parts: Iterable[pd.DataFrame]) -> pd.DataFrame | None:
    """For each source and reason: how many `rows`, and the first of them. Only one part is held at a time."""
    keys, summaries = ["source", "reason"], []
    for part in parts:
        summaries.append(
            part.assign(rows=part.groupby(keys)["reason"].transform("size")).drop_duplicates(keys)
        )
    if not summaries:
        return None
    joined = pd.concat(summaries, ignore_index=True)
    return joined.assign(rows=joined.groupby(keys)["rows"].transform("sum")).drop_duplicates(keys)


def quarantined(tables: Tables) -> list[Row]:
    """The summary of the quarantine with each reason explained, the commonest first."""
    rows = sorted(tables.rows("quarantine_summary"), key=lambda row: -row["rows"])
    return [row | {"explanation": REASONS.get(row["reason"], _UNLISTED)} for row in rows]


class Glossary:
    """Collects the statuses that a page shows, so that it ends by explaining exactly those."""

    def __init__(self) -> None:
        self._seen: set[str] = set()

    def note(self, status: str) -> catalog.Explanation:
        """Notes that a status is shown, and explains it."""
        self._seen.add(status)
        return catalog.statuses().get(status, _UNLISTED)

    def entries(self) -> list[tuple[str, catalog.Explanation]]:
        """Every status noted so far."""
        return [(status, self.note(status)) for status in sorted(self._seen)]
