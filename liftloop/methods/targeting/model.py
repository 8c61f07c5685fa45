"""The pseudo-strata model: who is likely to be in which stratum, and what each stratum spends."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import expit

from liftloop.errors import ParameterError, did_you_mean
from liftloop.methods.arguments import (
    Better,
    as_flags,
    as_numbers_or_constant,
    require_one_of,
    sign_of,
)
from liftloop.methods.arms import ArmFit, fit_arms
from liftloop.methods.arrays import Codes, Flags, Floats
from liftloop.methods.nuisance.basis import CovariateBasis
from liftloop.methods.nuisance.terms import Curve
from liftloop.methods.targeting.exponential import ExponentialSpending
from liftloop.methods.targeting.multinomial import fit_em, multinomial_chances
from liftloop.methods.targeting.shares import (
    ALWAYS,
    MONOTONE,
    OTHER_BUYERS,
    STRATA,
    TINY,
    check_log_odds_ratio,
    closed_form_chances,
)
from liftloop.methods.targeting.spending import AdditiveSpending, SpendingModel
from liftloop.methods.trial import ARMS, TREATED, Trial

SEPARABLE_EFFECTS = ("by_stratum", "shared")
METHODS = ("closed_form", "em")
OUTCOME_MODELS = ("linear", "spline", "exponential")

MIN_BUYERS = 20
"""With fewer buying units in an arm than this, the status is `few_buyers`."""
_SHRUNK_FREEDOM = 0.1
"""For rules, the separable covariates' effect is alike in both strata, unless the data insist."""


@dataclass(frozen=True)
class CovariateMatrices:
    """The covariates as two design matrices, each by row and column with the intercept first.

    Attributes:
        spline: Every column of the basis.
        linear: Those of its columns that are not bends.
    """

    spline: Floats
    linear: Floats

    def take(self, rows: Codes) -> "CovariateMatrices":
        """The matrices of the rows at these positions."""
        return CovariateMatrices(
            spline=self.spline.take(rows, axis=0), linear=self.linear.take(rows, axis=0)
        )


@dataclass(frozen=True)
class StrataModel:
    """Everything about the model that is chosen and not fitted.

    `basis` turns covariates into columns, and `sign` turns outcomes into gains. The other fields
    are the arguments of `fit_targeting`.
    """

    basis: CovariateBasis
    separable: list[str]
    separable_effect: str
    method: str
    outcome_model: str
    log_odds_ratio: float
    sign: int = 1

    @classmethod
    def from_arguments(
        cls,
        covariates: pd.DataFrame,
        *,
        separable: Sequence[str],
        separable_effect: str,
        method: str,
        outcome_model: str,
        log_odds_ratio: float,
        better: Better = "higher",
    ) -> Self:
        """Checks a caller's arguments, and places the splines on the `covariates`."""
        require_one_of("separable_effect", separable_effect, SEPARABLE_EFFECTS)
        require_one_of("method", method, METHODS)
        require_one_of("outcome_model", outcome_model, OUTCOME_MODELS)
        check_log_odds_ratio(log_odds_ratio)
        names = _read_separable(separable, covariates)
        if not names and (outcome_model == "exponential" or separable_effect == "shared"):
            raise ParameterError(
                "The exponential outcome_model and a shared separable_effect both need separable."
            )
        return cls(
            basis=CovariateBasis.fit(covariates),
            separable=names,
            separable_effect=separable_effect,
            method=method,
            outcome_model=outcome_model,
            log_odds_ratio=float(log_odds_ratio),
            sign=sign_of(better),
        )

    def linear_columns(self) -> Flags:
        """Which columns of the basis are not bends."""
        is_linear = [True]  # the intercept
        for term in self.basis.terms:
            bends = range(1, len(term.mixing)) if isinstance(term, Curve) else ()
            is_linear.extend(column not in bends for column in range(term.width))
        return np.array(is_linear)

    def separable_columns(self) -> Flags:
        """Which columns of the basis belong to separable covariates."""
        is_separable = [False]  # the intercept
        for term in self.basis.terms:
            is_separable.extend(term.name in self.separable for _ in range(term.width))
        return np.array(is_separable)

    def matrices(self, covariates: pd.DataFrame) -> CovariateMatrices:
        """Turns covariates into design matrices."""
        spline = self.basis.transform(covariates)
        return CovariateMatrices(spline=spline, linear=spline.compress(self.linear_columns(), 1))

    def purchase_design(self, matrices: CovariateMatrices) -> Floats:
        """The design matrix that the model of purchases uses."""
        return matrices.linear if self.method == "em" else matrices.spline

    def fit_purchases(
        self, matrices: CovariateMatrices, bought: Flags, treated: Flags, weights: Floats | None
    ) -> ArmFit:
        """Fits the model of who buys in each arm."""
        design = self.purchase_design(matrices)
        if self.method == "em":
            return fit_em(design, bought, treated, weights, self.log_odds_ratio)
        return fit_arms(design, bought.astype(np.float64), treated, weights, binary=True)

    def chances(self, purchases: Floats, matrices: CovariateMatrices) -> Floats:
        """The strata's chances (π) by stratum and row, from the coefficients of `fit_purchases`."""
        design = self.purchase_design(matrices)
        if self.method == "em":
            return multinomial_chances(purchases, design, self.log_odds_ratio)
        control, treated = (expit(design @ coefficients) for coefficients in purchases)
        return closed_form_chances(control, treated, self.log_odds_ratio)

    def has_two_buying_strata(self, arm: int) -> bool:
        """Whether an arm's buyers are mixed. Under monotonicity control has only always buyers."""
        return arm == TREATED or self.log_odds_ratio != MONOTONE

    def always_share(self, chances: Floats, arm: int) -> Floats:
        """Each row's chance (w) of being an always buyer, if it bought in this arm."""
        if not self.has_two_buying_strata(arm):
            return np.ones(chances.shape[1])
        buys = chances[ALWAYS] + chances[OTHER_BUYERS[arm]]
        return np.asarray(chances[ALWAYS] / np.maximum(buys, TINY))

    def spending_model(self, matrices: CovariateMatrices) -> SpendingModel:
        """The chosen form of spending, on these rows."""
        separable = self.separable_columns()
        if self.outcome_model == "spline":
            return AdditiveSpending(matrices.spline, separable)
        separable_of_linear = separable[self.linear_columns()]
        if self.outcome_model == "linear":
            return AdditiveSpending(matrices.linear, separable_of_linear)
        return ExponentialSpending(matrices.linear, separable_of_linear)

    def fit_spending(
        self,
        arm: int,
        buyers: CovariateMatrices,
        outcome: Floats,
        always_share: Floats,
        weights: Floats,
        *,
        shrink: bool,
        start: Floats | None = None,
    ) -> Floats:
        """Fits what one arm's buyers spend.

        Args:
            arm: The arm.
            buyers: The covariates of its buyers.
            outcome: What each of them spent.
            always_share: Each one's chance of being an always buyer.
            weights: Each one's weight.
            shrink: Shrinking predicts better. It also pulls the strata together, so principal
                effects are fitted without it.
            start: Coefficients to start from, if the fit is a search.

        Returns:
            The coefficients of the arm's other stratum, then those of the always buyers.
        """
        spending = self.spending_model(buyers)
        if not self.has_two_buying_strata(arm):
            freedom = np.zeros(spending.width)
        elif self.separable_effect == "shared":
            freedom = spending.freedom(of_separable=0.0)
        else:
            freedom = spending.freedom(of_separable=_SHRUNK_FREEDOM if shrink else 1.0)
        return spending.fit(outcome, always_share, weights, freedom, shrink=shrink, start=start)

    def mean_outcomes(self, spending: Floats, matrices: CovariateMatrices) -> Floats:
        """Predicts what each stratum spends (L).

        Args:
            spending: The coefficients of `fit_spending`, by arm.
            matrices: The rows to predict for.

        Returns:
            The mean outcome by arm, stratum and row: zero where the stratum does not buy.
        """
        spending_model = self.spending_model(matrices)
        means = np.zeros((len(ARMS), len(STRATA), len(matrices.linear)))
        for arm in ARMS:
            other, always = spending_model.predict(spending[arm])
            means[arm, OTHER_BUYERS[arm]] = other
            means[arm, ALWAYS] = always
        return means

    def to_dict(self) -> dict[str, Any]:
        """The model as plain data. JSON has no infinity, so monotonicity is stored as null."""
        return {
            "basis": self.basis.to_dict(),
            "separable": self.separable,
            "separable_effect": self.separable_effect,
            "method": self.method,
            "outcome_model": self.outcome_model,
            "log_odds_ratio": None if self.log_odds_ratio == MONOTONE else self.log_odds_ratio,
            **({"sign": self.sign} if self.sign < 0 else {}),
        }

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> Self:
        """The model that `to_dict` described."""
        return cls(
            basis=CovariateBasis.from_dict(data["basis"]),
            separable=data["separable"],
            separable_effect=data["separable_effect"],
            method=data["method"],
            outcome_model=data["outcome_model"],
            log_odds_ratio=MONOTONE if data["log_odds_ratio"] is None else data["log_odds_ratio"],
            sign=data.get("sign", 1),
        )


def read_purchase(purchase: ArrayLike | None, trial: Trial) -> Flags:
    """Says who bought: as the caller gave it, or else whoever has an outcome above zero."""
    if purchase is None:
        return trial.outcome > 0
    return as_flags("purchase", as_numbers_or_constant("purchase", purchase, trial.row_count))


def _read_separable(separable: Sequence[str], covariates: pd.DataFrame) -> list[str]:
    known = [str(name) for name in covariates.columns]
    names = [separable] if isinstance(separable, str) else [str(name) for name in separable]
    for name in names:
        if name not in known:
            raise ParameterError(
                f"separable names {name!r}, which is not a covariate.{did_you_mean(name, known)}"
            )
    return names
