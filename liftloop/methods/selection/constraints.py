"""The user's limits and lists, which bind every way of picking tests."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import TypedDict

import numpy as np

from liftloop.errors import ParameterError, did_you_mean
from liftloop.methods.arrays import Flags, Floats
from liftloop.methods.fusion.evidence import Evidence

PICKS_PER_OVERDUE = 5  # one place in this many is kept for a campaign that has waited too long
_BUDGET_ROUNDING = 1e-12  # so that costs which add up to exactly the budget fit it


class Constraints(TypedDict, total=False):
    """The arguments that `plan_tests` and `plan_for_profit` have in common."""

    tests: int | None
    budget: float | None
    costs: Mapping[str, float] | None
    must_test: Sequence[str]
    never_test: Collection[str]
    running: Collection[str]
    overdue: Sequence[str]
    retest: bool


@dataclass
class Room:
    """What a plan can still take: which campaigns, how many, and at what total cost."""

    allowed: Flags
    tests: float
    budget: float
    cost: Floats  # of each campaign's test

    def fits(self, row: int) -> bool:
        """Whether the campaign at this position can be added."""
        return bool(self.allowed[row] and self.tests >= 1 and self.cost[row] <= self.budget)

    def take(self, row: int) -> None:
        """Adds the campaign at this position."""
        self.allowed[row] = False
        self.tests -= 1
        self.budget -= self.cost[row]


@dataclass(frozen=True)
class ForcedPicks:
    """What the user's lists decide, by the position of the campaign."""

    reasons: dict[int, str]  # why each is in the plan, in the plan's order
    unmet: dict[int, str]  # why each other campaign of `must_test` is not


def apply_constraints(
    evidence: Evidence,
    *,
    tests: int | None = None,
    budget: float | None = None,
    costs: Mapping[str, float] | None = None,
    must_test: Sequence[str] = (),
    never_test: Collection[str] = (),
    running: Collection[str] = (),
    overdue: Sequence[str] = (),
    retest: bool = True,
) -> tuple[Room, ForcedPicks, list[int]]:
    """Applies the arguments of `plan_tests` that have these names.

    Returns:
        The room that is left, the picks that the lists force, and the positions of running tests.
    """
    _check_limits(tests, budget)
    cost = read_costs(evidence, costs)
    must_rows = positions_of(evidence, "must_test", must_test)
    never_rows = positions_of(evidence, "never_test", never_test)
    running_rows = sorted(positions_of(evidence, "running", running))
    overdue_rows = positions_of(evidence, "overdue", overdue)
    if in_both := set(must_rows) & set(never_rows):
        raise ParameterError(
            f"Campaign {evidence.campaigns[min(in_both)]!r} is in both must_test and never_test."
        )

    allowed = np.ones(len(cost), bool) if retest else ~evidence.tested
    allowed[never_rows] = False
    allowed[running_rows] = False
    room = Room(
        allowed=allowed,
        tests=np.inf if tests is None else tests,
        budget=np.inf if budget is None else budget * (1 + _BUDGET_ROUNDING),
        cost=cost,
    )
    forced = _take_forced_picks(room, must_rows, overdue_rows, running_rows)
    return room, forced, running_rows


def _take_forced_picks(
    room: Room, must_rows: list[int], overdue_rows: list[int], running_rows: list[int]
) -> ForcedPicks:
    """Takes from `room` the campaigns that must be tested, then some of the overdue ones."""
    affordable_tests = room.budget / (np.median(room.cost) or 1.0)
    expected_picks = int(min(room.tests, affordable_tests, len(room.cost)))
    overdue_places = max(1, expected_picks // PICKS_PER_OVERDUE)

    reasons = {}
    unmet = {}
    for row in [*must_rows, *overdue_rows]:
        if row in reasons:
            continue
        if row in must_rows:
            if room.fits(row):
                room.take(row)
                reasons[row] = "On the must-test list."
            else:
                unmet[row] = _why_unmet(room, row, running_rows)
        elif overdue_places and room.fits(row):
            room.take(row)
            reasons[row] = "It has waited longest for a test."
            overdue_places -= 1
    return ForcedPicks(reasons=reasons, unmet=unmet)


def _why_unmet(room: Room, row: int, running_rows: list[int]) -> str:
    if row in running_rows:
        return "its test is still running"
    if not room.allowed[row]:
        return "it was tested before, and retest is off"
    if room.tests < 1:
        return "the plan is full"
    return "it costs more than is left of the budget"


def _check_limits(tests: int | None, budget: float | None) -> None:
    if tests is None and budget is None:
        raise ParameterError("Give tests, budget or both: a plan needs a limit.")
    if tests is not None and not (tests >= 0 and float(tests).is_integer()):
        raise ParameterError(f"tests must be a whole number of at least 0, not {tests}.")
    if budget is not None and not budget >= 0:
        raise ParameterError(f"budget must be at least 0, not {budget}.")


def positions_of(evidence: Evidence, argument: str, ids: Collection[str]) -> list[int]:
    """The position of each distinct id. An unknown one is refused in the name of `argument`."""
    names = [ids] if isinstance(ids, str) else list(dict.fromkeys(map(str, ids)))
    if not names:
        return []
    rows = evidence.campaigns.get_indexer(names)
    for name, row in zip(names, rows, strict=True):
        if row < 0:
            hint = did_you_mean(name, evidence.campaigns)
            raise ParameterError(f"{argument} names an unknown campaign {name!r}.{hint}")
    return list(rows.tolist())


def read_costs(evidence: Evidence, costs: Mapping[str, float] | None) -> Floats:
    """The cost of each campaign's test, with the missing ones filled in."""
    given = dict(costs.items()) if costs is not None else {}
    cost = np.full(len(evidence.campaigns), np.nan)
    cost[positions_of(evidence, "costs", given)] = list(given.values())
    bad = (cost < 0) | np.isinf(cost)
    if bad.any():
        raise ParameterError(
            f"The cost of campaign {evidence.campaigns[bad][0]!r} must be finite and at least 0."
        )
    usual_cost = 1.0 if np.isnan(cost).all() else float(np.nanmedian(cost))
    return np.nan_to_num(cost, nan=usual_cost)
