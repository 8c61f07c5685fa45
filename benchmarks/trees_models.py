"""The three simulation designs of the stratification-trees paper.

See Tabord-Meehan, "Stratification Trees for Adaptive Randomization", section 4.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats

NOISE_VARIANCE = 0.1


@dataclass(frozen=True)
class Model:
    holdout_mean: float
    holdout_spread: float
    weights: tuple[float, ...]

    def covariates(self, rows: int, rng: np.random.Generator) -> pd.DataFrame:
        names = [f"x{number + 1}" for number in range(len(self.weights))]
        return pd.DataFrame(rng.beta(2, 5, (rows, len(names))), columns=names)

    def outcomes(self, covariates: pd.DataFrame, rng: np.random.Generator) -> np.ndarray:
        """Both potential outcomes: the holdout's in row 0 and the treated in row 1."""
        x = covariates.to_numpy()
        noise = rng.normal(0, np.sqrt(NOISE_VARIANCE), (2, len(x)))
        treated = (x**2 * (x > 0.4)) @ self._signed + (
            1 + (x**2 * (x > 0.6)) @ self.weights
        ) * noise[1]
        return np.array([self.holdout_mean + self.holdout_spread * noise[0], treated])

    @property
    def effect(self) -> float:
        """Exact: E[x² 1{x > 0.4}] under Beta(2, 5) is E[x²] times the tail of Beta(4, 5)."""
        return float(self._signed.sum() * 6 / 56 * stats.beta.sf(0.4, 4, 5) - self.holdout_mean)

    @property
    def _signed(self) -> np.ndarray:
        return np.array(self.weights) * (-1.0) ** np.arange(len(self.weights))


MODELS = {
    1: Model(0.2, 5, (10, 5)),
    2: Model(0.5, 5, tuple(10.0 ** (1 - power) for power in range(10))),
    3: Model(0.2, 9, (10,) * 3 + (5,) * 7),
}
