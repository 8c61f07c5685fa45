"""The rules that the rows of an ad platform's report must meet. See `suites.py`."""

from liftloop.schemas.config.platform import Platform
from liftloop.schemas.suites import Rule, RuleList


def platform_rules(section: Platform) -> list[Rule]:
    """The rules of one platform."""
    suite = RuleList(section)
    suite.forbid("lacks_campaign", reason="missing_value", detail="the campaign is empty")
    suite.require_filled("spend")
    suite.require_between("spend", reason="negative", low=0)
    counts = ["conversions", *(["attributed"] if section.attributes_count else [])]
    suite.require_between(*counts, reason="negative", low=0)
    suite.require_between("attributed", reason="not_finite")
    suite.forbid(
        "ends_early", reason="ends_before_start", detail="its period ends before it starts"
    )
    suite.forbid("is_copy", reason="duplicate")
    suite.forbid(
        "is_conflict", reason="repeated_period", detail="several rows for ", shown="campaign_id"
    )
    suite.require_empty("overlap", reason="overlapping_periods")
    return suite.rules
