"""The value of a test: how much it would lower the expected error of the fused effects."""

import numpy as np

from liftloop.methods.fusion.basis import Floats
from liftloop.methods.fusion.fused import Fused
from liftloop.methods.selection.paper import Scores

_WILD_SEEN = (
    0.25  # wild campaigns that the tests so far are taken to have met, even if they met none
)


class Value(Scores):
    """Testing k lowers the risk by (KDK)_kk / (K_kk + noise_k), where K is the covariance of the effects.

    K is held as diag(own) + F C Fᵀ, a form that survives each update, so a pick costs O(campaigns × features).

    That formula is for normal errors. It misses that a first test exposes logs that are wildly wrong, and would
    stop trying new campaigns after a calm start. So a first test also earns the chance of that times its cost.
    """

    def __init__(self, fused: Fused, noise: Floats) -> None:
        evidence, self._noise = fused.evidence, noise
        self._weight = evidence.weight / evidence.weight.sum()
        self._loadings = fused._model.common_error() if fused._model else np.zeros((len(noise), 0))
        self._covariance = np.eye(self._loadings.shape[1])
        known = ~np.isnan(fused.estimate)
        # A campaign with no evidence could have any effect that the others have.
        unknown = np.mean(fused.estimate[known] ** 2 + fused.se[known] ** 2) if known.any() else 0.0
        variance = np.where(known, fused.se**2, unknown + 10 * noise)
        self._common = np.square(self._loadings).sum(axis=1)
        self._own = np.maximum(variance - self._common, 0.01 * variance)
        loss = self._loadings.T @ (self._weight[:, None] * self._loadings)
        self._reach = np.sum(
            self._loadings @ loss * self._loadings, axis=1
        )  # the diagonal of (FCFᵀ) D (FCFᵀ)
        self._exposure = np.zeros(len(noise))
        if fused._model:
            chance = (
                _WILD_SEEN / (evidence.paired.sum() + 2) * (evidence.observed & ~evidence.tested)
            )
            self._exposure = (
                self._weight * chance * fused._model.size**4 / (fused._model.size**2 + noise)
            )

    def scores(self) -> Floats:
        own = self._weight * self._own * (self._own + 2 * self._common)
        return np.asarray(
            np.maximum(self._reach + own, 0) / (self._own + self._common + self._noise)
            + self._exposure
        )

    def own_share(self, row: int) -> float:
        """The share of a test's gain that falls on the tested campaign itself."""
        own = self._weight[row] * (self._own[row] + self._common[row]) ** 2
        own += self._exposure[row] * (self._own[row] + self._common[row] + self._noise[row])
        others = max(self._reach[row] - self._weight[row] * self._common[row] ** 2, 0.0)
        return float(own / (own + others)) if own + others > 0 else 1.0

    def take(self, row: int) -> None:
        loadings, weight = self._loadings, self._weight
        left = self._own[row] + self._noise[row]
        total = self._common[row] + left
        pull = self._covariance @ loadings[row] / np.sqrt(total)
        moved = loadings @ pull
        echo = loadings @ (self._covariance @ ((weight * moved) @ loadings))
        self._reach += moved**2 * (weight @ moved**2) - 2 * moved * echo
        self._common -= moved**2
        self._covariance -= np.outer(pull, pull)
        # The tested campaign now leans on its own test, and on the common error only by the share `kept`.
        kept = self._noise[row] / left
        self._reach += (kept**2 - 1) * weight[row] * moved**2 * left**2 / total
        self._reach[row] *= kept**2
        self._common[row] *= kept**2
        self._own[row] *= kept
        loadings[row] *= kept
        self._exposure[row] = 0.0
