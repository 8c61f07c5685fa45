"""How the errors of the fused effects move together."""

from typing import NamedTuple

import numpy as np

from liftloop.methods.arrays import Flags, Floats
from liftloop.methods.fusion.bias_model import CommonError
from liftloop.methods.fusion.fused import Fused


class EffectCovariance(NamedTuple):
    """The covariance of all effects, as diag(`own`) + `loadings` · `loadings`ᵀ.

    Attributes:
        own: The variance that each effect shares with no other; NaN without an effect.
        loadings: A row per campaign and a column per source of common error.
    """

    own: Floats
    loadings: Floats


def is_own_test(fused: Fused) -> Flags:
    """Which campaigns' fused effect is simply their own experiment."""
    evidence = fused.evidence
    return evidence.tested & ~evidence.observed & (fused._pooled is None)


def effect_covariance(fused: Fused) -> EffectCovariance:
    """Splits each effect's variance into its own part and the part that it has in common.

    Campaigns with logs rest on one model and those without on another, or on their own tests. The
    first columns hold the sampling error that experiments share, which links these groups.
    """
    evidence = fused.evidence
    shared = np.where(is_own_test(fused)[:, None], fused._shared, 0.0)
    within_groups = [] if fused._loadings is None else [fused._loadings]
    for model, rows in (
        (fused._model, evidence.observed),
        (fused._pooled, evidence.tested & ~evidence.observed),
    ):
        if model:
            common = model.common_error()
            loadings = np.where(rows[:, None], common.loadings, 0.0)
            shared += loadings @ common.with_shared
            within_groups.append(_apart_from_shared(common._replace(loadings=loadings)))
    loadings = np.hstack([shared, *within_groups])
    own = np.maximum(fused.se**2 - np.square(loadings).sum(axis=1), 0)
    return EffectCovariance(own=own, loadings=loadings)


def _apart_from_shared(common: CommonError) -> Floats:
    """Loadings on what is left of the common error, given the experiments' shared error."""
    if not common.with_shared.size:
        return common.loadings
    directions, correlations, _ = np.linalg.svd(common.with_shared, full_matrices=False)
    removed = 1 - np.sqrt(np.maximum(1 - correlations**2, 0))
    return np.asarray(common.loadings - (common.loadings @ directions * removed) @ directions.T)
