"""Each campaign's headline, the evidence behind it, and its verdict."""

from dataclasses import dataclass

from liftloop.report.tables import Row, Subject, Tables, by_campaign, grouped
from liftloop.report.templates import count

HEADLINE_METHODS = ("fused", "shrinkage", "adjusted", "difference", "observational")
"""A campaign's headline is the first of these that it has."""


@dataclass(frozen=True)
class Verdict:
    """What a campaign's numbers say. `group` is the card of the first screen that it counts toward."""

    group: str
    sign: str
    label: str


WORKS = Verdict("works", "▲", "Works")
TOO_DEAR = Verdict("fails", "▽", "Adds less than it costs")
HARMS = Verdict("fails", "▼", "Does harm")
UNCLEAR = Verdict("unknown", "○", "Could go either way")
FLAGGED = Verdict("unknown", "!", "Not reliable yet")
VERDICTS = (WORKS, UNCLEAR, FLAGGED, TOO_DEAR, HARMS)


@dataclass(frozen=True)
class Campaign:
    """A row of the campaign table. `key` is its position there, which stands for its name in the page's data."""

    key: int
    name: str
    verdict: Verdict
    effect: Row
    logs: Row | None
    test: Row | None
    lift: Row | None
    payback: Row | None

    @property
    def tested(self) -> bool:
        return self.test is not None and self.test["estimate"] is not None


def campaigns(tables: Tables, subject: Subject) -> list[Campaign]:
    """Every campaign with a row in `effects`, from the largest effect down."""
    lifts = {} if subject.percent else by_campaign(tables.rows("returns", measure="lift_percent"))
    paybacks = by_campaign(tables.rows("returns", measure="return_on_ad_spend"))
    # Where only some of the treated saw a campaign, it is the effect on those that was fused with the logs.
    on_exposed = by_campaign(
        tables.rows("readouts", outcome=subject.outcome, estimand="exposed", method="adjusted")
    )
    found = []
    for name, rows in grouped(tables.rows("effects")).items():
        methods = {row["method"]: row for row in rows}
        effect = next((methods[method] for method in HEADLINE_METHODS if method in methods), None)
        if effect:
            test = on_exposed.get(name) or methods.get("adjusted") or methods.get("difference")
            found.append((name, effect, methods.get("observational"), test))
    found.sort(key=lambda row: (row[1]["estimate"] is None, -(row[1]["estimate"] or 0), row[0]))
    return [
        Campaign(
            key,
            name,
            _verdict(effect, paybacks.get(name)),
            effect,
            logs,
            test,
            lifts.get(name),
            paybacks.get(name),
        )
        for key, (name, effect, logs, test) in enumerate(found)
    ]


def _verdict(effect: Row, payback: Row | None) -> Verdict:
    if effect["status"] != "ok" or effect["ci_low"] is None or effect["ci_high"] is None:
        return FLAGGED
    if effect["ci_high"] < 0:
        return HARMS
    if (
        payback
        and payback["status"] == "ok"
        and payback["ci_high"] is not None
        and payback["ci_high"] < 1
    ):
        return TOO_DEAR
    return WORKS if effect["ci_low"] > 0 else UNCLEAR


def groups(listed: list[Campaign]) -> dict[str, list[Campaign]]:
    """The campaigns of each card, those that matter most first."""
    works, fails, unknown = (
        [campaign for campaign in listed if campaign.verdict.group == group]
        for group in ("works", "fails", "unknown")
    )
    unknown.sort(key=lambda campaign: campaign.verdict is FLAGGED)
    return {"works": works, "fails": fails[::-1], "unknown": unknown}


def headline(listed: list[Campaign]) -> str:
    """The round in one sentence."""
    works, fails, unknown = map(len, groups(listed).values())
    if not listed:
        return "No campaign has an estimate yet."
    if unknown == len(listed):
        return "No campaign has a clear result yet."
    if works == len(listed):
        return {1: "The campaign works.", 2: "Both campaigns work."}.get(
            works, f"All {works:,} campaigns work."
        )
    parts = [f"{works:,} of {count(len(listed), 'campaign')} {'works' if works == 1 else 'work'}"]
    if not works:
        parts = ["No campaign is known to work"]
    if fails:
        parts.append(f"{fails:,} {'does' if fails == 1 else 'do'} not")
    if unknown:
        parts.append(f"{unknown:,} {'is' if unknown == 1 else 'are'} still unknown")
    return (
        ", ".join(parts[:-1]) + f", and {parts[-1]}."
        if works
        else f"{parts[0]}: {', and '.join(parts[1:])}."
    )
