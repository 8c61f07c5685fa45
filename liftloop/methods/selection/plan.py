"""Choose the next tests: one strategy's scores, under the user's constraints."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from liftloop.errors import ParameterError, did_you_mean
from liftloop.methods.fusion.basis import Floats
from liftloop.methods.fusion.evidence import Evidence
from liftloop.methods.fusion.fused import Fused
from liftloop.methods.results import Result
from liftloop.methods.selection.chooser import TIE, Chooser, Strategy
from liftloop.methods.selection.value import Value
from liftloop.methods.threads import single_threaded


@dataclass(frozen=True, repr=False, eq=False)
class Plan(Result):
    """The tests to run next, in the order they were picked."""

    picks: pd.DataFrame
    """campaign_id, rank, units, expected_gain, cost, reason and unit_variance (units × the expected variance).

    `expected_gain` is the fall in the weighted mean squared error of the fused effects, after the picks above it.
    """
    unmet: Mapping[str, str]
    """Why each campaign of `must_test` that is not among the picks was left out."""

    def to_pandas(self) -> pd.DataFrame:
        """One row per pick."""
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
    """Pick at most `tests` campaigns whose `costs` add up to at most `budget`. Give either limit, or both.

    A campaign missing from `costs` costs the median of the others, and without `costs` each test costs 1.
    `must_test` goes first, in its order. Of `overdue`, campaigns that have waited too long, the first that fit take
    up to a fifth of the plan, and at least one place. `running` tests are not picked again, and the plan counts on
    what they will show. With `retest=False` no campaign is tested twice.
    """
    evidence = fused.evidence
    _check_limits(units_per_test, tests, budget)
    cost = _costs(evidence, costs)
    lists = {
        "must_test": must_test,
        "never_test": never_test,
        "running": running,
        "overdue": overdue,
    }
    must, never, under_way, waiting = (
        _positions(evidence, name, ids) for name, ids in lists.items()
    )
    if both := set(must) & set(never):
        raise ParameterError(
            f"Campaign {evidence.campaigns[min(both)]!r} is in both must_test and never_test."
        )
    allowed = np.ones(len(cost), bool) if retest else ~evidence.tested
    allowed[never + under_way] = False
    slots, money = (
        np.inf if tests is None else tests,
        np.inf if budget is None else budget * (1 + 1e-12),
    )
    reserved = max(1, int(min(slots, money / (np.median(cost) or 1.0), len(cost))) // 5)

    forced: dict[int, str] = {}
    unmet = {}
    for row in must + waiting:
        if allowed[row] and slots >= 1 and cost[row] <= money and (row in must or reserved):
            forced[row] = (
                "On the must-test list." if row in must else "It has waited longest for a test."
            )
            allowed[row], slots, money, reserved = (
                False,
                slots - 1,
                money - cost[row],
                reserved - (row not in must),
            )
        elif row in must and row not in forced:
            barred = (
                "its test is still running"
                if row in under_way
                else "it was tested before, and retest is off"
            )
            full = "the plan is full" if slots < 1 else "it costs more than is left of the budget"
            unmet[str(evidence.campaigns[row])] = full if allowed[row] else barred

    chooser = Chooser(evidence, strategy, units_per_test, seed, fused)
    settled = sorted(under_way) + list(forced)
    picks, total = chooser.pick(allowed, slots, money, cost, settled)
    if budget is not None and strategy == "value" and np.ptp(cost) > 0:
        # By gain per cost, a cheap test can crowd out a dear one that is worth more than all the rest.
        others, other_total = chooser.pick(allowed, slots, money, cost, settled, per_cost=False)
        picks = others if other_total > total * (1 + TIE) else picks

    value = Value(fused, chooser.variances.expected / units_per_test)
    for row in sorted(under_way):
        value.take(row)
    rows, gains, reasons = [*forced, *picks], [], []
    for row in rows:
        gains.append(value.scores()[row])
        reasons.append(forced.get(row) or _reason(chooser, value, row, cost))
        value.take(row)
    scale = (
        1.0 if (evidence.observed | evidence.tested).any() else np.nan
    )  # with no evidence, units are unknown
    columns = {
        "campaign_id": evidence.campaigns[rows],
        "rank": np.arange(1, len(rows) + 1),
        "units": np.full(len(rows), units_per_test),
        "expected_gain": scale * np.array(gains, float),
        "cost": cost[rows],
        "reason": pd.array(reasons, dtype="str"),
        "unit_variance": scale * chooser.variances.expected[rows],
    }
    return Plan(pd.DataFrame(columns), unmet)


def _reason(chooser: Chooser, value: Value, row: int, cost: Floats) -> str:
    evidence, variance = chooser.evidence, chooser.variances.expected
    if chooser.strategy == "random" or (chooser.strategy == "d-optimal" and evidence.tested[row]):
        return "Drawn at random."
    if not evidence.observed[row] and not evidence.tested[row]:
        return "There is no usable evidence on it yet."
    if chooser.strategy == "d-optimal" or chooser.first_round:
        return "Never tested; it spreads the tests over the campaigns' attributes."
    own = value.own_share(row)
    aim = (
        "narrows its own effect"
        if own >= 0.5
        else f"corrects other campaigns' logs ({1 - own:.0%} of the gain)"
    )
    merits = {
        "high weight": evidence.weight[row] > 1.5 * np.median(evidence.weight[evidence.weight > 0]),
        "low noise": variance[row] < np.median(variance) / 1.5,
        "low cost": cost[row] < np.median(cost) / 1.5,
    }
    listed = ", ".join(merit for merit, holds in merits.items() if holds)
    history = "Tested before; another" if evidence.tested[row] else "Untested; a"
    return f"{history} test mostly {aim}{f'; {listed}' if listed else ''}."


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
    names = [ids] if isinstance(ids, str) else list(dict.fromkeys(map(str, ids)))
    rows = evidence.campaigns.get_indexer(names) if names else np.empty(0, int)
    if (rows < 0).any():
        name = names[int(np.argmin(rows))]
        raise ParameterError(
            f"{argument} names an unknown campaign {name!r}.{did_you_mean(name, evidence.campaigns)}"
        )
    return list(rows.tolist())


def _costs(evidence: Evidence, costs: Mapping[str, float] | None) -> Floats:
    cost = np.full(len(evidence.campaigns), np.nan)
    given = dict(costs.items()) if costs is not None else {}
    cost[_positions(evidence, "costs", given)] = list(given.values())
    if (bad := (cost < 0) | np.isinf(cost)).any():
        raise ParameterError(
            f"The cost of campaign {evidence.campaigns[bad][0]!r} must be finite and at least 0."
        )
    return np.nan_to_num(cost, nan=1.0 if np.isnan(cost).all() else float(np.nanmedian(cost)))
