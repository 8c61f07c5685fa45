"""What is wrong with the round's data, and the words that explain it."""

from collections.abc import Iterable
from dataclasses import dataclass

import pandas as pd

from liftloop.report.tables import Row, Tables, grouped
from liftloop.schemas import catalog
from liftloop.schemas.reasons import REASONS

_EXAMPLES_SHOWN = 5
_SERIOUS_CHECKS = (
    "data_arrived",
    "events_complete",
    "events_joined",
    "event_conditions",
    "sample_ratio",
    "assignment_sample_ratio",
    "assignment_followed",
    "covariate_is_baseline",
    "adjustment_agrees",
    "losses_small",
    "covariate_balance",
    "like_for_like",
    "test_ended",
)
"""Failures that can make a headline wrong, so the first screen names them before any other."""

_UNLISTED = catalog.Explanation(
    "This version of liftloop has no description of it.", "Upgrade liftloop."
)


@dataclass(frozen=True)
class FailedCheck:
    """A check that failed at least once.

    Attributes:
        name: Its name in `checks`.
        explanation: What its failure means, and what to do.
        campaigns: How many campaigns it failed for. A check of the whole round counts none.
        examples: Its first few failed rows of `checks`.
        more: How many failed rows there are besides.
    """

    name: str
    explanation: catalog.Explanation
    campaigns: int
    examples: list[Row]
    more: int


def failed_checks(tables: Tables) -> list[FailedCheck]:
    """Lists each check that failed anywhere, the serious ones first."""
    failed = []
    for name, rows in grouped(tables.rows("checks", passed=False), "name").items():
        examples = rows[:_EXAMPLES_SHOWN]
        failed.append(
            FailedCheck(
                name=name,
                explanation=catalog.checks().get(name, _UNLISTED),
                campaigns=len({row["campaign_id"] for row in rows} - {None}),
                examples=examples,
                more=len(rows) - len(examples),
            )
        )
    # Checks are written in the order of the stages, so those of the inputs stay ahead of those of
    # the models.
    return sorted(failed, key=lambda check: check.name not in _SERIOUS_CHECKS)


def summarise_quarantine(parts: Iterable[pd.DataFrame]) -> pd.DataFrame | None:
    """Counts the quarantined rows, holding only one part in memory at a time.

    Returns:
        The first row of each source and reason, with their number under `rows`. None if there
        are no parts.
    """
    keys = ["source", "reason"]
    summaries = []
    for part in parts:
        rows_in_part = part.groupby(keys)["reason"].transform("size")
        summaries.append(part.assign(rows=rows_in_part).drop_duplicates(keys))
    if not summaries:
        return None
    joined = pd.concat(summaries, ignore_index=True)
    rows_in_all = joined.groupby(keys)["rows"].transform("sum")
    return joined.assign(rows=rows_in_all).drop_duplicates(keys)


def quarantined(tables: Tables) -> list[Row]:
    """The summary of the quarantine with each reason's `explanation`, the commonest first."""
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
        """Every status noted so far, with its explanation, in alphabetical order."""
        return [(status, self.note(status)) for status in sorted(self._seen)]
