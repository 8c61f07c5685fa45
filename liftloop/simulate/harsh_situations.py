"""The ways in which the harsh marketplace's tests can differ from its logs, and its sizes."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

from liftloop.errors import ParameterError
from liftloop.methods.arguments import require_one_of

SITUATIONS = (
    "partial_reach",
    "holdouts_in_logs",
    "long_test",
    "staggered_entry",
    "top_fifth",
    "peak_week",
    "lagged_purchases",
    "lagged_weekly",
    "lagged_unseen",
    "exposed_respond_more",
    "small_holdout",
)

_LAGGED = ("lagged_purchases", "lagged_weekly", "lagged_unseen")
_LAG_SHARES = (0.4, 0.3, 0.2, 0.1)
_LONG_TEST_WEEKS = 4

# Of each of these groups, at most one situation can hold.
_EXCLUSIVE = (
    (*_LAGGED, "staggered_entry"),
    ("holdouts_in_logs", "staggered_entry"),
    ("long_test", "lagged_weekly"),
)


class Setting(NamedTuple):
    """The defaults that decide how noisy a marketplace is, and how costly to run.

    Attributes:
        customers: Rows of logs a week.
        units_per_test: Customers in a test.
        buyers: The share of customers who buy in an ordinary week.
        lift: The mean relative rise in orders on seeing a campaign.
        spread: The standard deviation of the log of an order's value.
    """

    customers: int
    units_per_test: int
    buyers: float
    lift: float
    spread: float


SETTINGS = {
    "quick": Setting(customers=30_000, units_per_test=15_000, buyers=0.028, lift=0.25, spread=1.0),
    "realistic": Setting(
        customers=1_000_000, units_per_test=500_000, buyers=0.02, lift=0.05, spread=1.0
    ),
    "precise": Setting(customers=30_000, units_per_test=12_000, buyers=0.9, lift=0.2, spread=0.3),
}


@dataclass(frozen=True)
class Situations:
    """Some of `SITUATIONS`, and what follows from them for a test."""

    names: frozenset[str]

    def __contains__(self, name: str) -> bool:
        assert name in SITUATIONS, name
        return name in self.names

    @property
    def lag_shares(self) -> tuple[float, ...]:
        """The share of an exposure's added orders that come in its week, and in each later one."""
        return _LAG_SHARES if self.names.intersection(_LAGGED) else (1.0,)

    @property
    def test_weeks(self) -> int:
        """For how long the holdout is kept from the campaign."""
        return _LONG_TEST_WEEKS if "long_test" in self or "staggered_entry" in self else 1

    @property
    def counted_weeks(self) -> int:
        """For how long a test's purchases are counted."""
        follow_up = 0 if "lagged_unseen" in self else len(self.lag_shares) - 1
        return self.test_weeks + follow_up

    @property
    def weekly_rows(self) -> bool:
        """Whether a customer has a row for each week of a test, and not one for all of it."""
        return "lagged_weekly" in self or ("staggered_entry" in self and "long_test" not in self)

    @property
    def reaches_all_treated(self) -> bool:
        """Whether all of the treated see the campaign, and not just those whom delivery picks."""
        return "partial_reach" not in self and "holdouts_in_logs" not in self

    @property
    def records_exposure(self) -> bool:
        """Whether a test's rows say who saw the campaign, which one flag can do for one week."""
        one_week = self.test_weeks == 1 and not self.weekly_rows
        return "holdouts_in_logs" in self and "partial_reach" not in self and one_week

    @property
    def usual_reach(self) -> float:
        """The share of customers whom a typical campaign reaches in a week."""
        return 0.7 if "holdouts_in_logs" in self and "partial_reach" not in self else 0.3

    @property
    def treated_share(self) -> float:
        """Each tested customer's chance of treatment."""
        if "small_holdout" in self:
            return 0.95
        return 0.7 if "holdouts_in_logs" in self else 0.5


def as_situations(names: str | Iterable[str]) -> Situations:
    """Reads a caller's situations, and refuses those that are unknown or cannot hold together."""
    chosen = frozenset([names] if isinstance(names, str) else names)
    for name in sorted(chosen):
        require_one_of("A situation", name, SITUATIONS)
    for group in _EXCLUSIVE:
        clash = [name for name in group if name in chosen]
        if len(clash) > 1:
            raise ParameterError(
                f"The situations {clash[0]} and {clash[1]} cannot be combined. Leave one out."
            )
    return Situations(chosen)
