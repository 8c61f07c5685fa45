"""What to scale, keep, cut or test, in money."""

from liftloop.methods.decisions.actions import Decisions, decide
from liftloop.methods.decisions.budget import BudgetMove
from liftloop.methods.decisions.compare import ProfitComparison, compare_by_profit
from liftloop.methods.decisions.market import Market
from liftloop.methods.decisions.plan import plan_for_profit
from liftloop.methods.decisions.prospects import Prospects
from liftloop.methods.decisions.worth import HoldoutTerms

__all__ = [
    "BudgetMove",
    "Decisions",
    "HoldoutTerms",
    "Market",
    "ProfitComparison",
    "Prospects",
    "compare_by_profit",
    "decide",
    "plan_for_profit",
]
