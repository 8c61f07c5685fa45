"""The rules of events, of units, and of the rows that are built from them. See `suites.py`."""

from liftloop.schemas.suites import LARGEST, Rule


def built_log_rules() -> list[Rule]:
    """The rules of the logs that are built from units, events and exposures."""
    bounds = {"min_value": -LARGEST, "max_value": LARGEST}
    return [Rule(reason="not_finite", column="outcome", expectation="BeBetween", arguments=bounds)]
