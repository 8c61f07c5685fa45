"""How the errors of the fused effects move together."""

from typing import NamedTuple

import numpy as np

from liftloop.methods.arrays import Floats
from liftloop.methods.fusion.fused import Fused


class EffectCovariance(NamedTuple):
    """The covariance of all effects, as diag(`own`) + `loadings` · `loadings`ᵀ.

    Attributes:
        own: The variance that each effect shares with no other; NaN without an effect.
        loadings: A row per campaign and a column per source of common error.
    """

    own: Floats
    loadings: Floats


def effect_covariance(fused: Fused) -> EffectCovariance:
    """Splits each effect's variance into its own part and the part that it has in common."""
    count = len(fused.se)
    loadings = fused._model.common_error() if fused._model else np.zeros((count, 0))
    own = np.maximum(fused.se**2 - np.square(loadings).sum(axis=1), 0)
    return EffectCovariance(own=own, loadings=loadings)
