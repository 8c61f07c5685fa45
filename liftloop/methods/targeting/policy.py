"""A fitted rule that scores new units, and can be stored as plain data."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from liftloop.errors import ParameterError
from liftloop.methods.nuisance.basis import check_frame
from liftloop.methods.results import Result
from liftloop.methods.seeds import hash_ids
from liftloop.methods.targeting.budget import limit
from liftloop.methods.targeting.model import Form
from liftloop.methods.targeting.rules import BLANKET, LEARNED, Rules
from liftloop.methods.targeting.shares import STRATA
from liftloop.methods.threads import single_threaded
from liftloop.methods.trial import Floats, numbers, one_of

FORMAT = 1


@dataclass(frozen=True, repr=False, eq=False)
class Policy(Result):
    """The recommended `rule`, with the models behind it.

    Attributes:
        rule: the rule that `score` applies by default.
        cost: the cost of a contact that the rule was valued at; None if each unit had its own.
        max_share: the largest share of units to treat, if any.
        budget_per_unit: the most to spend on contacts, per unit scored, if any.
    """

    rule: str
    cost: float | None
    max_share: float | None
    budget_per_unit: float | None
    _form: Form
    _rules: Rules
    _calibration: tuple[float, float]

    def to_pandas(self) -> pd.DataFrame:
        return pd.DataFrame(
            [{name: value for name, value in vars(self).items() if not name.startswith("_")}]
        )

    def score(
        self, covariates: pd.DataFrame, cost: ArrayLike | None = None, *, rule: str | None = None
    ) -> pd.DataFrame:
        """Each row's pseudo-`stratum`, whether to `treat` it, and the `expected_gain` of doing so, net of cost.

        Under a limit, the rows with the highest gain (per cost, if there is a budget) are treated first.

        Args:
            covariates: the columns that the rule was fitted on.
            cost: the cost of contacting each row, or all of them. By default the cost that the rule was fitted with.
            rule: a rule to apply in place of the recommended one.
        """
        if cost is None and self.cost is None:
            raise ParameterError(
                "The rule was fitted with a cost for each unit, so score needs cost too."
            )
        check_frame(covariates)
        rows = len(covariates)
        costs = check_cost(self.cost if cost is None else cost, rows)
        scored = score_batch(self, covariates, costs, rule or self.rule)
        budget, contacts = (
            None if most is None else most * rows for most in (self.budget_per_unit, self.max_share)
        )
        if budget is not None or contacts is not None:
            wanted, gain = scored["treat"].to_numpy(), scored["expected_gain"].to_numpy()
            scored["treat"] = limit(
                wanted, gain, costs, hash_ids(np.arange(rows)), budget, contacts
            )
        return scored

    def to_dict(self) -> dict[str, Any]:
        """The policy as plain data, fit for JSON."""
        return {
            "format": FORMAT,
            **{name: value for name, value in vars(self).items() if not name.startswith("_")},
            "form": self._form.to_dict(),
            "coefficients": {name: values.tolist() for name, values in vars(self._rules).items()},
            "calibration": list(self._calibration),
        }

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> Self:
        """The policy that `to_dict` described."""
        if not isinstance(data, dict) or data.get("format") != FORMAT:
            raise ParameterError(
                f"data must come from Policy.to_dict, in format {FORMAT}. Refit, or upgrade liftloop."
            )
        rules = Rules(
            **{name: np.array(values, np.float64) for name, values in data["coefficients"].items()}
        )
        settings = {name: data[name] for name in ("rule", "cost", "max_share", "budget_per_unit")}
        return cls(
            **settings,
            _form=Form.from_dict(data["form"]),
            _rules=rules,
            _calibration=tuple(data["calibration"]),
        )


@single_threaded
def score_batch(policy: Policy, covariates: pd.DataFrame, cost: Floats, rule: str) -> pd.DataFrame:
    """As `Policy.score`, but each row on its own, before any limit."""
    one_of("rule", rule, LEARNED + BLANKET)
    advice = policy._rules.advise(policy._form, policy._form.design(covariates), cost)
    effect, treat = advice.effect(rule), advice.treat[rule]
    if rule in BLANKET:
        # The model did not earn its keep, so its differences count only as far as held-out rows bore them out.
        effect = policy._calibration[0] + policy._calibration[1] * effect
    if rule == "treat_all" and policy.cost is not None:
        treat = (cost <= policy.cost) | (effect > cost)
    label = advice.likeliest_stratum if rule == "posterior_mode" else advice.pseudo_stratum
    stratum = pd.Categorical.from_codes(label, STRATA)
    return pd.DataFrame(
        {"stratum": stratum, "treat": treat, "expected_gain": effect - cost}, index=covariates.index
    )


def check_cost(cost: Any, rows: int) -> Floats:
    costs = numbers("cost", cost, rows)
    if (costs < 0).any():
        raise ParameterError(f"cost must be at least 0, but the smallest is {costs.min():g}.")
    return costs
