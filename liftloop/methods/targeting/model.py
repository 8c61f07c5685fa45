"""The pseudo-strata model: who is likely to be in which stratum, and what each stratum spends in each arm."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from liftloop.errors import ParameterError, did_you_mean
from liftloop.methods.arms import ArmFit, fit_arms
from liftloop.methods.nuisance.basis import CovariateBasis, Curve
from liftloop.methods.targeting.shares import (
    ALWAYS,
    DISCOURAGED,
    PERSUADABLE,
    TINY,
    check_log_odds_ratio,
    fit_em,
    predict_strata,
)
from liftloop.methods.targeting.spending import MODELS, Additive, Exponential
from liftloop.methods.trial import Flags, Floats, Trial, flags, one_of

METHODS = ("closed_form", "em")
OTHER_BUYERS = (DISCOURAGED, PERSUADABLE)
"""The stratum that buys beside the always buyers, under control and under treatment."""
MIN_BUYERS = 20
SHRUNK_FREEDOM = 0.1
"""For rules, the separable covariates' effect is held alike in both strata, unless the data insist."""


@dataclass(frozen=True)
class Design:
    """The covariates as spline columns, and as straight lines only."""

    spline: Floats
    linear: Floats

    def __getitem__(self, rows: Flags | NDArray[np.intp]) -> "Design":
        return Design(self.spline.T[:, rows].T, self.linear.T[:, rows].T)


@dataclass(frozen=True)
class Form:
    """Everything about the model that is chosen and not fitted."""

    basis: CovariateBasis
    separable: list[str]
    separable_effect: str
    method: str
    outcome_model: str
    log_odds_ratio: float

    @classmethod
    def of(
        cls,
        covariates: pd.DataFrame,
        separable: Sequence[str],
        separable_effect: str,
        method: str,
        outcome_model: str,
        log_odds_ratio: float,
    ) -> "Form":
        """Check a caller's arguments and place the splines."""
        one_of("separable_effect", separable_effect, ("by_stratum", "shared"))
        one_of("method", method, METHODS)
        one_of("outcome_model", outcome_model, MODELS)
        check_log_odds_ratio(log_odds_ratio)
        known = [str(name) for name in covariates.columns]
        names = [separable] if isinstance(separable, str) else [str(name) for name in separable]
        for name in names:
            if name not in known:
                raise ParameterError(
                    f"separable names {name!r}, which is not a covariate.{did_you_mean(name, known)}"
                )
        if not names and (outcome_model == "exponential" or separable_effect == "shared"):
            raise ParameterError(
                "The exponential outcome_model and a shared separable_effect both need separable."
            )
        return cls(
            CovariateBasis.fit(covariates),
            names,
            separable_effect,
            method,
            outcome_model,
            float(log_odds_ratio),
        )

    def columns(self) -> tuple[Flags, Flags]:
        """Which spline columns are not bends, and which belong to separable covariates."""
        straight, separable = [True], [False]
        for term in self.basis.terms:
            bends = range(1, len(term.mixing)) if isinstance(term, Curve) else ()
            straight += [column not in bends for column in range(term.width)]
            separable += [term.name in self.separable] * term.width
        return np.array(straight), np.array(separable)

    def design(self, covariates: pd.DataFrame) -> Design:
        spline = self.basis.transform(covariates)
        return Design(spline, spline.T[self.columns()[0]].T)

    def purchase_design(self, design: Design) -> Floats:
        return design.linear if self.method == "em" else design.spline

    def fit_purchases(
        self, design: Design, bought: Flags, treated: Flags, weights: Floats | None
    ) -> ArmFit:
        if self.method == "em":
            return fit_em(design.linear, bought, treated, weights, self.log_odds_ratio)
        return fit_arms(design.spline, bought.astype(np.float64), treated, weights, binary=True)

    def chances(self, purchases: Floats, design: Design) -> Floats:
        """π by stratum and row."""
        return predict_strata(
            self.method, purchases, self.purchase_design(design), self.log_odds_ratio
        )

    def is_mixed(self, arm: int) -> bool:
        """Whether an arm's buyers hold two strata. Under monotonicity every control buyer is an always buyer."""
        return arm == 1 or self.log_odds_ratio < np.inf

    def always_share(self, chances: Floats, arm: int) -> Floats:
        """w: the chance that a buyer in this arm is an always buyer."""
        if not self.is_mixed(arm):
            return np.ones(chances.shape[1])
        return np.asarray(
            chances[ALWAYS] / np.maximum(chances[ALWAYS] + chances[OTHER_BUYERS[arm]], TINY)
        )

    def fit_spending(
        self,
        arm: int,
        buyers: Design,
        outcome: Floats,
        always: Floats,
        weights: Floats,
        *,
        shrink: bool,
        start: Floats | None = None,
    ) -> Floats:
        """One arm's coefficients, for its other stratum and for always buyers.

        Shrinking predicts better; it also pulls the strata together, so principal effects are fitted without it.
        """
        model = self.spending(buyers)
        freedom = model.freedom(
            0.0 if self.separable_effect == "shared" else SHRUNK_FREEDOM if shrink else 1.0
        )
        return model.fit(outcome, always, weights, freedom * self.is_mixed(arm), shrink, start)

    def spending(self, design: Design) -> Additive | Exponential:
        straight, separable = self.columns()
        if self.outcome_model == "spline":
            return Additive(design.spline, separable)
        kind = Additive if self.outcome_model == "linear" else Exponential
        return kind(design.linear, separable[straight])

    def means(self, coefficients: Floats, design: Design) -> Floats:
        """L by arm, stratum and row: zero where the stratum does not buy."""
        result, model = np.zeros((2, 4, len(design.linear))), self.spending(design)
        for arm, other in enumerate(OTHER_BUYERS):
            result[arm, other], result[arm, ALWAYS] = model.predict(coefficients[arm])
        return result

    def to_dict(self) -> dict[str, Any]:
        """Plain data. JSON has no infinity, so monotonicity is stored as null."""
        odds = None if self.log_odds_ratio == np.inf else self.log_odds_ratio
        return {**vars(self), "basis": self.basis.to_dict(), "log_odds_ratio": odds}

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> "Form":
        odds = np.inf if data["log_odds_ratio"] is None else data["log_odds_ratio"]
        return cls(
            **{**data, "basis": CovariateBasis.from_dict(data["basis"]), "log_odds_ratio": odds}
        )


def purchases_of(trial: Trial, purchase: ArrayLike | None) -> Flags:
    """Who bought: as given, or else whoever has an outcome above zero."""
    return (
        trial.outcome > 0 if purchase is None else flags("purchase", purchase, len(trial.outcome))
    )


def fewest_units(trial: Trial, rows: Flags) -> int:
    """How many units have one of `rows`, in the arm that has fewer."""
    return min(len(np.unique(trial.unit[rows & arm])) for arm in (trial.treated, ~trial.treated))
