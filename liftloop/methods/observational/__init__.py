"""Doubly robust effects of many campaigns from logs, with overlap and sensitivity to confounding.

The estimator is augmented inverse propensity weighting (AIPW). `scoring` fits the models and sums
the units' `scores`, `reduction` turns those sums into estimates, `rounds` runs both for one round,
and `pooled` reads the rounds' pool. `effects` does all of it for logs that are held in memory.
"""

from liftloop.methods.observational.effects import ObservationalEffects, doubly_robust

__all__ = ["ObservationalEffects", "doubly_robust"]
