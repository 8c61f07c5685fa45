"""Stratum shares and principal effects, at one odds ratio or over a sweep."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from liftloop.errors import ParameterError
from liftloop.methods.arguments import require_count
from liftloop.methods.results import Result
from liftloop.methods.seeds import derive_rng
from liftloop.methods.targeting.bootstrap import bootstrap_strata
from liftloop.methods.targeting.model import StrataModel, read_purchase
from liftloop.methods.targeting.shares import check_log_odds_ratio
from liftloop.methods.targeting.strata_table import strata_table, strata_table_without_estimates
from liftloop.methods.threads import single_threaded
from liftloop.methods.trial import Probability, Trial

_MIN_DRAWS = 10


@dataclass(frozen=True, repr=False, eq=False)
class BuyerStrata(Result):
    """The shares of never, persuadable, discouraged and always buyers, and what each spends.

    Attributes:
        table: For each `log_odds_ratio` and `stratum`, the `quantity` (`share`, `treated_mean`,
            `control_mean` or `effect`) with its `estimate`, `se`, 95% interval and `status`.
            `strength` is the signal-to-noise ratio of what tells the strata apart; under 10 the
            status is `weak_identification`, and under 1 there is no estimate.
    """

    table: pd.DataFrame

    def to_pandas(self) -> pd.DataFrame:
        """Shows the result as a table.

        Returns:
            A copy of `table`.
        """
        return self.table.copy()


@single_threaded
def estimate_strata(
    covariates: pd.DataFrame,
    outcome: ArrayLike,
    treated: ArrayLike,
    *,
    purchase: ArrayLike | None = None,
    probability: Probability = None,
    unit_ids: Any = None,
    separable: Sequence[str] = (),
    separable_effect: Literal["by_stratum", "shared"] = "by_stratum",
    log_odds_ratio: float | Sequence[float] = 0.0,
    method: Literal["closed_form", "em"] = "closed_form",
    outcome_model: Literal["linear", "spline", "exponential"] = "spline",
    draws: int = 200,
    seed: int = 0,
) -> BuyerStrata:
    """Estimates how many units each stratum holds, and the campaign's effect in each.

    Args:
        covariates: Columns measured before treatment; numeric or categorical, missing values
            allowed.
        outcome: The outcome (Y).
        treated: The arm (Z).
        purchase: Whether each row bought (S). By default, whether its outcome is above zero.
        probability: Each row's chance of treatment. By default all share one; "estimate" says that
            it depends on the covariates alone, which the models here adjust for.
        unit_ids: Rows with one id count as one unit in the bootstrap.
        separable: Covariates (A) that move the chance of buying, and whose effect on spending adds
            to the rest's.
        separable_effect: "shared" assumes that they move both of an arm's buying strata's spending
            alike.
        log_odds_ratio: How a unit's purchases with and without treatment go together (η); `inf` is
            monotonicity. Give one value, or several for a sensitivity sweep: the data cannot tell
            which is right.
        method: Stratum chances from each arm's purchase model ("closed_form"), or a multinomial
            logit ("em").
        outcome_model: The form of each stratum's spending (L).
        draws: Bootstrap draws over units. A sweep uses the same draws at every odds ratio.
        seed: Fixes the draws.

    Returns:
        Each stratum's share, mean spending and effect at each odds ratio, with bootstrap intervals.
    """
    trial = Trial.from_arguments(covariates, outcome, treated, probability, unit_ids)
    bought = read_purchase(purchase, trial)
    require_count("draws", draws, _MIN_DRAWS)
    sweep = _read_sweep(log_odds_ratio)
    model = StrataModel.from_arguments(
        trial.covariates,
        separable=separable,
        separable_effect=separable_effect,
        method=method,
        outcome_model=outcome_model,
        log_odds_ratio=sweep[0],
    )

    status = trial.status()
    if status not in ("ok", "no_covariates"):  # shares need no covariates
        tables = [strata_table_without_estimates(value, status) for value in sweep]
        return BuyerStrata(table=pd.concat(tables, ignore_index=True))

    matrices = model.matrices(trial.covariates)
    purchases = None
    tables = []
    for value in sweep:
        model = replace(model, log_odds_ratio=value)
        if purchases is None or method == "em":  # only EM's fit depends on the odds ratio
            purchases = model.fit_purchases(matrices, bought, trial.treated, trial.weights)
        found = bootstrap_strata(
            model, trial, bought, matrices, purchases, draws=draws, rng=derive_rng(seed, "strata")
        )
        tables.append(strata_table(model, trial, bought, found))
    return BuyerStrata(table=pd.concat(tables, ignore_index=True))


def _read_sweep(log_odds_ratio: float | Sequence[float]) -> list[float]:
    values = np.ravel(log_odds_ratio).tolist()
    if not values:
        raise ParameterError("log_odds_ratio is an empty list. Give at least one value.")
    for value in values:
        check_log_odds_ratio(value)
    return [float(value) for value in values]
