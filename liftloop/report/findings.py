"""What a round found. The page and the terminal both say it from here, and so agree."""

from dataclasses import dataclass

from liftloop.report.campaigns import Campaign, Cards, list_campaigns, sort_into_cards
from liftloop.report.changes import Changes, find_changes
from liftloop.report.money import Budget, Totals, read_budget, sum_up
from liftloop.report.single_test import SingleTest, find_single_test
from liftloop.report.tables import Subject, Tables


@dataclass(frozen=True)
class Findings:
    """The answers that a round opens with. A part that it lacks is None.

    Attributes:
        campaigns: Every campaign with an effect, from the best down.
        cards: The same, by verdict.
        single_test: The result, if the project is one A/B test.
        totals: What the campaigns added in all.
        budget: The decisions.
        changes: What changed since the round before.
        missing: What the project lacks for decisions, in one line.
        shows_plan: Whether the next tests are worth showing.
    """

    campaigns: list[Campaign]
    cards: Cards
    single_test: SingleTest | None
    totals: Totals | None
    budget: Budget | None
    changes: Changes | None
    missing: str | None
    shows_plan: bool


def gather_findings(tables: Tables, subject: Subject) -> Findings:
    """Reads a round's answers from its tables."""
    campaigns = list_campaigns(tables, subject)
    single_test = find_single_test(tables, subject, campaigns)
    budget = read_budget(tables, subject)
    # Nobody runs all the arms of one test for good, so their sum says nothing.
    is_portfolio = single_test is None
    wants_decisions = bool(campaigns) and (is_portfolio or subject.decides)
    return Findings(
        campaigns=campaigns,
        cards=sort_into_cards(campaigns),
        single_test=single_test,
        totals=sum_up(tables, subject, len(campaigns)) if is_portfolio else None,
        budget=budget,
        changes=find_changes(tables) if is_portfolio else None,
        missing=_what_is_missing(subject) if wants_decisions and budget is None else None,
        shows_plan=is_portfolio or subject.asks_for_tests,
    )


def _what_is_missing(subject: Subject) -> str:
    if subject.percent:
        return "Nothing is in money, as `[estimates]` gives lifts in percent and not amounts."
    steps = []
    if not subject.has_spend:
        steps.append("set `[campaigns] spend`")
    if not subject.decides:
        steps.append("add `[decisions]` with your `margin`")
    if not steps:
        return "Nothing is decided, as no running campaign has both a spend and a margin."
    return f"To see what to cut and what to scale, {' and '.join(steps)}."
