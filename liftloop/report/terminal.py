"""A round's findings as the opening of its summary, for the terminal and for Prefect's UI."""

from collections import Counter
from typing import Any

from liftloop.methods.decisions.words import chance
from liftloop.report.campaigns import Campaign
from liftloop.report.changes import Changes
from liftloop.report.findings import Findings
from liftloop.report.money import ACTIONS, Budget, Totals, signed
from liftloop.report.numbers import Scale
from liftloop.report.readouts import list_readouts
from liftloop.report.single_test import SingleTest
from liftloop.report.tables import Row, Subject, Tables
from liftloop.schemas import catalog
from liftloop.warehouse.summary_sections import (
    ROWS_SHOWN,
    Opening,
    Section,
    notes_on_hidden_rows,
)

_CHANGES_SHOWN = 5
_SIGNIFICANT_DIGITS = 6  # of a fraction; a table shows fewer, and the last differ between machines


def opening_of(findings: Findings, tables: Tables, subject: Subject) -> Opening:
    """Money first and then the effects, or else the result of the project's one test."""
    test = findings.single_test
    sections = []
    if test:
        sections += [_test_section(test, findings, subject)]
        sections += _further_results(tables, subject)
    if findings.totals:
        sections.append(_totals_section(findings.totals))
    if findings.budget:
        sections.append(_budget_section(findings.budget))
    if findings.missing:
        sections.append(Section(findings.missing))
    if findings.changes:
        sections.append(_changes_section(findings.changes))
    if not test:
        sections.append(_effects_section(findings, subject))
    return Opening(sections=sections, shows_plan=findings.shows_plan, shows_skipped=test is None)


def _totals_section(totals: Totals) -> Section:
    total = totals.total
    notes = [
        f"All campaigns together: {signed(total['estimate'])}, with a 95% interval of "
        f"{signed(total['ci_low'])} to {signed(total['ci_high'])} ({totals.scope})."
    ]
    notes += filter(None, [totals.doubt, totals.comparison])
    if payback := totals.payback:
        times = Scale([payback], "×", signed=False)
        flag = "" if payback["status"] in ("ok", total["status"]) else f", {payback['status']}"
        notes.append(
            f"Return on spend: {times(payback['estimate'])} ({times.interval(payback)}{flag})."
        )
    return Section(f"{totals.headline} {totals.rejoinder}".strip(), notes=notes)


def _budget_section(budget: Budget) -> Section:
    tally = ", ".join(f"{action} {len(budget.by_action[action]):,}" for action in ACTIONS)
    columns = {
        "campaign": "campaign_id",
        "action": "action",
        "pays": "chance",
        "profit": "expected_profit",
        "low": "ci_low",
        "high": "ci_high",
        "spend": "spend",
        "suggested": "suggested_spend",
        "status": "status",
    }
    shown = sorted(budget.largest(ROWS_SHOWN), key=lambda row: ACTIONS.index(row["action"]))
    notes = [*budget.worth, budget.suggestion, budget.assumption]
    return Section(
        f"What to do: {tally}. Amounts are for a week, and `pays` is the chance of a profit.",
        columns=tuple(columns),
        rows=[_cells(row | {"chance": _chance_of(row)}, *columns.values()) for row in shown],
        notes=notes_on_hidden_rows(budget.campaigns, "decisions") + list(filter(None, notes)),
    )


def _chance_of(decision: Row) -> str | None:
    probability = decision["chance_profitable"]
    return None if probability is None else chance(probability)


def _changes_section(changes: Changes) -> Section:
    notes = []
    actions = changes.actions or []
    for change in actions[:_CHANGES_SHOWN]:
        was = f"was {change.before}" if change.before else "new"
        notes.append(f"{change.campaign_id}: {change.now} ({was})")
    if len(actions) > _CHANGES_SHOWN:
        notes.append(f"... and {len(actions) - _CHANGES_SHOWN:,} more")
    notes += [f"{item.label}: from {item.before} to {item.now}." for item in changes.movements]
    notes += filter(None, [changes.caveat])
    return Section(f"Since last week: {changes.tally.lower()}".strip(), notes=notes)


def _effects_section(findings: Findings, subject: Subject) -> Section:
    campaigns, cards = findings.campaigns, findings.cards
    measure = "lift in percent" if subject.percent else "effect per unit"
    measure = "return on spend" if subject.per_spend else measure
    title = (
        f"{subject.round_id}: {measure} of {len(campaigns):,} campaign(s), with 95% intervals. "
        f"{'Lower is better. ' if subject.sign < 0 else ''}"
        f"Working: {len(cards.works):,}. Not working: {len(cards.fails):,}. "
        f"Still unknown: {len(cards.unknown):,}."
    )
    fields = ("campaign_id", "method", "estimate", "ci_low", "ci_high", "status")
    return Section(
        title,
        columns=("campaign", "method", "effect", "low", "high", "status"),
        rows=[_cells(campaign.effect, *fields) for campaign in campaigns[:ROWS_SHOWN]],
        notes=notes_on_hidden_rows(len(campaigns), "effects") + _status_notes(campaigns),
    )


def _test_section(test: SingleTest, findings: Findings, subject: Subject) -> Section:
    lifts = Scale([campaign.lift for campaign in findings.campaigns if campaign.lift], "%")
    rows: list[tuple[Any, ...]] = []
    for arm in test.arms:
        sizes = (arm.name, arm.units, _rounded(arm.mean))
        if arm.result is None:
            rows.append((*sizes, None, None, None, None, "control"))
            continue
        in_percent = None
        if (lift := arm.result.lift) and lift["estimate"] is not None:
            in_percent = f"{lifts(lift['estimate'])} ({lifts.interval(lift)})"
        effect = _cells(arm.result.effect, "estimate", "ci_low", "ci_high")
        rows.append((*sizes, *effect, in_percent, arm.result.verdict.label))
    figures = (
        f"Figures are {subject.outcome} {subject.per}, with 95% intervals."
        f"{' Lower is better.' if subject.sign < 0 else ''}"
    )
    return Section(
        f"{subject.round_id}: {test.headline}",
        columns=("arm", test.counted, "mean", "effect", "low", "high", "lift", "verdict"),
        rows=rows,
        notes=[
            figures,
            *test.notes,
            *_status_notes(findings.campaigns),
            *filter(None, [test.passed]),
        ],
    )


def _further_results(tables: Tables, subject: Subject) -> list[Section]:
    """The test's other outcomes, if it has any."""
    fields = ("campaign_id", "label", "baseline", "estimate", "ci_low", "ci_high", "status")
    rows = [
        _cells(row, *fields)
        for test in list_readouts(tables, subject).rows
        for row in test.results
        if row.get("outcome", subject.outcome) != subject.outcome
    ]
    if not rows:
        return []
    section = Section(
        "Other outcomes:",
        columns=("arm", "outcome", "without it", "effect", "low", "high", "status"),
        rows=rows[:ROWS_SHOWN],
        notes=notes_on_hidden_rows(len(rows), "readouts"),
    )
    return [section]


def _status_notes(campaigns: list[Campaign]) -> list[str]:
    flagged = Counter(campaign.effect["status"] for campaign in campaigns)
    del flagged["ok"]
    return [f"{status} ({n:,}): {_meaning(status)}" for status, n in flagged.most_common()]


def _meaning(status: str) -> str:
    return catalog.statuses()[status].meaning


def _cells(row: Row, *columns: str) -> tuple[Any, ...]:
    return tuple(_rounded(row[column]) for column in columns)


def _rounded(value: Any) -> Any:
    if not isinstance(value, float):
        return value
    if abs(value) >= 10**_SIGNIFICANT_DIGITS:
        return round(value, 0)
    return float(f"{value:.{_SIGNIFICANT_DIGITS}g}")
