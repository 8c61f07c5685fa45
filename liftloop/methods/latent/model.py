"""The parameters of latent stratification, and the precision that they promise a test."""

from dataclasses import dataclass

import numpy as np

from liftloop.errors import ParameterError
from liftloop.methods.arguments import require_share
from liftloop.methods.arrays import Floats
from liftloop.methods.latent import parameters as layout
from liftloop.methods.latent.likelihood import derivatives
from liftloop.methods.latent.newton import inverse
from liftloop.methods.latent.sample import Sample, expected_sample
from liftloop.methods.results import Result


@dataclass(frozen=True, repr=False, eq=False)
class UnitSpread(Result):
    """Each estimator's `sd`, such that its variance is sd² (1/treated units + 1/control units).

    Attributes:
        difference: That of the plain difference in means.
        latent: That of latent stratification.
        oracle: What could be had if every unit's stratum were known: a bound for `latent`.
    """

    difference: float
    latent: float
    oracle: float


@dataclass(frozen=True, repr=False, eq=False)
class LatentModel(Result):
    """Three kinds of customer: those who always buy, who buy only if treated, and who never buy.

    Means and standard deviations are of log(1 + spend) among those who buy.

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
        parameters = self._parameters()
        always, added = parameters[layout.SHARES]
        if not (always > 0 and added > 0 and always + added < 1):
            raise ParameterError(
                "always_buyers and added_buyers must be positive shares that add up to less "
                f"than 1, not {always:g} and {added:g}."
            )
        if not (np.isfinite(parameters).all() and (parameters[layout.SDS] > 0).all()):
            raise ParameterError("The means must be finite and the standard deviations positive.")

    @property
    def effect(self) -> float:
        """The average effect on log(1 + spend)."""
        return float(layout.effect(self._parameters()))

    def unit_sd(self, treated_share: float = 0.5) -> UnitSpread:
        """Gives the noise per unit in large tests, as the formulas for test sizes take it.

        Args:
            treated_share: The share of the test's units that is treated.

        Returns:
            A standard deviation for the plain difference, for this method, and for an oracle.
        """
        require_share("treated_share", treated_share)
        control_share = 1 - treated_share
        # The variances are those of a test of one unit in all.
        sample = expected_sample(self._parameters(), treated_share, control_share)

        def per_unit(variance: float) -> float:
            return float(np.sqrt(variance * treated_share * control_share))

        return UnitSpread(
            difference=per_unit(sample.variance(sample.contrast(sample.values))),
            latent=per_unit(self._latent_variance(sample)),
            oracle=per_unit(self._oracle_variance(treated_share, control_share)),
        )

    def _parameters(self) -> Floats:
        """The model as a row of eight parameters."""
        shares = [self.always_buyers, self.added_buyers]
        means = [self.always_mean_treated, self.always_mean_control, self.added_mean]
        control_sd = self.sd if self.control_sd is None else self.control_sd
        added_sd = self.sd if self.added_sd is None else self.added_sd
        return np.array([*shares, *means, self.sd, control_sd, added_sd], float)

    def _latent_variance(self, expected: Sample) -> float:
        """The variance of the maximum likelihood estimate, from the expected information."""
        parameters = self._parameters()
        has_one_sd = self.control_sd is None and self.added_sd is None
        variant = layout.SHARED if has_one_sd else layout.SEPARATE
        found = derivatives(parameters[None], expected, expected.weight[None])
        information = found.score_products[0]  # over expected counts, this is Fisher's information
        gradient = layout.effect_gradient(parameters)
        return float(gradient @ inverse(information, variant) @ gradient)

    def _oracle_variance(self, treated_share: float, control_share: float) -> float:
        """The variance with known strata: the noise of their means, and then of their shares."""
        parameters = self._parameters()
        always, added = parameters[layout.SHARES]
        treated_mean, control_mean, added_mean = parameters[layout.MEANS]
        treated_sd, control_sd, added_sd = parameters[layout.SDS]
        return float(
            (always * treated_sd**2 + added * added_sd**2) / treated_share
            + always * control_sd**2 / control_share
            + always * (treated_mean - control_mean) ** 2
            + added * added_mean**2
            - self.effect**2
        )


def model_of(parameters: Floats, *, separate_sds: bool) -> LatentModel:
    """The model for a row of parameters. Without `separate_sds` it names only one sd."""
    values = parameters.tolist()
    return LatentModel(
        always_buyers=values[layout.ALWAYS_SHARE],
        added_buyers=values[layout.ADDED_SHARE],
        always_mean_treated=values[layout.TREATED_MEAN],
        always_mean_control=values[layout.CONTROL_MEAN],
        added_mean=values[layout.ADDED_MEAN],
        sd=values[layout.TREATED_SD],
        control_sd=values[layout.CONTROL_SD] if separate_sds else None,
        added_sd=values[layout.ADDED_SD] if separate_sds else None,
    )
