"""Each campaign's headline, the evidence behind it, and its verdict."""

from dataclasses import dataclass
from typing import NamedTuple

from liftloop.report.tables import Row, Subject, Tables, by_campaign, grouped
from liftloop.report.templates import count
from liftloop.schemas.verdicts import FLAGGED, Verdict, verdict_on

HEADLINE_METHODS = ("fused", "shrinkage", "adjusted", "difference", "observational")
"""A campaign's headline is the first of these that it has."""


@dataclass(frozen=True)
class Campaign:
    """A row of the campaign table.

    Attributes:
        name: The campaign's id.
        verdict: What its numbers say.
        effect: Its headline row of `effects`.
        logs: Its effect by the logs alone.
        test: Its effect by its tests alone.
        lift: Its row of `returns` for the lift in percent.
        payback: Its row of `returns` for the return on ad spend.
        margin: Its profit on one unit of the outcome, under `[decisions]`.
        decision: Its row of `decisions`.
        factor: Its row of `returns` for the incrementality factor.
        cost: That for the cost per incremental conversion.
    """

    name: str
    verdict: Verdict
    effect: Row
    logs: Row | None
    test: Row | None
    lift: Row | None
    payback: Row | None
    margin: float | None
    decision: Row | None
    factor: Row | None = None
    cost: Row | None = None

    @property
    def tested(self) -> bool:
        """Whether a test of its own gave an estimate."""
        return self.test is not None and self.test["estimate"] is not None


class Cards(NamedTuple):
    """The campaigns on each card of the first screen, those that matter most first."""

    works: list[Campaign]
    fails: list[Campaign]
    unknown: list[Campaign]


def list_campaigns(tables: Tables, subject: Subject) -> list[Campaign]:
    """Lists every campaign that has a headline in `effects`, from the best effect down."""
    # Effects in percent are lifts already.
    lifts = {} if subject.percent else by_campaign(tables.rows("returns", measure="lift_percent"))
    paybacks = by_campaign(tables.rows("returns", measure="return_on_ad_spend"))
    # Where only some of the treated saw a campaign, it is the effect on those that was fused with
    # the logs.
    on_exposed = by_campaign(
        tables.rows("readouts", outcome=subject.outcome, estimand="exposed", method="adjusted")
    )
    reaches = by_campaign(tables.rows("evidence", side="experiment"))
    decisions = by_campaign(tables.rows("decisions"))
    margins = {row["campaign_id"]: row["margin"] for row in tables.rows("margins")}
    factors = by_campaign(tables.rows("returns", measure="incrementality_factor"))
    costs = by_campaign(tables.rows("returns", measure="cost_per_incremental_conversion"))
    studies = grouped(tables.rows("studies"), "subject")
    campaigns = []
    for name, rows in grouped(tables.rows("effects")).items():
        by_method = {row["method"]: row for row in rows}
        candidates = [by_method[method] for method in HEADLINE_METHODS if method in by_method]
        if not candidates:
            continue
        effect = candidates[0]
        assigned = by_method.get("adjusted") or by_method.get("difference")
        evidence = reaches.get(name)
        is_reach_logged = evidence is not None and evidence.get("reach_from") == "logs"
        read_out = None if is_reach_logged else on_exposed.get(name)
        if subject.per_spend and "adjusted" in by_method:  # a readout is per unit
            read_out, assigned = _return_of(studies.get(name, [])), None
        margin = subject.margin or margins.get(name)
        # Under `[decisions]`, a campaign without a margin has no break-even to be held to.
        priced = None if subject.decides and margin is None else paybacks.get(name)
        campaigns.append(
            Campaign(
                name=name,
                verdict=verdict_on(
                    effect, priced, sign=subject.sign, margin=margin, decision=decisions.get(name)
                ),
                effect=effect,
                logs=by_method.get("observational"),
                test=read_out or _per_exposed(assigned, evidence),
                lift=lifts.get(name),
                payback=paybacks.get(name),
                margin=margin if margin is not None and margin > 0 else None,
                decision=decisions.get(name),
                factor=factors.get(name),
                cost=costs.get(name),
            )
        )
    return sorted(campaigns, key=lambda campaign: _best_first(campaign, subject.sign))


def _return_of(studies: list[Row]) -> Row | None:
    """The return on spend in the last of these rows of `studies`, if it has one."""
    if not studies or studies[-1]["return_on_ad_spend"] is None or studies[-1]["se"] is None:
        return None
    study = studies[-1]
    limits = {name: study[name] / study["spend"] for name in ("ci_low", "ci_high")}
    return {"estimate": study["return_on_ad_spend"], **limits, "status": study["status"]}


def _per_exposed(effect: Row | None, evidence: Row | None) -> Row | None:
    """An effect per assigned unit, divided by its test's reach if that is known."""
    if effect is None or evidence is None or not evidence["reach"]:
        return effect
    numbers = [name for name in ("estimate", "ci_low", "ci_high") if effect[name] is not None]
    return effect | {name: effect[name] / evidence["reach"] for name in numbers}


def _best_first(campaign: Campaign, sign: int) -> tuple[bool, float, str]:
    estimate = campaign.effect["estimate"]
    return estimate is None, -sign * (estimate or 0), campaign.name


def sort_into_cards(campaigns: list[Campaign]) -> Cards:
    """Sorts campaigns, which come from the best effect down, by their verdict's group.

    Of those that fail, the worst comes first. Of the unknown, the flagged come last.
    """
    works = [campaign for campaign in campaigns if campaign.verdict.group == "works"]
    fails = [campaign for campaign in reversed(campaigns) if campaign.verdict.group == "fails"]
    unknown = [campaign for campaign in campaigns if campaign.verdict.group == "unknown"]
    unknown.sort(key=lambda campaign: campaign.verdict is FLAGGED)
    return Cards(works=works, fails=fails, unknown=unknown)


def headline(campaigns: list[Campaign]) -> str:
    """Puts the round in one sentence."""
    if not campaigns:
        return "No campaign has an estimate yet."
    cards = sort_into_cards(campaigns)
    works = len(cards.works)
    fails = len(cards.fails)
    unknown = len(cards.unknown)
    if unknown == len(campaigns):
        return "No campaign has a clear result yet."
    if works == len(campaigns):
        return _all_work(works)

    others = []
    if fails:
        others.append(f"{fails:,} {'does' if fails == 1 else 'do'} not")
    if unknown:
        others.append(f"{unknown:,} {'is' if unknown == 1 else 'are'} still unknown")
    if not works:
        return f"No campaign is known to work: {', and '.join(others)}."
    verb = "works" if works == 1 else "work"
    *clauses, last_clause = [f"{works:,} of {count(len(campaigns), 'campaign')} {verb}", *others]
    return f"{', '.join(clauses)}, and {last_clause}."


def _all_work(campaigns: int) -> str:
    if campaigns == 1:
        return "The campaign works."
    if campaigns == 2:
        return "Both campaigns work."
    return f"All {campaigns:,} campaigns work."
