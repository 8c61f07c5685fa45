"""The parameters of latent stratification, and the precision that they promise a test."""

from dataclasses import dataclass

import numpy as np

from liftloop.errors import ParameterError
from liftloop.methods.latent import likelihood
from liftloop.methods.latent.likelihood import Floats
from liftloop.methods.results import Result


@dataclass(frozen=True, repr=False, eq=False)
class UnitSpread(Result):
    """For each estimator, the `sd` for which its variance is sd² (1/treated units + 1/control units).

    `oracle` is what could be had if every unit's stratum were known: a bound for `latent`.
    """

    difference: float
    latent: float
    oracle: float


@dataclass(frozen=True, repr=False, eq=False)
class LatentModel(Result):
    """Three kinds of customer. Means and standard deviations are of log(1 + spend) among those who buy.

    Attributes:
        always_buyers: The share who buy in either arm (πA).
        added_buyers: The share who buy only if treated (πB). The rest never buy.
        always_mean_treated: The mean of always-buyers under treatment (μA1).
        always_mean_control: Their mean under control (μA0).
        added_mean: The mean of added buyers (μB1).
        sd: The standard deviation of treated always-buyers, and of the others unless given (σ).
        control_sd: That of always-buyers under control, if it differs.
        added_sd: That of added buyers, if it differs.
    """

    always_buyers: float
    added_buyers: float
    always_mean_treated: float
    always_mean_control: float
    added_mean: float
    sd: float
    control_sd: float | None = None
    added_sd: float | None = None

    def __post_init__(self) -> None:
        theta = self._theta()
        if not (theta[0] > 0 and theta[1] > 0 and theta[0] + theta[1] < 1):
            raise ParameterError(
                f"always_buyers and added_buyers must be positive shares that add up to less than 1, "
                f"not {theta[0]:g} and {theta[1]:g}."
            )
        if not (np.isfinite(theta).all() and (theta[5:] > 0).all()):
            raise ParameterError("The means must be finite and the standard deviations positive.")

    def _theta(self) -> Floats:
        return np.array(
            [self.sd if value is None else value for value in vars(self).values()], float
        )

    @property
    def effect(self) -> float:
        """The average effect on log(1 + spend)."""
        return float(likelihood.effect(self._theta()))

    def unit_sd(self, treated_share: float = 0.5) -> UnitSpread:
        """The noise per unit in large tests, as the formulas for test sizes take it."""
        if not 0 < treated_share < 1:
            raise ParameterError(
                f"treated_share must lie strictly between 0 and 1, not {treated_share!r}."
            )
        theta, control_share = self._theta(), 1 - treated_share
        sample = likelihood.expected_sample(theta, treated_share, control_share)
        variant = (
            likelihood.SHARED
            if self.control_sd is None and self.added_sd is None
            else likelihood.SEPARATE
        )
        _, information, _ = likelihood.derivatives(theta[None], sample, sample.weight[None])
        gradient = likelihood.effect_gradient(theta)
        always, added, treated_mean, control_mean, added_mean, treated_sd, control_sd, added_sd = (
            theta
        )
        oracle = (
            (always * treated_sd**2 + added * added_sd**2) / treated_share
            + always * control_sd**2 / control_share
            + always * (treated_mean - control_mean) ** 2
            + added * added_mean**2
            - self.effect**2
        )
        latent = gradient @ likelihood.inverse(information[0], variant) @ gradient
        variances = np.array([sample.variance(sample.contrast(sample.values)), latent, oracle])
        return UnitSpread(*np.sqrt(variances * treated_share * control_share).tolist())
