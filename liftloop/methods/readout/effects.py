"""Read out one experiment from its unit-level data."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from liftloop.errors import ParameterError
from liftloop.methods.readout.contrasts import Predicted
from liftloop.methods.readout.design import Design, Floats, design_of, flags, numbers
from liftloop.methods.readout.estimands import check_level, evaluate, measure, ratio_surprise
from liftloop.methods.readout.linear import FOLDS, covariate_matrix, linear_predictions
from liftloop.methods.readout.monitoring import HORIZON, always_valid_margin
from liftloop.methods.results import Result
from liftloop.methods.seeds import derive_rng


@dataclass(frozen=True, repr=False, eq=False)
class Effect(Result):
    """An effect with its t interval. Trust it only if `status` is "ok".

    Attributes:
        estimate: Treated minus control, per unit.
        df: The degrees of freedom of the interval and of the two-sided `p_value`.
        baseline: What the same units would have averaged without treatment.
        capped_share: The share of units that `winsorize` capped.
        units: The rows used. Strata with an empty arm are left out.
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
    status: str = "ok"

    def always_valid(
        self, look: int, *, horizon: int = HORIZON, level: float = 0.95
    ) -> tuple[float, float]:
        """An interval for the `look`-th reading of a growing test. All readings hold together, so stop at any.

        Half of the error rate is spent on the first `horizon` looks. Choose it before the first.
        """
        check_level(level)
        if look < 1 or horizon < 1:
            raise ParameterError(
                f"look and horizon count from 1, but are {look!r} and {horizon!r}."
            )
        margin = float(always_valid_margin(self.se, self.df, look, horizon, level))
        return self.estimate - margin, self.estimate + margin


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
    """The difference in means, within strata if there are any. With none it is Welch's.

    Args:
        outcome: A number for each unit.
        treated: True or 1 for the units assigned to treatment.
        stratum: The groups within which units were randomised.
        probability: Each unit's chance of treatment, or one chance for all. Needed if it varies within a stratum.
        cluster: The groups that were randomised whole, or the unit's id if it has several rows.
        exposed: Who really saw the campaign. The effect is then that on the units exposed because of it (Wald).
        denominator: A number for each unit. The effect is then on the ratio of the totals, such as spend per order.
        winsorize: Cap the outcome at this quantile of its positive values.
        level: The confidence level.
    """
    design = {"stratum": stratum, "probability": probability, "cluster": cluster}
    return _effect(outcome, treated, None, design, exposed, denominator, winsorize, level)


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
    """The difference with the noise that covariates explain taken out: cross-fitted AIPW with the known design.

    Args:
        covariates: A frame or array of values from before treatment: numeric, categorical or missing.
        learner: By default straight lines within each arm, as in CUPED, which is the fastest. Or what `cross_fit`
            takes: "linear" (splines, the round's default), "boosting" or a scikit-learn estimator.
        folds: Each unit's fold, as from `assign_folds`. By default five are drawn from `seed`, keeping clusters whole.

    The other arguments are those of `difference`.
    """
    frame = (
        covariates if isinstance(covariates, pd.DataFrame) else pd.DataFrame(covariates, copy=False)
    )
    if len(frame) != np.size(treated):
        raise ParameterError(
            f"covariates must have one row per unit ({np.size(treated):,}), not {len(frame):,}."
        )

    def predict(design: Design, values: Floats) -> Predicted:
        used = frame if isinstance(design.rows, slice) else frame[design.rows]
        fold = _folds(design, folds, len(frame), seed)
        if learner is None:
            return linear_predictions(covariate_matrix(used), values, design.treated, fold)
        from liftloop.methods.nuisance import cross_fit

        fitted = cross_fit(
            used.rename(columns=str), values, design.treated, folds=fold, learner=learner, seed=seed
        )
        return fitted.mu0, fitted.mu1

    design = {"stratum": stratum, "probability": probability, "cluster": cluster}
    return _effect(outcome, treated, predict, design, exposed, denominator, winsorize, level)


def _folds(design: Design, given: ArrayLike | None, rows: int, seed: int) -> NDArray[Any]:
    if given is not None:
        from liftloop.methods.nuisance.crossfit import check_folds

        return check_folds(given, rows)[design.rows]
    rng = derive_rng(seed, "readout folds")
    if design.cluster is None:
        return rng.integers(FOLDS, size=design.units, dtype=np.int32)
    return (rng.permutation(design.cluster.max() + 1) % FOLDS)[design.cluster]


def _effect(
    outcome: ArrayLike,
    treated: ArrayLike,
    predict: Callable[[Design, Floats], Predicted] | None,
    randomisation: dict[str, Any],
    exposed: ArrayLike | None,
    denominator: ArrayLike | None,
    winsorize: float | None,
    level: float,
) -> Effect:
    check_level(level)
    if exposed is not None and denominator is not None:
        raise ParameterError(
            "Give exposed or denominator, not both: a ratio is read out over all assigned units."
        )
    if winsorize is not None and not 0.5 <= winsorize < 1:
        raise ParameterError(
            f"winsorize must be at least 0.5 and below 1, such as 0.99, not {winsorize!r}."
        )
    design = design_of(treated, **randomisation)
    rows = design.units + design.left_out
    values, estimand, other = numbers(outcome, "outcome", rows), "mean", None
    if exposed is not None:
        estimand, other = "exposed", flags(exposed, "exposed", rows)[design.rows].astype(float)
    if denominator is not None:
        estimand, other = "ratio", numbers(denominator, "denominator", rows)[design.rows]
    if design.status != "ok":
        return Effect(status=design.status)

    surprise = ratio_surprise(treated, randomisation["probability"], randomisation["cluster"])
    predictor = partial(predict, design) if predict else None
    contrasts, counts = measure(
        design, estimand, values[design.rows], other, predictor, winsorize, surprise
    )
    covariance, df = contrasts.moments()

    def read(weights: Floats) -> tuple[Floats, Floats, Floats]:
        weights = weights.ravel()
        used = (weights != 0) & (covariance.diagonal() > 0)
        found = (
            weights @ contrasts.estimate,
            max(weights @ covariance @ weights, 0.0),
            df[used].min(initial=np.inf),
        )
        return np.array(found[:1]), np.array(found[1:2]), np.array(found[2:])

    totals = {
        name: np.array([value])
        for name, value in {"units": design.units, "rounds": 1, **counts}.items()
    }
    columns = evaluate(estimand, read, totals, level)
    return Effect(
        **{name: column.tolist()[0] for name, column in columns.items()}, units=design.units
    )
