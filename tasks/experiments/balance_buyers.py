"""Finds tests whose rows seem to be those of buyers alone.

The numbers cannot show it, as many outcomes are never 0. So the config's names decide.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import pandas as pd

from liftloop.schemas.checks import Check
from liftloop.schemas.config.built import BuiltExperiments
from liftloop.tasks.engine.stage import StageContext
from liftloop.tasks.shared.faults import Fault
from liftloop.tasks.shared.order_names import is_named_as_money, is_named_as_orders

_FEWEST_UNITS = 20  # so few may all have bought
_SKEWNESS_OF_ORDERS = 0.5  # the values of orders have a longer right tail than this


class WithoutZeros(NamedTuple):
    """A campaign none of whose `units` has an outcome of 0, and the `skewness` of that outcome."""

    campaign: str
    units: int
    skewness: float

    @classmethod
    def of(cls, campaign: str, outcome: pd.Series) -> Self:
        """Describes the outcomes of a campaign's units."""
        return cls(campaign=campaign, units=len(outcome), skewness=outcome.skew())


def missing_non_buyers(ctx: StageContext, tests: Sequence[WithoutZeros]) -> list[Fault]:
    """Gives faults for tables of orders, and only fails a check for amounts of money."""
    section = ctx.config.experiments
    assert section is not None
    is_complete = isinstance(section, BuiltExperiments) or section.missing_outcome == "drop"
    faults = []
    checks = []
    for test in tests:
        if is_complete or test.units < _FEWEST_UNITS:
            continue
        detail = (
            f"none of {test.units:,} units has a {section.outcome} of 0, so non-buyers seem to be "
            "missing"
        )
        if is_named_as_orders(section):
            faults.append(Fault(test.campaign, "buyers_only", "non_buyers_present", detail))
        elif is_named_as_money(section) and test.skewness > _SKEWNESS_OF_ORDERS:
            checks.append(Check(test.campaign, "non_buyers_present", passed=False, detail=detail))
    ctx.write_checks(checks)
    return faults
