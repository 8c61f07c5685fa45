"""The result of latent stratification."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from liftloop.methods.latent.diagnostics import Finding
from liftloop.methods.latent.model import LatentModel
from liftloop.methods.results import Result
from liftloop.schemas.statuses import Status

_SHOWN_FIELDS = [
    "estimate",
    "se",
    "ci_low",
    "ci_high",
    "difference",
    "difference_se",
    "variance_reduction",
    "status",
]


@dataclass(frozen=True, repr=False, eq=False)
class LatentFit(Result):
    """The effect on log(1 + spend). Trust it only if `status` is "ok".

    Attributes:
        estimate: The average effect per unit: the model's and `difference`, by `model_weight`.
        se: Its standard error. At full weight that is `delta_se`, or `sandwich_se` if units have
            unequal weights.
        ci_low: The lower end of the confidence interval.
        ci_high: Its upper end.
        difference: The plain difference in means on the same scale.
        difference_se: The standard error of that difference.
        variance_reduction: 1 - (se / difference_se)².
        status: "ok", a fault of the design, or the name of the first check that failed, other
            than `no_added_buyers`.
        delta_se: The delta-method error of the model's effect, which trusts the model.
        sandwich_se: The error from the spread of the scores, which also holds for weighted units.
        bootstrap_se: The error from resampling the arms, if `bootstrap_draws` asked for it.
        oracle_se: The error if every unit's stratum were known.
        separate_estimate: The effect under `separate_model`.
        separate_se: Its delta-method error, or its sandwich error if units have unequal weights.
        log_likelihood: That of `model`.
        ios: The misspecification statistic: in-sample minus leave-one-out log-likelihood.
        ios_p_value: Its two-sided p-value, if it was tested.
        model: The fitted model, with one variance. None if no fit could be made.
        separate_model: The fit in which each stratum and arm has its own variance.
        checks: The name, whether it passed, and the detail of every check that could be made.
        model_weight: The model's weight in `estimate`: 1 where added buyers show clearly, and 0
            where they do not show. Under 1, the model's strata are not to be relied on.
    """

    estimate: float = np.nan
    se: float = np.nan
    ci_low: float = np.nan
    ci_high: float = np.nan
    difference: float = np.nan
    difference_se: float = np.nan
    variance_reduction: float = np.nan
    status: Status = "ok"
    delta_se: float = np.nan
    sandwich_se: float = np.nan
    bootstrap_se: float = np.nan
    oracle_se: float = np.nan
    separate_estimate: float = np.nan
    separate_se: float = np.nan
    log_likelihood: float = np.nan
    ios: float = np.nan
    ios_p_value: float = np.nan
    model: LatentModel | None = None
    separate_model: LatentModel | None = None
    checks: tuple[Finding, ...] = ()
    model_weight: float = np.nan

    def to_pandas(self) -> pd.DataFrame:
        """Gives the main figures as a frame.

        Returns:
            One row: the effect, the plain difference and the status.
        """
        return super().to_pandas().filter(items=_SHOWN_FIELDS)
