"""The rules that each source's rows must meet, built from the config as Great Expectations suites.

A rule about several rows, such as "a unit is in one arm", is an expectation on a fact that validation works out for
every row beforehand: `arms`, `cluster_arms`, `versions`, `earlier_copies` and the like.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from liftloop.schemas.config.audience import Audience
from liftloop.schemas.config.campaigns import Campaigns
from liftloop.schemas.config.estimates import Estimates
from liftloop.schemas.config.experiments import Experiments
from liftloop.schemas.config.observations import Exposures, Observations
from liftloop.schemas.config.source import Source
from liftloop.schemas.reasons import REASONS

if TYPE_CHECKING:
    from great_expectations import ExpectationSuite

LARGEST = 1e50  # its fourth power, which a variance's own variance needs, is still finite


@dataclass(frozen=True)
class Rule:
    """One expectation, and what is said of a row that fails it.

    Attributes:
        expectation: The class's name after `ExpectColumnValuesTo`.
        detail: Words for the quarantine table, followed by the row's value in the column `shown`, if there is one.
    """

    reason: str
    column: str
    expectation: str
    arguments: dict[str, Any] = field(default_factory=dict)
    detail: str = ""
    shown: str | None = None


def build_suite(name: str, rules: Sequence[Rule]) -> ExpectationSuite:
    """The suite of these rules. Each expectation's `meta` holds its rule's position."""
    import great_expectations as gx

    expectations = [
        getattr(gx.expectations, f"ExpectColumnValuesTo{rule.expectation}")(
            column=rule.column,
            description=REASONS[rule.reason].meaning,
            meta={"rule": position, "reason": rule.reason},
            **rule.arguments,
        )
        for position, rule in enumerate(rules)
    ]
    return gx.ExpectationSuite(name=name, expectations=expectations)


class _Rules:
    """Collects a source's rules. A row's reason is that of the first one it fails."""

    def __init__(self, section: Source) -> None:
        self.names = {column.role: column.name for column in section.columns()}
        self.rules = [Rule("unreadable", "problem", "BeNull", shown="problem")]

    def filled(self, *roles: str, reason: str = "missing_value") -> None:
        for role in filter(self.names.__contains__, roles):
            self.rules.append(
                Rule(reason, role, "NotBeNull", detail=f"{self.names[role]} is empty")
            )

    def between(
        self, reason: str, *roles: str, low: float = -LARGEST, high: float = LARGEST, **strict: bool
    ) -> None:
        for role in filter(self.names.__contains__, roles):
            bounds = {"min_value": low, "max_value": high, **strict}
            self.rules.append(
                Rule(reason, role, "BeBetween", bounds, f"{self.names[role]} is ", role)
            )

    def at_most(
        self, reason: str, fact: str, limit: int = 0, detail: str = "", shown: str | None = None
    ) -> None:
        self.rules.append(Rule(reason, fact, "BeBetween", {"max_value": limit}, detail, shown))

    def known(self, campaigns: Sequence[str] | None, column: str = "campaign_id") -> None:
        if campaigns is not None:
            allowed = {"value_set": list(campaigns)}
            self.rules.append(
                Rule("unknown_campaign", column, "BeInSet", allowed, "[campaigns] lacks ", column)
            )

    def unique(self, reason: str) -> None:
        key = "unit_id" if "unit_id" in self.names else "campaign_id"
        self.at_most(reason, "versions", 1, f"the rows differ for {key.removesuffix('_id')} ", key)
        self.at_most("duplicate", "earlier_copies")


def campaign_rules(section: Campaigns) -> list[Rule]:
    """The rules of `[campaigns]`."""
    suite = _Rules(section)
    suite.filled("campaign_id")
    suite.between("negative", "weight", "test_cost", "spend", low=0)
    if section.start and section.end:
        suite.at_most("ends_before_start", "days_from_end_to_start")
    suite.unique("conflicting_campaign")
    return suite.rules


def observation_rules(section: Observations) -> list[Rule]:
    """The rules of `[observations]`."""
    suite = _Rules(section)
    suite.filled("unit_id")
    suite.between("not_finite", "outcome")
    if isinstance(section.exposures, str) and not section.missing_exposure:
        suite.rules.append(
            Rule("missing_exposure", "empty_exposure", "BeNull", {}, "empty for ", "empty_exposure")
        )
    if section.unit:
        suite.unique("conflicting_rows")
    if section.missing_outcome != "zero":
        suite.filled(
            "outcome", reason="dropped_outcome" if section.missing_outcome else "missing_outcome"
        )
    return suite.rules


def exposure_rules(section: Exposures, campaigns: Sequence[str] | None) -> list[Rule]:
    """The rules of a long table of exposures. Seeing a campaign many times is normal."""
    suite = _Rules(section)
    suite.filled("unit_id", "campaign_id")
    suite.known(campaigns)
    suite.at_most("unknown_unit", "unit_is_absent", detail="the logs lack ", shown="unit_id")
    suite.at_most("unit_quarantined", "unit_is_quarantined")
    return suite.rules


def experiment_rules(section: Experiments, campaigns: Sequence[str] | None) -> list[Rule]:
    """The rules of `[experiments]`. `listed_as` is the id under which [campaigns] must have the row's campaign."""
    suite = _Rules(section)
    further = [role for role in suite.names if role.startswith("y.")]
    suite.filled("unit_id", "arm", "cluster", "cost")
    for role in ("campaign_id", "probability", "exposed"):
        if role in suite.names:
            suite.at_most("missing_value", f"lacks_{role}", detail=f"{suite.names[role]} is empty")
    suite.known(campaigns, "listed_as")
    if section.campaign:
        suite.at_most("unknown_arm", "arm_is_unknown", detail=f"{section.arm} is ", shown="arm")
    suite.between("not_finite", "outcome", "response", *further)
    suite.between("negative", "cost", low=0)
    suite.between(
        "impossible_probability", "probability", low=0, high=1, strict_min=True, strict_max=True
    )
    if section.unit:
        suite.at_most("both_arms", "arms", 1, "several arms for unit ", "unit_id")
        suite.unique("conflicting_rows")
    if section.cluster:
        suite.at_most("split_cluster", "cluster_arms", 1, "several arms in cluster ", "cluster")
    if section.missing_outcome is None:
        suite.filled("outcome", *further, reason="undecided_outcome")
    elif section.missing_outcome == "drop":
        suite.filled("outcome", reason="dropped_outcome")
    if not section.campaign:
        suite.at_most("unused_control", "control_is_unused")
    return suite.rules


def estimate_rules(section: Estimates, campaigns: Sequence[str] | None) -> list[Rule]:
    """The rules of `[estimates]`."""
    suite = _Rules(section)
    suite.filled(*(role for role in suite.names if role.startswith("id.")))
    suite.known(campaigns)
    for side in section.sides:
        suite.between("not_finite", side)
        if section.scale == "lift_percent":
            suite.between("impossible_estimate", side, low=-100, high=2 * LARGEST, strict_min=True)
        suite.between("impossible_estimate", f"{side}_se", low=1 / LARGEST)
        if getattr(section, f"{side}_interval"):
            detail = f"the interval of {suite.names[side]} is empty, endless or misses its estimate"
            suite.at_most("impossible_estimate", f"{side}_interval_is_wrong", detail=detail)
    suite.at_most("no_estimate", "lacks_estimate")
    if section.cumulative:
        suite.at_most("duplicate", "earlier_copies")
        suite.at_most("superseded", "later_versions")
    else:
        suite.unique("conflicting_campaign")
    return suite.rules


def audience_rules(section: Audience) -> list[Rule]:
    """The rules of `[audience]`."""
    suite = _Rules(section)
    suite.filled("unit_id", "cost")
    suite.between("negative", "cost", low=0)
    suite.unique("conflicting_rows")
    return suite.rules
