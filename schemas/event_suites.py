"""The rules of events, of units, and of the rows that are built from them. See `suites.py`."""

from collections.abc import Sequence

from liftloop.schemas.config.events import Events, Units
from liftloop.schemas.config.observations import Exposures
from liftloop.schemas.suites import Rule, RuleList

_NEVER = {"max_value": 0}
_FINITE = Rule(reason="not_finite", column="is_huge", expectation="BeBetween", arguments=_NEVER)


def event_rules(section: Events) -> list[Rule]:
    """The rules of `[events]`. Two events may be the same in every cell, unless they have ids."""
    suite = RuleList(section)
    suite.require_filled("unit_id", reason="no_unit")
    summed = " or ".join(column.name for column in section.columns() if column.kind == "number")
    if summed:
        suite.forbid("lacks_value", reason="missing_value", detail=f"{summed} is empty")
        suite.forbid("is_huge", reason="not_finite")
    if section.id:
        detail = f"{section.id} is "
        suite.forbid("contradicts_id", reason="conflicting_event", detail=detail, shown="event_id")
        suite.forbid("repeats_id", reason="repeated_event", detail=detail, shown="event_id")
    return suite.rules


def unit_rules(section: Units) -> list[Rule]:
    """The rules of `[units]`."""
    suite = RuleList(section)
    suite.require_filled("unit_id")
    suite.require_one_row_per("unit")
    return suite.rules


def built_exposure_rules(section: Exposures, known_campaigns: Sequence[str] | None) -> list[Rule]:
    """The rules of exposures from which logs are built."""
    suite = RuleList(section)
    suite.require_filled("unit_id", "campaign_id")
    suite.require_known("campaign_id", known_campaigns)
    suite.forbid("unit_is_absent", reason="outside_logs")
    return suite.rules


def built_test_rules() -> list[Rule]:
    """The rules of the rows that are built from assignments and events."""
    one_arm = Rule(
        reason="both_arms",
        column="is_crossed",
        expectation="BeBetween",
        arguments=_NEVER,
        detail="several arms for unit ",
        shown="unit_id",
    )
    return [one_arm, _FINITE]


def built_log_rules() -> list[Rule]:
    """The rules of the logs that are built from units, events and exposures."""
    return [_FINITE]
