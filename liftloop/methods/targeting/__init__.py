"""Whom a campaign persuades, whom it is wasted on, and a rule for whom to show it.

Follows Luo, Wu and Geng, "Pseudo-strata learning via maximizing misclassification reward".
"""

from liftloop.methods.targeting.fit import Targeting, fit_targeting
from liftloop.methods.targeting.policy import Policy
from liftloop.methods.targeting.principal import BuyerStrata, estimate_strata
from liftloop.methods.targeting.shares import strata_probabilities

__all__ = [
    "BuyerStrata",
    "Policy",
    "Targeting",
    "estimate_strata",
    "fit_targeting",
    "strata_probabilities",
]
