"""The rules that each source's rows must meet, built from the config as Great Expectations suites.

A rule about several rows, such as "a unit is in one arm", is an expectation on a *fact*: a column
that validation works out for every row beforehand, such as `arms`, `cluster_arms`, `versions` or
`earlier_copies`.

The order of the rules matters, as a row's reason is that of the first one it fails. Throughout,
`known_campaigns` are the ids in `[campaigns]`, or None if any id will do.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal

from liftloop.schemas.columns import secondary_column
from liftloop.schemas.config.audience import Audience
from liftloop.schemas.config.campaigns import Campaigns
from liftloop.schemas.config.estimates import ID_PREFIX, Estimates
from liftloop.schemas.config.experiments import MOST_WEEKS, ArmSizes, Experiments
from liftloop.schemas.config.observations import Exposures, Observations
from liftloop.schemas.config.source import Source
from liftloop.schemas.reasons import REASONS, ReasonName

if TYPE_CHECKING:
    from great_expectations import ExpectationSuite

# The largest number that a cell may hold. Its fourth power, which a variance's own variance
# needs, is still finite.
LARGEST = 1e50

WORDS_BEFORE_UNIT = ("the logs lack ", "several arms for unit ", "the rows differ for unit ")
"""The only details that a unit's id may follow, so that an erasure finds it in reports."""


@dataclass(frozen=True)
class Rule:
    """One expectation, and what is said of a row that fails it.

    Attributes:
        reason: Why such a row is quarantined.
        column: The ingested column, or the fact, that is looked at.
        expectation: The name of the Great Expectations class, after `ExpectColumnValuesTo`.
        arguments: Further arguments of that class.
        detail: Words for the quarantine table.
        shown: The column whose value in the row follows those words, if any.
    """

    reason: ReasonName
    column: str
    expectation: Literal["BeNull", "NotBeNull", "BeBetween", "BeInSet"]
    arguments: dict[str, Any] = field(default_factory=dict)
    detail: str = ""
    shown: str | None = None

    def __post_init__(self) -> None:
        assert self.shown != "unit_id" or self.detail in WORDS_BEFORE_UNIT

    @property
    def looks_at_values(self) -> bool:
        """Whether the rule needs the cells' values, and not only which cells are empty."""
        return self.expectation not in ("BeNull", "NotBeNull")


def build_suite(name: str, rules: Sequence[Rule]) -> ExpectationSuite:
    """Builds the suite of these rules. Each expectation's `meta` holds its rule's position."""
    import great_expectations as gx

    expectations = []
    for position, rule in enumerate(rules):
        expectation_class = getattr(gx.expectations, f"ExpectColumnValuesTo{rule.expectation}")
        expectation = expectation_class(
            column=rule.column,
            description=REASONS[rule.reason].meaning,
            meta={"rule": position, "reason": rule.reason},
            **rule.arguments,
        )
        expectations.append(expectation)
    return gx.ExpectationSuite(name=name, expectations=expectations)


class RuleList:
    """Collects a source's rules, starting with the one that every row be readable.

    Columns are given by their roles. One that the config does not name gets no rule.

    Attributes:
        user_names: The user's name for each of the source's columns, by role.
        rules: The rules so far.
    """

    def __init__(self, section: Source, unreadable: ReasonName = "unreadable") -> None:
        self.user_names = {column.role: column.name for column in section.columns()}
        self.rules: list[Rule] = []
        self.require_empty("problem", reason=unreadable)

    def roles_starting_with(self, prefix: str) -> list[str]:
        """The source's roles that start with `prefix`."""
        return [role for role in self.user_names if role.startswith(prefix)]

    def require_empty(self, fact: str, *, reason: ReasonName, detail: str = "") -> None:
        """Adds a rule that a fact, which says what is wrong with a row, is empty."""
        self.rules.append(
            Rule(reason=reason, column=fact, expectation="BeNull", detail=detail, shown=fact)
        )

    def require_filled(self, *roles: str, reason: ReasonName = "missing_value") -> None:
        """Adds a rule for each column that its cells are not empty."""
        for role in self._configured(roles):
            detail = f"{self.user_names[role]} is empty"
            self.rules.append(
                Rule(reason=reason, column=role, expectation="NotBeNull", detail=detail)
            )

    def require_between(
        self,
        *roles: str,
        reason: ReasonName,
        low: float = -LARGEST,
        high: float = LARGEST,
        exclude_low: bool = False,
        exclude_high: bool = False,
    ) -> None:
        """Adds a rule for each column that its numbers lie in a range. Empty cells pass."""
        bounds = {"min_value": low, "max_value": high}
        if exclude_low:
            bounds["strict_min"] = True
        if exclude_high:
            bounds["strict_max"] = True
        for role in self._configured(roles):
            self.rules.append(
                Rule(
                    reason=reason,
                    column=role,
                    expectation="BeBetween",
                    arguments=bounds,
                    detail=f"{self.user_names[role]} is ",
                    shown=role,
                )
            )

    def require_at_most(
        self,
        fact: str,
        limit: int,
        *,
        reason: ReasonName,
        detail: str = "",
        shown: str | None = None,
    ) -> None:
        """Adds a rule that a fact, which is a count, does not pass `limit`."""
        self.rules.append(
            Rule(
                reason=reason,
                column=fact,
                expectation="BeBetween",
                arguments={"max_value": limit},
                detail=detail,
                shown=shown,
            )
        )

    def forbid(
        self, fact: str, *, reason: ReasonName, detail: str = "", shown: str | None = None
    ) -> None:
        """Adds a rule that a fact is false, or counts nothing."""
        self.require_at_most(fact, 0, reason=reason, detail=detail, shown=shown)

    def require_known(self, column: str, known_campaigns: Sequence[str] | None) -> None:
        """Adds a rule that a column's ids are in `[campaigns]`, if there is such a source."""
        if known_campaigns is None:
            return
        self.rules.append(
            Rule(
                reason="unknown_campaign",
                column=column,
                expectation="BeInSet",
                arguments={"value_set": list(known_campaigns)},
                detail="[campaigns] lacks ",
                shown=column,
            )
        )

    def require_one_row_per(self, subject: Literal["unit", "campaign"]) -> None:
        """Adds the rules against a unit's or campaign's rows that differ, and against copies."""
        self.require_at_most(
            "versions",
            1,
            reason="conflicting_rows" if subject == "unit" else "conflicting_campaign",
            detail=f"the rows differ for {subject} ",
            shown=f"{subject}_id",
        )
        self.forbid("earlier_copies", reason="duplicate")

    def _configured(self, roles: Sequence[str]) -> list[str]:
        return [role for role in roles if role in self.user_names]


def campaign_rules(section: Campaigns) -> list[Rule]:
    """The rules of `[campaigns]`."""
    suite = RuleList(section)
    suite.require_filled("campaign_id")
    suite.require_between("weight", "test_cost", "spend", reason="negative", low=0)
    if section.start and section.end:
        suite.require_at_most("days_from_end_to_start", 0, reason="ends_before_start")
    suite.require_one_row_per("campaign")
    return suite.rules


def observation_rules(section: Observations) -> list[Rule]:
    """The rules of `[observations]`."""
    suite = RuleList(section)
    suite.require_filled("unit_id")
    suite.require_between("outcome", reason="not_finite")
    if isinstance(section.exposures, str) and not section.missing_exposure:
        suite.require_empty("empty_exposure", reason="missing_exposure", detail="empty for ")
    if section.unit:
        suite.require_one_row_per("unit")
    if section.missing_outcome is None:
        suite.require_filled("outcome", reason="missing_outcome")
    elif section.missing_outcome == "drop":
        suite.require_filled("outcome", reason="dropped_outcome")
    return suite.rules


def exposure_rules(section: Exposures, known_campaigns: Sequence[str] | None) -> list[Rule]:
    """The rules of a long table of exposures. Seeing a campaign many times is normal."""
    suite = RuleList(section)
    suite.require_filled("unit_id", "campaign_id")
    suite.require_known("campaign_id", known_campaigns)
    suite.forbid("unit_is_absent", reason="unknown_unit", detail="the logs lack ", shown="unit_id")
    suite.forbid("unit_is_quarantined", reason="unit_quarantined")
    return suite.rules


def experiment_rules(section: Experiments, known_campaigns: Sequence[str] | None) -> list[Rule]:
    """The rules of `[experiments]`."""
    suite = RuleList(section)
    secondary_outcomes = suite.roles_starting_with(secondary_column(""))
    suite.require_filled("unit_id", "arm", "cluster", "cost", "entered")
    # Some control rows may leave these empty, so a fact says which rows lack them.
    for role in ("campaign_id", "probability", "exposed", "weeks", "reach"):
        if role in suite.user_names:
            detail = f"{suite.user_names[role]} is empty"
            suite.forbid(f"lacks_{role}", reason="missing_value", detail=detail)
    # `listed_as` is the id under which [campaigns] must have the row's campaign.
    suite.require_known("listed_as", known_campaigns)
    if section.campaign:
        detail = f"{section.arm} is "
        suite.forbid("arm_is_unknown", reason="unknown_arm", detail=detail, shown="arm")

    suite.require_between("outcome", "response", *secondary_outcomes, reason="not_finite")
    suite.require_between("cost", reason="negative", low=0)
    suite.require_between(
        "probability",
        reason="impossible_probability",
        low=0,
        high=1,
        exclude_low=True,
        exclude_high=True,
    )
    most_weeks = section.window_weeks or MOST_WEEKS
    suite.require_between("weeks", reason="impossible_weeks", low=0, high=most_weeks)
    suite.require_between("reach", reason="impossible_reach", low=0, high=1)
    if section.until and section.date:
        detail = f"{section.date} is "
        suite.forbid("has_no_days", reason="after_until", detail=detail, shown="date")
    if section.entered:
        detail = f"{section.entered} is "
        suite.forbid("has_no_days", reason="before_entry", detail=detail, shown="entered")

    if section.unit:
        detail = "several arms for unit "
        if not section.sizes:  # which count such a unit in each of its arms
            suite.require_at_most("arms", 1, reason="both_arms", detail=detail, shown="unit_id")
        if section.has_assignments:
            suite.forbid("is_later_assignment", reason="later_assignment")
        elif not section.repeated_rows:
            suite.require_one_row_per("unit")
    if section.count:
        suite.require_empty("impossible_total", reason="impossible_total")
        suite.forbid("earlier_copies", reason="duplicate")
    if section.cluster:
        detail = "several arms in cluster "
        suite.require_at_most(
            "cluster_arms", 1, reason="split_cluster", detail=detail, shown="cluster"
        )

    if section.missing_outcome is None:
        suite.require_filled("outcome", *secondary_outcomes, reason="undecided_outcome")
    elif section.missing_outcome == "drop":
        suite.require_filled("outcome", reason="dropped_outcome")
    if not section.campaign:
        suite.forbid("control_is_unused", reason="unused_control")
    return suite.rules


def size_rules(section: ArmSizes, known_campaigns: Sequence[str] | None) -> list[Rule]:
    """The rules of `[experiments] sizes`."""
    suite = RuleList(section, unreadable="impossible_size")
    suite.require_filled("arm", "count", reason="impossible_size")
    detail = f"{section.count} is "
    suite.forbid("is_no_count", reason="impossible_size", detail=detail, shown="count")
    suite.require_known("listed_as", known_campaigns)
    suite.forbid("lacks_campaign_id", reason="missing_value", detail="the campaign is empty")
    suite.forbid("arm_is_unknown", reason="unknown_arm", detail=f"{section.arm} is ", shown="arm")
    suite.forbid("earlier_copies", reason="duplicate")
    return suite.rules


def estimate_rules(
    section: Estimates, known_campaigns: Sequence[str] | None, *, has_platform: bool = False
) -> list[Rule]:
    """The rules of `[estimates]`. With `[platform]`, a study needs no spend or listed campaign."""
    suite = RuleList(section)
    if section.channel:
        detail = f"both the campaign and {section.channel} are empty"
        suite.forbid("lacks_subject", reason="missing_value", detail=detail)
    else:
        suite.require_filled(*suite.roles_starting_with(ID_PREFIX))
    suite.require_known("campaign_id", None if has_platform else known_campaigns)
    if section.in_totals:
        suite.require_filled("start", "end", "date", *([] if has_platform else ["spend"]))
        suite.forbid("ends_too_soon", reason="ends_before_start")
        suite.require_between("spend", reason="impossible_estimate", low=0, exclude_low=True)
    if isinstance(section.interval_level, str):
        detail = f"{section.interval_level} is not a level such as 0.9 or 90"
        suite.forbid("lacks_level", reason="impossible_estimate", detail=detail)
    for side in section.sides:
        suite.require_between(side, reason="not_finite")
        if section.in_percent:
            # Only the lower bound is meant to bite: the rule before has caught huge values.
            suite.require_between(
                side, reason="impossible_estimate", low=-100, high=2 * LARGEST, exclude_low=True
            )
        suite.require_between(f"{side}_se", reason="impossible_estimate", low=1 / LARGEST)
        if getattr(section, f"{side}_interval"):
            column = suite.user_names[side]
            detail = f"the interval of {column} is empty, endless or misses its estimate"
            suite.forbid(f"{side}_interval_is_wrong", reason="impossible_estimate", detail=detail)
    suite.forbid("lacks_estimate", reason="no_estimate")
    if section.cumulative:
        suite.forbid("earlier_copies", reason="duplicate")
        suite.forbid("later_versions", reason="superseded")
    else:
        suite.require_one_row_per("campaign")
    return suite.rules


def audience_rules(section: Audience) -> list[Rule]:
    """The rules of `[audience]`."""
    suite = RuleList(section)
    suite.require_filled("unit_id", "cost")
    suite.require_between("cost", reason="negative", low=0)
    suite.require_one_row_per("unit")
    return suite.rules
