"""Estimates the strata's shares and mean spending at one odds ratio, and bootstraps them."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from liftloop.methods.arms import ArmFit
from liftloop.methods.arrays import Codes, Flags, Floats
from liftloop.methods.targeting.identification import Identification
from liftloop.methods.targeting.model import MIN_BUYERS, CovariateMatrices, StrataModel
from liftloop.methods.targeting.shares import TINY
from liftloop.methods.targeting.spending import second_step_weights
from liftloop.methods.trial import ARMS, Trial

_BUYERS_PER_COEFFICIENT = 5  # an arm with fewer buying units gets no model of spending
_REWEIGHTINGS = 2  # how often the moment conditions are weighted anew by their variance


class StratumSummary(NamedTuple):
    """Each stratum's share of the rows, and its mean outcome by arm and stratum."""

    shares: Floats
    means: Floats


@dataclass(frozen=True)
class StrataDraws:
    """The estimates at one odds ratio, and their bootstrap draws.

    Attributes:
        estimate: The estimates.
        draws: The same in each draw.
        modelled_arms: The arms with enough buyers for a model of spending. The other arms' means
            say nothing.
        strength: By arm, how well its two buying strata are told apart; NaN if not measured.
    """

    estimate: StratumSummary
    draws: list[StratumSummary]
    modelled_arms: set[int]
    strength: list[float]


@dataclass(frozen=True)
class _Buyers:
    """The rows that bought in one arm. `rows` are their positions among all rows."""

    arm: int
    rows: Codes
    matrices: CovariateMatrices
    outcome: Floats

    def fit_spending(
        self, model: StrataModel, chances: Floats, weights: Floats, start: Floats | None
    ) -> Floats:
        """Fits their spending, given the chances of all rows and these buyers' weights."""
        always_share = model.always_share(chances[:, self.rows], self.arm)
        return model.fit_spending(
            self.arm, self.matrices, self.outcome, always_share, weights, shrink=False, start=start
        )


@dataclass(frozen=True)
class _SpendingFit:
    """One arm's fitted spending, with the weights of the last fit.

    `shared_pair` is the fit in which the separable covariates move both strata alike. The
    exponential model has several optima, so it is a good start, and a second point to check at.
    """

    buyers: _Buyers
    weights: Floats
    pair: Floats
    shared_pair: Floats


def bootstrap_strata(
    model: StrataModel,
    trial: Trial,
    bought: Flags,
    matrices: CovariateMatrices,
    purchases: ArmFit,
    *,
    draws: int,
    rng: np.random.Generator,
) -> StrataDraws:
    """Fits each arm's spending, and repeats all estimates under bootstrap weights.

    Args:
        model: The model, with its odds ratio.
        trial: The rows.
        bought: Whether each row bought.
        matrices: The rows' covariates.
        purchases: The fitted purchase model. Each draw moves it by one Newton step.
        draws: The number of draws.
        rng: Draws the weights.
    """
    width = model.spending_model(matrices).width
    chances = model.chances(purchases.coefficients, matrices)
    row_weights = np.ones(trial.row_count) if trial.weights is None else trial.weights

    spending = np.zeros((len(ARMS), 2, width))
    fits: dict[int, _SpendingFit] = {}
    identifications: dict[int, Identification] = {}
    for buyers in _buyers_of_modelled_arms(trial, bought, matrices, coefficients=2 * width):
        arm = buyers.arm
        fits[arm] = _fit_with_reweighting(model, buyers, chances, row_weights[buyers.rows])
        spending[arm] = fits[arm].pair
        if model.has_two_buying_strata(arm) and np.ptp(buyers.outcome) > 0:
            identifications[arm] = Identification(
                model, arm, buyers.matrices, purchases.coefficients
            )
    estimate = _summarise(
        chances, model.mean_outcomes(spending, matrices), weights=np.ones(trial.row_count)
    )

    summaries = []
    for _ in range(draws):
        weights = trial.bootstrap_weights(rng)
        drawn_purchases = purchases.reweighted_coefficients(
            model.purchase_design(matrices), weights
        )
        drawn_chances = model.chances(drawn_purchases, matrices)
        drawn_spending = np.zeros_like(spending)
        for arm, fit in fits.items():
            drawn_spending[arm] = fit.buyers.fit_spending(
                model, drawn_chances, fit.weights * weights[fit.buyers.rows], start=fit.pair
            )
        drawn_means = model.mean_outcomes(drawn_spending, matrices)
        summaries.append(_summarise(drawn_chances, drawn_means, weights))
        for identification in identifications.values():
            identification.add_draw(drawn_purchases)

    strength = [np.nan for _ in ARMS]
    for arm, identification in identifications.items():
        fit = fits[arm]
        strength[arm] = identification.strength(
            [fit.pair, fit.shared_pair], fit.buyers.outcome, matrices, chances
        )
    return StrataDraws(
        estimate=estimate, draws=summaries, modelled_arms=set(fits), strength=strength
    )


def _buyers_of_modelled_arms(
    trial: Trial, bought: Flags, matrices: CovariateMatrices, coefficients: int
) -> list[_Buyers]:
    """The buyers of each arm that has enough of them to fit this many coefficients."""
    units_needed = max(MIN_BUYERS, coefficients * _BUYERS_PER_COEFFICIENT)
    found = []
    for arm in ARMS:
        rows = np.flatnonzero(bought & (trial.treated == arm))
        if len(np.unique(trial.unit[rows])) >= units_needed:
            outcome = trial.outcome[rows]
            found.append(_Buyers(arm=arm, rows=rows, matrices=matrices.take(rows), outcome=outcome))
    return found


def _fit_with_reweighting(
    model: StrataModel, buyers: _Buyers, chances: Floats, base_weights: Floats
) -> _SpendingFit:
    """Fits one arm's spending, then refits it with weights from the last fit's variance."""
    shared_model = replace(model, separable_effect="shared")

    def fit_with(weights: Floats) -> _SpendingFit:
        shared_pair = buyers.fit_spending(shared_model, chances, weights, start=None)
        pair = buyers.fit_spending(model, chances, weights, start=shared_pair)
        return _SpendingFit(buyers=buyers, weights=weights, pair=pair, shared_pair=shared_pair)

    always_share = model.always_share(chances[:, buyers.rows], buyers.arm)
    fit = fit_with(base_weights)
    for _ in range(_REWEIGHTINGS):
        means = model.spending_model(buyers.matrices).predict(fit.pair)
        fit = fit_with(base_weights * second_step_weights(means, always_share, buyers.outcome))
    return fit


def _summarise(chances: Floats, means: Floats, weights: Floats) -> StratumSummary:
    """Averages over the rows. `means` is by arm, stratum and row."""
    stratum_sizes = chances @ weights
    totals = np.einsum("agi,gi->ag", means, chances * weights)
    return StratumSummary(
        shares=stratum_sizes / weights.sum(), means=totals / np.maximum(stratum_sizes, TINY)
    )
