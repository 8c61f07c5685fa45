"""Choose the next tests: one strategy's scores, under the user's constraints."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from liftloop.errors import ParameterError
from liftloop.methods.arrays import Floats
from liftloop.methods.fusion.fused import Fused
from liftloop.methods.results import Result
from liftloop.methods.selection.chooser import TIE, Chooser, Strategy
from liftloop.methods.selection.constraints import ForcedPicks, apply_constraints
from liftloop.methods.selection.reasons import reason_for_pick
from liftloop.methods.selection.value import ValueScorer
from liftloop.methods.threads import single_threaded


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
    if not 2 <= units_per_test < np.inf:
        raise ParameterError(f"units_per_test must be at least 2, not {units_per_test}.")
    room, forced, running_rows = apply_constraints(
        evidence,
        tests=tests,
        budget=budget,
        costs=costs,
        must_test=must_test,
        never_test=never_test,
        running=running,
        overdue=overdue,
        retest=retest,
    )
    cost = room.cost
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


def _describe_picks(
    chooser: Chooser,
    value: ValueScorer,
    forced: ForcedPicks,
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
