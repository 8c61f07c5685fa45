"""A project that is one A/B test: its arms, and its result in a sentence."""

from dataclasses import dataclass

from liftloop.report.campaigns import Campaign
from liftloop.report.tables import Row, Subject, Tables, by_campaign, grouped
from liftloop.report.templates import words
from liftloop.schemas import verdicts

_MOST_TREATED_ARMS = 2


@dataclass(frozen=True)
class Arm:
    """One arm of the test.

    Attributes:
        name: Its label.
        units: Its size, if that is known.
        mean: Its mean outcome, unadjusted.
        result: How it compares with the control, or None for the control.
    """

    name: str
    units: int | None
    mean: float | None
    result: Campaign | None = None


@dataclass(frozen=True)
class SingleTest:
    """The result of the project's only test.

    Attributes:
        headline: The result in a sentence or two.
        arms: The control, and then the treated arms from the best down.
        counted: What the sizes count, such as `customers`.
        notes: What a reader needs to know of the numbers.
        elsewhere: The other outcomes that clearly moved, in a sentence or two.
        passed: The checks that passed, in a sentence.
    """

    headline: str
    arms: list[Arm]
    counted: str
    notes: list[str]
    elsewhere: str
    passed: str


def find_single_test(
    tables: Tables, subject: Subject, campaigns: list[Campaign]
) -> SingleTest | None:
    """Describes the test, if the project is one or two arms against a control and nothing more."""
    if subject.control is None or not campaigns:
        return None
    if len(campaigns) > (_MOST_TREATED_ARMS if subject.campaigns_are_arms else 1):
        return None
    plain = by_campaign(
        tables.rows("readouts", outcome=subject.outcome, estimand="mean", method="difference")
    )
    controls = []
    treated = []
    for campaign in campaigns:
        readout = plain.get(campaign.name)
        sizes = _arm_sizes(tables, readout)
        control_mean, treated_mean = _arm_means(readout)
        controls.append(Arm(subject.control, sizes.get(False), control_mean))
        treated.append(Arm(campaign.name, sizes.get(True), treated_mean, campaign))
    is_repeated = any((row["rounds"] or 0) > 1 for row in plain.values())
    return SingleTest(
        headline=_headline(campaigns, subject),
        arms=[max(controls, key=lambda arm: arm.units or 0), *treated],
        counted="rows" if is_repeated else f"{subject.unit}s",
        notes=_notes(tables, subject, campaigns, plain, is_repeated),
        elsewhere=" ".join(_clear_changes_elsewhere(tables, subject)),
        passed=_passed_checks(tables),
    )


def _clear_changes_elsewhere(tables: Tables, subject: Subject) -> list[str]:
    """For each arm, the other outcomes that it moved. Which way is better is not known of those."""
    sentences = []
    for arm, rows in grouped(tables.rows("readouts", method="adjusted", status="ok")).items():
        others = [row for row in rows if row["outcome"] != subject.outcome and row["se"]]
        moved = {
            "raises": [row["outcome"] for row in others if row["ci_low"] > 0],
            "lowers": [row["outcome"] for row in others if row["ci_high"] < 0],
        }
        changes = [f"{verb} {', '.join(names)}" for verb, names in moved.items() if names]
        if changes:
            sentences.append(f"Of the other outcomes, {arm} {' and '.join(changes)}.")
    return sentences


def _passed_checks(tables: Tables) -> str:
    by_name = grouped(tables.rows("checks"), "name")
    names = [words(name) for name, rows in by_name.items() if all(row["passed"] for row in rows)]
    return f"Checks passed: {', '.join(names)}." if names else ""


def _arm_sizes(tables: Tables, readout: Row | None) -> dict[bool, int]:
    """The units read out, by whether they were treated, or nothing if that is not known."""
    if readout is None:
        return {}
    name = readout["campaign_id"]
    kept = grouped(tables.rows("test_losses", [name]), "treated")
    sizes = {treated: round(sum(row["rows"] for row in rows)) for treated, rows in kept.items()}
    if sum(sizes.values()) == readout["units"]:
        return sizes
    # Rows that stand for many units: where each covers one week, the exposed are the treated.
    for evidence in tables.rows("experiment_evidence", [name], per="assigned", weeks=1):
        if evidence["exposed_units"]:
            treated = round(evidence["exposed_units"])
            return {True: treated, False: readout["units"] - treated}
    return {}


def _arm_means(readout: Row | None) -> tuple[float | None, float | None]:
    if readout is None or readout["baseline"] is None or readout["estimate"] is None:
        return None, None
    return readout["baseline"], readout["baseline"] + readout["estimate"]


def _notes(
    tables: Tables,
    subject: Subject,
    campaigns: list[Campaign],
    plain: dict[str, Row],
    is_repeated: bool,
) -> list[str]:
    notes = []
    if tables.rows("evidence", per="exposed"):
        notes.append(
            f"The effect is on the {subject.unit}s who saw it, and the means are over all of them."
        )
    elif any(
        campaign.name in plain and campaign.effect["estimate"] != plain[campaign.name]["estimate"]
        for campaign in campaigns
    ):
        notes.append(
            "The effect allows for chance differences between the arms, so it is not exactly the "
            "gap between their means."
        )
    if is_repeated:
        notes.append(f"One {subject.unit} counts once for each round that it has a row in.")
    return notes


def _headline(campaigns: list[Campaign], subject: Subject) -> str:
    findings = [_finding(campaign, subject) for campaign in campaigns]
    return " ".join(
        f"{campaign.name} {finding}." for campaign, finding in zip(campaigns, findings, strict=True)
    )


def _finding(campaign: Campaign, subject: Subject) -> str:
    """What an arm does, as the rest of a sentence that starts with its name."""
    effect = campaign.effect
    if campaign.verdict is verdicts.FLAGGED:
        return "has no reliable result yet"
    if effect["ci_low"] <= 0 <= effect["ci_high"]:
        change = f"makes no clear difference to {subject.outcome}"
    else:
        change = f"{'raises' if effect['estimate'] > 0 else 'lowers'} {subject.outcome}"
        lift = campaign.lift
        if lift and lift["status"] == "ok" and lift["estimate"] is not None:
            size = abs(lift["estimate"])
            change += f" by {size:,.0f}%" if size >= 10 else f" by {size:.2g}%"
    endings = {
        verdicts.HARMS: ", which is worse",
        verdicts.TOO_DEAR: ", and does not pay",
        verdicts.MAY_NOT_PAY: ", but may not pay",
    }
    return change + endings.get(campaign.verdict, "")
