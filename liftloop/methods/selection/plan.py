"""Choose the next tests: one strategy's scores, under the user's constraints."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from liftloop.errors import ParameterError, did_you_mean
from liftloop.methods.arrays import Flags, Floats
from liftloop.methods.fusion.evidence import Evidence
from liftloop.methods.fusion.fused import Fused
from liftloop.methods.results import Result
from liftloop.methods.selection.chooser import TIE, Chooser, Strategy
from liftloop.methods.selection.reasons import reason_for_pick
from liftloop.methods.selection.value import ValueScorer
from liftloop.methods.threads import single_threaded

PICKS_PER_OVERDUE = 5  # one place in this many is kept for a campaign that has waited too long
_BUDGET_ROUNDING = 1e-12  # so that costs which add up to exactly the budget fit it


@dataclass(frozen=True, repr=False, eq=False)
class Plan(Result):
    """The tests to run next, in the order they were picked.

    Attributes:
        picks: `campaign_id`, `rank`, `units`, `expected_gain`, `cost`, `reason` and
            `unit_variance` (units × the expected variance). `expected_gain` is the fall in the
            weighted mean squared error of the fused effects, after the picks above it.
        unmet: Why each campaign of `must_test` that is not among the picks was left out.
    """

    picks: pd.DataFrame
    unmet: Mapping[str, str]

    def to_pandas(self) -> pd.DataFrame:
        """Lists the picks.

        Returns:
            `picks` without `unit_variance`.
        """
        return self.picks.drop(columns="unit_variance")


@dataclass
class _Room:
    """What a plan can still take: which campaigns, how many, and at what total cost."""

    allowed: Flags
    tests: float
    budget: float
    cost: Floats  # of each campaign's test

    def fits(self, row: int) -> bool:
        return bool(self.allowed[row] and self.tests >= 1 and self.cost[row] <= self.budget)

    def take(self, row: int) -> None:
        self.allowed[row] = False
        self.tests -= 1
        self.budget -= self.cost[row]


@dataclass(frozen=True)
class _ForcedPicks:
    """What the user's lists decide, by the position of the campaign."""

    reasons: dict[int, str]  # why each is in the plan, in the plan's order
    unmet: dict[int, str]  # why each other campaign of `must_test` is not


@single_threaded
def plan_tests(
    fused: Fused,
    *,
    units_per_test: int,
    tests: int | None = None,
    budget: float | None = None,
    strategy: Strategy = "value",
    costs: Mapping[str, float] | None = None,
    must_test: Sequence[str] = (),
    never_test: Collection[str] = (),
    running: Collection[str] = (),
    overdue: Sequence[str] = (),
    retest: bool = True,
    seed: int = 0,
) -> Plan:
    """Picks the campaigns to test next, within a number of tests, a budget or both.

    Args:
        fused: The result of `fuse` on the evidence so far.
        units_per_test: The size of each test.
        tests: The most campaigns to pick.
        budget: The most that their costs may add up to.
        strategy: `value`, `thompson`, `ucb`, `d-optimal` or `random`.
        costs: The cost of a test, by campaign id. A campaign that is missing costs the median of
            the others. Without `costs`, each test costs 1.
        must_test: Campaigns that go first, in this order.
        never_test: Campaigns that are never picked.
        running: Campaigns under test. They are not picked again, and the plan counts on what they
            will show.
        overdue: Campaigns that have waited too long. The first that fit take up to a fifth of the
            plan, and at least one place.
        retest: Whether a campaign that has an experiment may be tested again.
        seed: Fixes the strategy's random draws.

    Returns:
        The picks, each with its reason and expected gain.
    """
    evidence = fused.evidence
    _check_limits(units_per_test, tests, budget)
    cost = _read_costs(evidence, costs)
    must_rows = _positions(evidence, "must_test", must_test)
    never_rows = _positions(evidence, "never_test", never_test)
    running_rows = sorted(_positions(evidence, "running", running))
    overdue_rows = _positions(evidence, "overdue", overdue)
    if in_both := set(must_rows) & set(never_rows):
        raise ParameterError(
            f"Campaign {evidence.campaigns[min(in_both)]!r} is in both must_test and never_test."
        )

    allowed = np.ones(len(cost), bool) if retest else ~evidence.tested
    allowed[never_rows] = False
    allowed[running_rows] = False
    room = _Room(
        allowed=allowed,
        tests=np.inf if tests is None else tests,
        budget=np.inf if budget is None else budget * (1 + _BUDGET_ROUNDING),
        cost=cost,
    )
    forced = _take_forced_picks(room, must_rows, overdue_rows, running_rows)

    chooser = Chooser(evidence, strategy, units_per_test, seed, fused)
    committed = [*running_rows, *forced.reasons]
    picks = chooser.pick(room.allowed, room.tests, room.budget, cost, committed)
    if budget is not None and strategy == "value" and np.ptp(cost) > 0:
        # By gain per cost, a cheap test can crowd out a dear one worth more than all the rest.
        by_gain = chooser.pick(
            room.allowed, room.tests, room.budget, cost, committed, per_cost=False
        )
        if by_gain.total_score > picks.total_score * (1 + TIE):
            picks = by_gain

    value = ValueScorer(fused, chooser.variances.expected / units_per_test)
    for row in running_rows:
        value.take(row)
    return Plan(
        picks=_describe_picks(chooser, value, forced, picks.rows, cost, units_per_test),
        unmet={str(evidence.campaigns[row]): why for row, why in forced.unmet.items()},
    )


def _take_forced_picks(
    room: _Room, must_rows: list[int], overdue_rows: list[int], running_rows: list[int]
) -> _ForcedPicks:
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
    return _ForcedPicks(reasons=reasons, unmet=unmet)


def _why_unmet(room: _Room, row: int, running_rows: list[int]) -> str:
    if row in running_rows:
        return "its test is still running"
    if not room.allowed[row]:
        return "it was tested before, and retest is off"
    if room.tests < 1:
        return "the plan is full"
    return "it costs more than is left of the budget"


def _describe_picks(
    chooser: Chooser,
    value: ValueScorer,
    forced: _ForcedPicks,
    chosen_rows: list[int],
    cost: Floats,
    units_per_test: int,
) -> pd.DataFrame:
    """Builds `Plan.picks`. Each pick is taken from `value` in turn, whichever strategy chose it."""
    rows = [*forced.reasons, *chosen_rows]
    gains = []
    reasons = []
    for row in rows:
        gains.append(value.scores()[row])
        reasons.append(forced.reasons.get(row) or reason_for_pick(chooser, value, row, cost))
        value.take(row)

    evidence = chooser.evidence
    picks = pd.DataFrame(
        {
            "campaign_id": evidence.campaigns[rows],
            "rank": np.arange(1, len(rows) + 1),
            "units": np.full(len(rows), units_per_test),
            "expected_gain": np.array(gains, float),
            "cost": cost[rows],
            "reason": pd.array(reasons, dtype="str"),
            "unit_variance": chooser.variances.expected[rows],
        }
    )
    if not (evidence.observed | evidence.tested).any():
        # With no evidence, the scale of the outcome is unknown.
        return picks.assign(expected_gain=np.nan, unit_variance=np.nan)
    return picks


def _check_limits(units_per_test: int, tests: int | None, budget: float | None) -> None:
    if tests is None and budget is None:
        raise ParameterError("Give tests, budget or both: a plan needs a limit.")
    if tests is not None and not (tests >= 0 and float(tests).is_integer()):
        raise ParameterError(f"tests must be a whole number of at least 0, not {tests}.")
    if budget is not None and not budget >= 0:
        raise ParameterError(f"budget must be at least 0, not {budget}.")
    if not 2 <= units_per_test < np.inf:
        raise ParameterError(f"units_per_test must be at least 2, not {units_per_test}.")


def _positions(evidence: Evidence, argument: str, ids: Collection[str]) -> list[int]:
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


def _read_costs(evidence: Evidence, costs: Mapping[str, float] | None) -> Floats:
    """The cost of each campaign's test, with the missing ones filled in."""
    given = dict(costs.items()) if costs is not None else {}
    cost = np.full(len(evidence.campaigns), np.nan)
    cost[_positions(evidence, "costs", given)] = list(given.values())
    bad = (cost < 0) | np.isinf(cost)
    if bad.any():
        raise ParameterError(
            f"The cost of campaign {evidence.campaigns[bad][0]!r} must be finite and at least 0."
        )
    usual_cost = 1.0 if np.isnan(cost).all() else float(np.nanmedian(cost))
    return np.nan_to_num(cost, nan=usual_cost)
