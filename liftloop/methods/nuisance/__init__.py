"""Cross-fitted outcome and propensity models: what estimators need to know about the covariates.

For one campaign or one target, start at `crossfit` and `model`. For all the campaigns of the logs
at once, start at `batched`.
"""

from liftloop.methods.nuisance.crossfit import Predictions, assign_folds, cross_fit
from liftloop.methods.nuisance.model import Model, fit_model

__all__ = ["Model", "Predictions", "assign_folds", "cross_fit", "fit_model"]
