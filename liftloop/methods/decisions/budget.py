"""A move of budget from the worst campaigns to the best.

A holdout measures the average return and not that of the last unit of spend. So a rule is assumed:
what a campaign adds grows as its spend to the power `elasticity`.
"""

from dataclasses import dataclass

import numpy as np

from liftloop.methods.arrays import Floats
from liftloop.methods.decisions.prospects import Prospects
from liftloop.methods.fusion.portfolio import joint_margin
from liftloop.methods.results import Result

_LOG_BAR_RANGE = 40.0  # the search for the bar covers marginal yields from e^-40 to e^40
_HALVINGS = 60
_CORRELATION_WITHIN_SIDE = 0.2  # set by simulation
_LEAST_YIELD = 1e-12  # campaigns that add nothing or do harm give first, and all alike


@dataclass(frozen=True, repr=False, eq=False)
class BudgetMove(Result):
    """A change of weekly budgets that leaves their sum as it is.

    Attributes:
        suggested_spend: Each campaign's spend after it.
        moved: The weekly amount that changes hands.
        expected_gain: The weekly profit that it is expected to add.
        ci_low: The lower end of that gain's 95% interval, if the assumed rule holds.
        ci_high: The upper end.
    """

    suggested_spend: Floats
    moved: float
    expected_gain: float
    ci_low: float
    ci_high: float


def move_budget(prospects: Prospects, elasticity: float, max_change: float) -> BudgetMove:
    """Finds the move with the greatest expected gain, among the campaigns without a status."""
    rows = np.flatnonzero(prospects.is_trusted)
    spend = prospects.spend[rows]
    added = prospects.profit[rows] + spend  # before paying for the ads
    factor = _best_factors(spend, elasticity * added / spend, elasticity, max_change)
    weight = factor**elasticity - 1
    below = weight * (prospects.profit - prospects.ci_low)[rows]
    above = weight * (prospects.ci_high - prospects.profit)[rows]
    common = prospects.common_correlation()[rows]
    gain = float(weight @ added)
    suggested = prospects.spend.copy()
    suggested[rows] *= factor
    # The gain is low if those who get more are worse than thought, and those who give are better.
    return BudgetMove(
        suggested_spend=suggested,
        moved=float(np.maximum(factor - 1, 0) @ spend),
        expected_gain=gain,
        ci_low=gain - _margin(np.where(weight > 0, below, above), common),
        ci_high=gain + _margin(np.where(weight > 0, above, below), common),
    )


def _margin(margins: Floats, common: Floats) -> float:
    """The margin of the gain, from those of its terms, which are negative for the givers.

    Givers and receivers are picked for their extreme estimates, so whatever fusion gets wrong
    about low or high estimates befalls a whole side alike. Their own errors are therefore taken to
    be somewhat correlated within each side.
    """
    own = margins * np.sqrt(np.maximum(1 - np.square(common).sum(axis=1), 0))
    pairs_within_sides = own[own > 0].sum() ** 2 + own[own < 0].sum() ** 2 - own @ own
    variance = joint_margin(margins, common) ** 2 + _CORRELATION_WITHIN_SIDE * pairs_within_sides
    return float(np.sqrt(variance))


def _best_factors(spend: Floats, marginal: Floats, elasticity: float, max_change: float) -> Floats:
    """What to multiply each spend by, so that all that are not at a limit yield alike.

    Only a campaign whose last unit of spend yields more than it costs gets more, and only while it
    does. None of those gets less.
    """
    receives = marginal > 1
    if receives.all() or not receives.any():
        return np.ones(len(spend))
    log_marginal = np.log(np.maximum(marginal, _LEAST_YIELD))

    def factors(log_bar: float) -> Floats:
        bar = np.where(receives, max(log_bar, 0.0), log_bar)
        free = np.exp(np.minimum((log_marginal - bar) / (1 - elasticity), 1.0))
        return np.where(receives, free.clip(1, 1 + max_change), free.clip(1 - max_change, 1))

    low, high = -_LOG_BAR_RANGE, _LOG_BAR_RANGE
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        if (factors(middle) - 1) @ spend > 0:
            low = middle
        else:
            high = middle
    return factors(high)
