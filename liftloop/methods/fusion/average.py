"""The effects under several forms of the bias, each weighted by how well it predicts the tests."""

import numpy as np

from liftloop.methods.arrays import Floats
from liftloop.methods.fusion.bias_model import BiasModel, CommonError, EffectMoments, HeldOutTests
from liftloop.methods.fusion.evidence import Evidence
from liftloop.methods.fusion.forms import Form
from liftloop.methods.fusion.posterior import normalised

_NEGLIGIBLE_WEIGHT = 1e-3


class ModelAverage:
    """The posterior over some forms, all taught by the same experiments.

    Attributes:
        effects: The mean and variance of each effect.
        size: Each campaign's unit of bias.
        unexplained_variance: The variance of each campaign's u.
        scales_with_size: Whether the bias is more likely than not in proportion to size.
    """

    def __init__(self, evidence: Evidence, forms: list[Form], shared: Floats) -> None:
        """Fits each form. `shared` holds each campaign's loadings on the shared sampling error."""
        self._all_models = [BiasModel(evidence, form, shared) for form in forms]
        self._log_odds = np.array(
            [model.form.log_prior_odds + model.log_evidence for model in self._all_models]
        )
        kept = np.flatnonzero(normalised(self._log_odds) > _NEGLIGIBLE_WEIGHT)
        models = [self._all_models[index] for index in kept]
        weight = normalised(self._log_odds[kept])
        self._models = models
        self._weight = weight

        self._means, variances = np.stack([model.effects() for model in models], axis=1)
        self.effects = _mixed(weight[:, None], self._means, variances)
        self.size = weight @ np.array([model.form.size for model in models])
        self.unexplained_variance = weight @ np.array([m.unexplained_variance for m in models])
        self.scales_with_size = bool(weight @ [model.scales_with_size for model in models] > 0.5)

    def held_out(self) -> HeldOutTests:
        """Predicts each experiment from the others, which alone also weigh the forms."""
        each = HeldOutTests(*np.stack([model.held_out() for model in self._all_models], axis=1))
        log_odds = self._log_odds[:, None] - each.log_density
        weight = normalised(log_odds)
        predicted, variance = _mixed(weight, each.predicted, each.variance)
        return HeldOutTests(
            predicted=predicted,
            variance=variance,
            log_density=np.logaddexp.reduce(self._log_odds) - np.logaddexp.reduce(log_odds, axis=0),
            effective_nodes=1 / np.sum(weight**2 / each.effective_nodes, axis=0),
        )

    def common_error(self) -> CommonError:
        """The error that effects share, from not knowing the coefficients or the form."""
        roots = np.sqrt(self._weight)
        each = [model.common_error() for model in self._models]
        loadings = [root * part.loadings for root, part in zip(roots, each, strict=True)]
        with_shared = [root * part.with_shared for root, part in zip(roots, each, strict=True)]
        between_forms = np.nan_to_num(self._means - self.effects.mean).T * roots
        unrelated = np.zeros((len(roots), each[0].with_shared.shape[1]))
        return CommonError(
            loadings=np.hstack([*loadings, between_forms]),
            with_shared=np.vstack([*with_shared, unrelated]),
        )


def _mixed(weight: Floats, means: Floats, variances: Floats) -> EffectMoments:
    """The moments of a mixture whose components run along the first axis."""
    mean = np.sum(weight * means, axis=0)
    return EffectMoments(mean, np.sum(weight * (variances + (means - mean) ** 2), axis=0))
