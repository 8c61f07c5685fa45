"""Reads out one experiment from its unit-level data."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from liftloop.errors import ParameterError
from liftloop.methods.arguments import as_flags, as_numbers, require_share
from liftloop.methods.arrays import Floats
from liftloop.methods.readout.contrasts import Moments, Predicted, separate_moments
from liftloop.methods.readout.design import ReadoutDesign, design_of
from liftloop.methods.readout.estimands import Reading, evaluate
from liftloop.methods.readout.linear import FOLDS, covariate_matrix, linear_predictions
from liftloop.methods.readout.monitoring import HORIZON, miss_chance
from liftloop.methods.readout.series import Estimand, Measurement, Method, measure
from liftloop.methods.readout.trouble import ratio_surprise
from liftloop.methods.readout.uncertainty import Uncertainty
from liftloop.methods.results import Result
from liftloop.methods.seeds import derive_rng
from liftloop.schemas.statuses import Status


@dataclass(frozen=True, repr=False, eq=False)
class Effect(Result):
    """An effect with its interval. Trust it only if `status` is "ok".

    Attributes:
        estimate: Treated minus control, per unit.
        se: The standard error of the estimate.
        ci_low: The lower end of the confidence interval, which for `adjusted` need not be
            symmetric.
        ci_high: Its upper end.
        p_value: Of the two-sided test of no effect.
        df: The degrees of freedom of the interval and of the p-value.
        baseline: What the same units would have averaged without treatment.
        baseline_se: The standard error of the baseline.
        capped_share: The share of units that `winsorize` capped.
        units: The rows used. Strata with an empty arm are left out.
        status: "ok", or the reason not to trust the result.
    """

    estimate: float = np.nan
    se: float = np.nan
    ci_low: float = np.nan
    ci_high: float = np.nan
    p_value: float = np.nan
    df: float = np.nan
    baseline: float = np.nan
    baseline_se: float = np.nan
    capped_share: float = 0.0
    units: int = 0
    status: Status = "ok"
    _uncertainty: Uncertainty | None = field(default=None, init=False)

    def always_valid(
        self, look: int, *, horizon: int = HORIZON, level: float = 0.95
    ) -> tuple[float, float]:
        """Gives an interval for one of many readings of a growing test.

        All readings hold together, so you may stop at any.

        Args:
            look: Which reading this is, counted from 1.
            horizon: Half of the error rate is spent on this many first looks. Choose it before the
                first.
            level: The confidence level of all readings together.

        Returns:
            The lower and the upper end.
        """
        require_share("level", level)
        if look < 1 or horizon < 1:
            raise ParameterError(
                f"look and horizon count from 1, but are {look!r} and {horizon!r}."
            )
        uncertainty = self._uncertainty or Uncertainty(se=self.se, df=self.df, welch_se=self.se)
        low, high = uncertainty.interval(self.estimate, miss_chance(look, horizon, level))
        return float(low), float(high)


def difference(
    outcome: ArrayLike,
    treated: ArrayLike,
    *,
    stratum: Any = None,
    probability: Any = None,
    cluster: Any = None,
    exposed: ArrayLike | None = None,
    denominator: ArrayLike | None = None,
    winsorize: float | None = None,
    level: float = 0.95,
) -> Effect:
    """Estimates the difference in means, within strata if there are any. With none it is Welch's.

    Args:
        outcome: A number for each unit.
        treated: True or 1 for the units assigned to treatment.
        stratum: The groups within which units were randomised.
        probability: Each unit's chance of treatment, or one chance for all. Needed if it varies
            within a stratum.
        cluster: The groups that were randomised whole, or the unit's id if it has several rows.
        exposed: Who really saw the campaign. The effect is then that on the units exposed because
            of it (Wald).
        denominator: A number for each unit. The effect is then on the ratio of the totals, such as
            spend per order.
        winsorize: Cap the outcome at this quantile of its positive values.
        level: The confidence level.

    Returns:
        The effect, with its interval and status.
    """
    return _read_out(
        outcome,
        treated,
        method="difference",
        predict=None,
        stratum=stratum,
        probability=probability,
        cluster=cluster,
        exposed=exposed,
        denominator=denominator,
        winsorize=winsorize,
        level=level,
    )


def adjusted(
    outcome: ArrayLike,
    treated: ArrayLike,
    covariates: Any,
    *,
    stratum: Any = None,
    probability: Any = None,
    cluster: Any = None,
    exposed: ArrayLike | None = None,
    denominator: ArrayLike | None = None,
    winsorize: float | None = None,
    learner: Any = None,
    folds: ArrayLike | None = None,
    seed: int = 0,
    level: float = 0.95,
) -> Effect:
    """Estimates the difference in means, with the noise that covariates explain taken out.

    This is cross-fitted AIPW with the known design. Where the outcome is skewed and the arms are
    unequal, its standard error and interval rest on both arms' units together, and so hold where
    Welch's do not.

    Args:
        outcome: A number for each unit.
        treated: True or 1 for the units assigned to treatment.
        covariates: A frame or array of values from before treatment: numeric, categorical or
            missing. None if there are none.
        stratum: The groups within which units were randomised.
        probability: Each unit's chance of treatment, or one chance for all. Needed if it varies
            within a stratum.
        cluster: The groups that were randomised whole, or the unit's id if it has several rows.
        exposed: Who really saw the campaign. The effect is then that on the units exposed because
            of it (Wald).
        denominator: A number for each unit. The effect is then on the ratio of the totals, such as
            spend per order.
        winsorize: Cap the outcome at this quantile of its positive values.
        learner: By default straight lines within each arm, as in CUPED, which is the fastest. Or
            what `cross_fit` takes: "linear" (splines, the round's default), "boosting" or a
            scikit-learn estimator.
        folds: Each unit's fold, as from `assign_folds`. By default five are drawn, keeping clusters
            whole.
        seed: Seeds the default folds and the learner.
        level: The confidence level.

    Returns:
        The effect, with its interval and status.
    """
    predict = None
    if covariates is not None:
        frame = _as_frame(covariates, rows=np.size(treated))
        if len(frame.columns):
            predict = partial(_predict, covariates=frame, learner=learner, folds=folds, seed=seed)
    return _read_out(
        outcome,
        treated,
        method="adjusted",
        predict=predict,
        stratum=stratum,
        probability=probability,
        cluster=cluster,
        exposed=exposed,
        denominator=denominator,
        winsorize=winsorize,
        level=level,
    )


def _as_frame(covariates: Any, rows: int) -> pd.DataFrame:
    frame = (
        covariates if isinstance(covariates, pd.DataFrame) else pd.DataFrame(covariates, copy=False)
    )
    if len(frame) != rows:
        raise ParameterError(
            f"covariates must have one row per unit ({rows:,}), not {len(frame):,}."
        )
    return frame


def _predict(
    design: ReadoutDesign,
    values: Floats,
    *,
    covariates: pd.DataFrame,
    learner: Any,
    folds: ArrayLike | None,
    seed: int,
) -> Predicted:
    """Predicts the `values` of the design's usable rows out of fold."""
    usable = covariates if isinstance(design.rows, slice) else covariates[design.rows]
    fold = _folds(design, folds, seed)
    if learner is None:
        return linear_predictions(covariate_matrix(usable), values, design.treated, fold)
    from liftloop.methods.nuisance import cross_fit

    fitted = cross_fit(
        usable.rename(columns=str), values, design.treated, folds=fold, learner=learner, seed=seed
    )
    return Predicted(control=fitted.mu0, treated=fitted.mu1)


def _folds(design: ReadoutDesign, given: ArrayLike | None, seed: int) -> NDArray[Any]:
    """The fold of each usable row."""
    if given is not None:
        from liftloop.methods.nuisance.crossfit import as_folds

        return as_folds(given, design.rows_given)[design.rows]
    rng = derive_rng(seed, "readout folds")
    if design.cluster is None:
        return rng.integers(FOLDS, size=design.units, dtype=np.int32)
    fold_of_cluster = rng.permutation(design.cluster.max() + 1) % FOLDS
    return fold_of_cluster[design.cluster]


def _read_out(
    outcome: ArrayLike,
    treated: ArrayLike,
    *,
    method: Method,
    predict: Callable[[ReadoutDesign, Floats], Predicted] | None,
    stratum: Any,
    probability: Any,
    cluster: Any,
    exposed: ArrayLike | None,
    denominator: ArrayLike | None,
    winsorize: float | None,
    level: float,
) -> Effect:
    """Checks the arguments of `difference` or `adjusted`, and reads out the effect."""
    require_share("level", level)
    if exposed is not None and denominator is not None:
        raise ParameterError(
            "Give exposed or denominator, not both: a ratio is read out over all assigned units."
        )
    if winsorize is not None and not 0.5 <= winsorize < 1:
        raise ParameterError(
            f"winsorize must be at least 0.5 and below 1, such as 0.99, not {winsorize!r}."
        )
    design = design_of(treated, stratum=stratum, probability=probability, cluster=cluster)
    values = as_numbers("outcome", outcome, design.rows_given)
    estimand: Estimand = "mean"
    other = None
    if exposed is not None:
        estimand = "exposed"
        other = as_flags("exposed", exposed, design.rows_given)[design.rows].astype(float)
    if denominator is not None:
        estimand = "ratio"
        other = as_numbers("denominator", denominator, design.rows_given)[design.rows]
    if design.status != "ok":
        return Effect(status=design.status)

    measurement = measure(
        design,
        estimand,
        values[design.rows],
        method=method,
        other=other,
        predict=partial(predict, design) if predict else None,
        winsorize=winsorize,
        ratio_surprise=ratio_surprise(treated, probability, cluster),
        only_round=True,
    )
    return _as_effect(measurement, estimand, method, level)


def _as_effect(
    measurement: Measurement, estimand: Estimand, method: Method, level: float
) -> Effect:
    """Evaluates the measurement as a pool of one campaign and one round would be."""
    parts = [measurement.contrasts, *measurement.following]
    units = measurement.contrasts.design.units
    counts = {"units": units, "rounds": 1, **measurement.totals}
    totals = {name: np.array([count]) for name, count in counts.items()}
    estimates = np.concatenate([part.estimate for part in parts])
    read = partial(_read_combination, estimates, separate_moments(parts))
    columns, uncertainty = evaluate(estimand, method, read, totals, level)
    effect = Effect(**{name: column.item() for name, column in columns.items()}, units=units)
    # Not an argument of `Effect`, whose constructor is public.
    object.__setattr__(
        effect, "_uncertainty", Uncertainty._make(np.asarray(value).item() for value in uncertainty)
    )
    return effect


def _read_combination(estimate: Floats, moments: Moments, coefficients: Floats) -> Reading:
    """Series that the coefficients leave out, or that were not measured, count as zero."""
    coefficients = np.append(coefficients, np.zeros(len(estimate)))[: len(estimate)]
    variance = max(coefficients @ moments.covariance @ coefficients, 0.0)
    used = (coefficients != 0) & (moments.covariance.diagonal() > 0)
    return Reading(
        estimate=np.array([coefficients @ estimate]),
        variance=np.array([variance]),
        df=np.array([moments.df[used].min(initial=np.inf)]),
    )
