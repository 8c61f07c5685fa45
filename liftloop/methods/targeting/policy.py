"""A fitted rule that scores new units, and can be stored as plain data."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from liftloop.errors import ParameterError
from liftloop.methods.arguments import as_numbers_or_constant, require_one_of
from liftloop.methods.arrays import Floats
from liftloop.methods.nuisance.basis import require_covariates
from liftloop.methods.nuisance.terms import Curve
from liftloop.methods.results import Result
from liftloop.methods.seeds import hash_ids
from liftloop.methods.targeting.budget import apply_limits
from liftloop.methods.targeting.model import StrataModel
from liftloop.methods.targeting.rules import BLANKET_RULES, RULES, FittedRules
from liftloop.methods.targeting.shares import STRATA
from liftloop.methods.threads import single_threaded

FORMAT = 1
"""The version of the layout that `Policy.to_dict` writes."""


class Calibration(NamedTuple):
    """The line that turns the model's effects into those that held-out rows bear out."""

    intercept: float
    slope: float


@dataclass(frozen=True, repr=False, eq=False)
class Policy(Result):
    """A recommended rule, with the models behind it.

    Attributes:
        rule: The rule that `score` applies by default.
        cost: The cost of a contact that the rule was valued at; None if each unit had its own.
        max_share: The largest share of units to treat, if any.
        budget_per_unit: The most to spend on contacts, per unit scored, if any.
    """

    rule: str
    cost: float | None
    max_share: float | None
    budget_per_unit: float | None
    _model: StrataModel
    _rules: FittedRules
    _calibration: Calibration

    def to_pandas(self) -> pd.DataFrame:
        """Shows the policy as a table.

        Returns:
            One row, with the rule, its cost and its limits.
        """
        return pd.DataFrame([self._settings()])

    def score(
        self, covariates: pd.DataFrame, cost: ArrayLike | None = None, *, rule: str | None = None
    ) -> pd.DataFrame:
        """Decides which rows to treat.

        Under a limit, the rows with the highest gain (per cost, if there is a budget) are treated
        first.

        Args:
            covariates: The columns that the rule was fitted on.
            cost: The cost of contacting each row, or one cost for all. By default the cost that
                the rule was fitted with.
            rule: A rule to apply in place of the recommended one.

        Returns:
            Each row's pseudo-`stratum`, whether to `treat` it, and the `expected_gain` of doing so,
            net of cost. The index is that of `covariates`.
        """
        if cost is None:
            cost = self.cost
        if cost is None:
            raise ParameterError(
                "The rule was fitted with a cost for each unit, so score needs cost too."
            )
        require_covariates(covariates)
        rows = len(covariates)
        costs = read_cost(cost, rows)
        scored = score_batch(self, covariates, costs, rule or self.rule)
        if self.budget_per_unit is not None or self.max_share is not None:
            scored["treat"] = apply_limits(
                treat=scored["treat"].to_numpy(),
                gain=scored["expected_gain"].to_numpy(),
                cost=costs,
                lots=hash_ids(np.arange(rows)),
                budget_per_unit=self.budget_per_unit,
                max_share=self.max_share,
            )
        return scored

    def to_dict(self) -> dict[str, Any]:
        """Describes the policy, so that it can be stored.

        Returns:
            Plain data, fit for JSON, that `from_dict` reads.
        """
        return {
            "format": FORMAT,
            **self._settings(),
            "form": self._model.to_dict(),
            "coefficients": {name: values.tolist() for name, values in vars(self._rules).items()},
            "calibration": list(self._calibration),
        }

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> Self:
        """Restores a stored policy.

        Args:
            data: What `to_dict` returned, or the parsed `model` of the table `targeting_models`.

        Returns:
            A policy that scores as the stored one did.
        """
        if not isinstance(data, dict) or data.get("format") != FORMAT:
            raise ParameterError(
                f"data must come from Policy.to_dict, in format {FORMAT}. "
                "Refit, or upgrade liftloop."
            )
        coefficients = {
            name: np.array(values, np.float64) for name, values in data["coefficients"].items()
        }
        return cls(
            rule=data["rule"],
            cost=data["cost"],
            max_share=data["max_share"],
            budget_per_unit=data["budget_per_unit"],
            _model=StrataModel.from_dict(data["form"]),
            _rules=FittedRules(**coefficients),
            _calibration=Calibration(*data["calibration"]),
        )

    def _settings(self) -> dict[str, Any]:
        return {
            "rule": self.rule,
            "cost": self.cost,
            "max_share": self.max_share,
            "budget_per_unit": self.budget_per_unit,
        }


@single_threaded
def score_batch(policy: Policy, covariates: pd.DataFrame, cost: Floats, rule: str) -> pd.DataFrame:
    """Scores as `Policy.score` does, but each row on its own, before any limit."""
    require_one_of("rule", rule, RULES)
    model = policy._model
    advice = policy._rules.advise(model, model.matrices(covariates), cost)
    effect = advice.effect(rule)
    treat = advice.treat[rule]
    if rule in BLANKET_RULES:
        # No learned rule proved itself, so the model's differences count only as far as held-out
        # rows bore them out.
        effect = policy._calibration.intercept + policy._calibration.slope * effect
    if rule == "treat_all" and policy.cost is not None:
        # The rule was valued at one cost. A unit that costs more must pay for itself.
        treat = (cost <= policy.cost) | (effect > cost)
    stratum = advice.likeliest_stratum if rule == "posterior_mode" else advice.pseudo_stratum
    return pd.DataFrame(
        {
            "stratum": pd.Categorical.from_codes(stratum, STRATA),
            "treat": treat,
            "expected_gain": effect - cost,
        },
        index=covariates.index,
    )


def categorical_covariates(policy: Policy) -> set[str]:
    """The covariates that a policy was fitted on as categories rather than numbers."""
    return {term.name for term in policy._model.basis.terms if not isinstance(term, Curve)}


def read_cost(cost: ArrayLike, rows: int) -> Floats:
    """Checks a caller's `cost`, and gives one for each row. A single number stands for all."""
    costs = as_numbers_or_constant("cost", cost, rows)
    if (costs < 0).any():
        raise ParameterError(f"cost must be at least 0, but the smallest is {costs.min():g}.")
    return costs
