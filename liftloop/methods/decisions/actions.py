"""An action for each campaign: scale, keep, cut or test."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from liftloop.methods.arguments import require_share
from liftloop.methods.arrays import Flags
from liftloop.methods.decisions.budget import BudgetMove, move_budget
from liftloop.methods.decisions.prospects import Prospects
from liftloop.methods.decisions.words import amount, chance
from liftloop.methods.decisions.worth import HoldoutTerms, Valuer
from liftloop.methods.power.profit import value_of_learning
from liftloop.methods.results import Result
from liftloop.methods.selection.constraints import positions_of, read_costs
from liftloop.methods.threads import single_threaded


@dataclass(frozen=True, repr=False, eq=False)
class Decisions(Result):
    """What to do about each campaign that has a spend.

    Attributes:
        campaigns: The columns of the table `decisions`.
        move: A move of budget between them.
    """

    campaigns: pd.DataFrame
    move: BudgetMove

    def to_pandas(self) -> pd.DataFrame:
        """Lists the decisions.

        Returns:
            `campaigns`.
        """
        return self.campaigns


@single_threaded
def decide(
    prospects: Prospects,
    *,
    terms: HoldoutTerms | None = None,
    costs: Mapping[str, float] | None = None,
    never_test: Collection[str] = (),
    planned: Collection[str] = (),
    elasticity: float = 0.7,
    max_change: float = 0.2,
) -> Decisions:
    """Says `test` where a test is worth its cost, and else `cut`, `keep` or `scale`.

    A campaign with a status gets `test` or `keep`, and its budget is not moved.

    Args:
        prospects: The campaigns' profits.
        terms: Which tests can be run.
        costs: The fee for a test, by campaign id. A campaign that is missing costs the median of
            the others. Without `costs`, tests have no fee.
        never_test: Campaigns that cannot be tested.
        planned: Campaigns whose tests `plan_for_profit` found to pay. They get `test`.
        elasticity: What a campaign adds is assumed to grow as its spend to this power.
        max_change: The largest share by which the move changes a campaign's spend.

    Returns:
        The decisions, and the move.
    """
    require_share("elasticity", elasticity)
    require_share("max_change", max_change)
    evidence = prospects.fused.evidence
    fees = read_costs(evidence, costs) if costs else np.zeros(len(evidence.campaigns))
    test_gain = Valuer(prospects, terms or HoldoutTerms(), fees).own_net_gains().max(axis=1)
    can_test = ~_listed(prospects, "never_test", never_test)
    tests = _listed(prospects, "planned", planned) | (can_test & (test_gain > 0))
    move = move_budget(prospects, elasticity, max_change)
    added_per_spend = prospects.profit / prospects.spend + 1
    # A campaign gets the first action that applies to it.
    conditions = {
        "test": tests,
        "keep": ~prospects.is_trusted,
        "cut": prospects.profit < 0,
        "scale": elasticity * added_per_spend > 1,
    }
    further = pd.DataFrame(
        {
            "action": np.select(list(conditions.values()), list(conditions), "keep"),
            "expected_regret": value_of_learning(np.abs(prospects.profit), prospects.sd),
            "suggested_spend": move.suggested_spend,
            "test_gain": test_gain,
            "can_test": can_test,
        }
    )
    rows = prospects.to_pandas().join(further[prospects.has_spend].reset_index(drop=True))
    reasons = pd.array([_reason(row) for row in rows.itertuples()], dtype="str")
    rows = rows.drop(columns=["test_gain", "can_test"]).assign(reason=reasons)
    return Decisions(campaigns=rows, move=move)


def _listed(prospects: Prospects, argument: str, ids: Collection[str]) -> Flags:
    rows = positions_of(prospects.fused.evidence, argument, ids)
    return np.isin(np.arange(len(prospects.spend)), rows)


def _reason(row: Any) -> str:
    if np.isnan(row.expected_profit):
        return (
            "Its return on spend is unknown. That takes an effect, the units it reached, and its "
            "spend in every week: fill in any that is blank."
        )
    if row.status != "ok":
        return f"Its return is flagged ({row.status}), so its budget should not move on it."
    odds = f"The chance that it pays is {chance(row.chance_profitable)}."
    if row.action == "test":
        verb = "lose" if row.expected_profit < 0 else "earn"
        meanwhile = f"It should {verb} {amount(abs(row.expected_profit))} a week. {odds}"
        if row.test_gain > 0:
            return f"{meanwhile} A test should gain {amount(row.test_gain)} beyond its cost."
        return f"{meanwhile} A test pays for what it teaches about other campaigns."
    advice = {
        "cut": f"It should lose {amount(-row.expected_profit)} a week.",
        "keep": f"It should earn {amount(row.expected_profit)} a week, but more spend would not.",
        "scale": f"It should earn {amount(row.expected_profit)} a week, and more spend should too.",
    }
    why_no_test = "No test is worth its cost." if row.can_test else "It cannot be tested now."
    return f"{advice[row.action]} {odds} {why_no_test}"
