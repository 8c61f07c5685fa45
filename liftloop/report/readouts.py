"""The section "Test results": each test's effect on every outcome, and in subgroups."""

from dataclasses import dataclass

from liftloop.report.listing import MOST_DETAILED, Listing
from liftloop.report.numbers import Scale
from liftloop.report.tables import Row, Subject, Tables, grouped

_ESTIMAND_SUFFIXES = {
    "mean": "",
    "exposed": ", among those who saw it",
    "winsorized": ", large values capped",
    "ratio": "",
}
_NOT_KNOWN_FOR_SUBGROUPS = {"baseline": None, "always_valid_low": None, "always_valid_high": None}


@dataclass(frozen=True)
class CampaignResults:
    """One campaign's lines of the section.

    Attributes:
        campaign_id: The campaign.
        results: Rows of `readouts` and then of `subgroup_effects`, each with its `label` and the
            `scale` that prints it.
    """

    campaign_id: str
    results: list[Row]


def list_readouts(tables: Tables, subject: Subject) -> Listing[CampaignResults]:
    """Lists each test's adjusted results, the largest tests first, with this round's subgroups."""
    readouts = grouped(tables.rows("readouts", method="adjusted"))
    largest_first = sorted(readouts, key=lambda name: (-_units(readouts[name]), name))
    names = largest_first[:MOST_DETAILED]
    by_outcome = grouped([row for name in names for row in readouts[name]], "outcome")
    scales = {outcome: Scale(rows) for outcome, rows in by_outcome.items()}
    subgroups = grouped(tables.rows("subgroup_effects", names))
    listed = []
    for name in names:
        results = _outcome_lines(readouts[name], scales, subject)
        main_scale = results[0]["scale"]
        for row in subgroups.get(name, []):
            label = f"{subject.outcome} this round, where {row['subgroup']}"
            results.append(row | _NOT_KNOWN_FOR_SUBGROUPS | {"label": label, "scale": main_scale})
        listed.append(CampaignResults(campaign_id=name, results=results))
    return Listing(rows=listed, total=len(readouts))


def _units(readouts: list[Row]) -> int:
    return max(row["units"] or 0 for row in readouts)


def _outcome_lines(readouts: list[Row], scales: dict[str, Scale], subject: Subject) -> list[Row]:
    """A campaign's readouts with their labels and scales, the main outcome's mean first."""
    ordered = sorted(
        readouts, key=lambda row: (row["outcome"] != subject.outcome, row["estimand"] != "mean")
    )
    lines = []
    for row in ordered:
        label = row["outcome"] + _ESTIMAND_SUFFIXES.get(row["estimand"], "")
        lines.append(row | {"label": label, "scale": scales[row["outcome"]]})
    return lines
