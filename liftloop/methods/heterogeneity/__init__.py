"""How a campaign's effect varies with a unit's predicted response, such as a visit or a take-up.

Follows Cheng, Wang and Zhang, "Empirical stratification for treatment effect heterogeneity with
post-treatment variables".
"""

from liftloop.methods.heterogeneity.estimate import Heterogeneity, estimate_heterogeneity

__all__ = ["Heterogeneity", "estimate_heterogeneity"]
