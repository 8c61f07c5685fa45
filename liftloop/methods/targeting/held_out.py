"""What the rules say about rows that they were not learned on, and what that earns.

A *nested* array has an entry `[k, i]` for each fold k and row i: what is said of row i by rules
that were learned without i's fold and without fold k. With k as i's own fold that is ordinary
cross-validation. The other entries let the choice of a rule be repeated without fold k, and measure
how far the folds' values move together through the rows that they train each other on.
"""

from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from liftloop.methods.arrays import Codes, Floats, Hashes
from liftloop.methods.targeting.budget import apply_limits
from liftloop.methods.targeting.model import StrataModel
from liftloop.methods.targeting.rules import LEARNED_RULES, RULES, FittedRules, TrainingRows
from liftloop.methods.trial import Trial


@dataclass(frozen=True)
class NestedAdvice:
    """What the rules say about held-out rows. Every array is nested.

    Attributes:
        decisions: For each rule, the chance that it treats the row. Only `treat_all` under a limit
            has other values than 0 and 1.
        plug_in_effect: The plug-in model's predicted effect.
        ranks: The row's place in its fold, from 0 to 1, by that effect net of cost.
    """

    decisions: dict[str, Floats]
    plug_in_effect: Floats
    ranks: Floats


def advise_held_out(
    model: StrataModel,
    rows: TrainingRows,
    *,
    folds: Codes,
    fold_count: int,
    lots: Hashes,
    budget_per_unit: float | None,
    max_share: float | None,
) -> NestedAdvice:
    """Learns the rules without each fold and each pair of folds, and applies them to those folds.

    Args:
        model: The model behind the rules.
        rows: All rows.
        folds: Each row's fold.
        fold_count: The number of folds.
        lots: Distinct numbers that settle ties between rows.
        budget_per_unit: The most to spend on a fold, per row of it.
        max_share: The largest share of a fold to treat.
    """
    shape = (fold_count, len(folds))
    decisions = {rule: np.zeros(shape) for rule in RULES}
    plug_in_effect = np.zeros(shape)
    ranks = np.zeros(shape)
    for fold_a, fold_b in combinations_with_replacement(range(fold_count), 2):
        rules = FittedRules.fit(model, rows.take((folds != fold_a) & (folds != fold_b)))
        partners = {fold_a: fold_b, fold_b: fold_a}  # one entry, if a single fold is left out
        for fold, also_left_out in partners.items():
            held = np.flatnonzero(folds == fold)
            cost = rows.cost[held]
            advice = rules.advise(model, rows.matrices.take(held), cost)
            for rule in LEARNED_RULES:
                decisions[rule][also_left_out, held] = apply_limits(
                    treat=advice.treat[rule],
                    gain=advice.effect(rule) - cost,
                    cost=cost,
                    lots=lots[held],
                    budget_per_unit=budget_per_unit,
                    max_share=max_share,
                )
            plug_in_effect[also_left_out, held] = advice.plug_in_effect
            ranks[also_left_out, held] = _ranks(advice.plug_in_effect - cost, lots[held])

    # Under a limit, `treat_all` treats as many as the limit allows, at random.
    affordable_share = 1 if budget_per_unit is None else budget_per_unit / rows.cost.mean()
    decisions["treat_all"].fill(min(max_share or 1, affordable_share))
    return NestedAdvice(decisions=decisions, plug_in_effect=plug_in_effect, ranks=ranks)


def _ranks(gain: Floats, lots: Hashes) -> Floats:
    """Each row's place by rising gain, from 0 to 1."""
    ranks = np.empty(len(gain))
    ranks[np.lexsort((lots, gain))] = (np.arange(len(gain)) + 0.5) / len(gain)
    return ranks


class HeldOutMean(NamedTuple):
    """A cross-validated mean per unit, and its standard error."""

    estimate: float
    se: float


@dataclass(frozen=True)
class HeldOutRows:
    """The doubly robust outcomes on which rules are valued.

    Attributes:
        trial: The rows.
        folds: Each row's fold.
        baseline: Each row's doubly robust outcome without treatment.
        gain: Each row's doubly robust gain from treatment, net of cost.
    """

    trial: Trial
    folds: Codes
    baseline: Floats
    gain: Floats

    def cross_validated(self, nested: Floats) -> Floats:
        """Picks each row's entry from the rules that were learned on all other folds."""
        return nested[self.folds, np.arange(len(self.folds))]

    def mean(self, earned: Floats, influence: Floats | None = None) -> HeldOutMean:
        """Takes the cross-validated mean of what the rows earn.

        Args:
            earned: A nested array.
            influence: Each row's influence on the mean, if that is not just what it earned.
        """
        by_row = self.cross_validated(earned)
        if influence is None:
            influence = by_row
        sampling_variance = self.trial.variance(influence - influence.mean())

        # added[k, j] is what training on fold k adds to fold j's total. Two folds covary by the
        # product of what they add to each other.
        fold_count = len(earned)
        added = np.stack(
            [np.bincount(self.folds, by_row - without_fold, fold_count) for without_fold in earned]
        )
        between_folds = max((added * added.T).sum(), 0.0) / len(by_row) ** 2
        return HeldOutMean(
            estimate=float(by_row.mean()), se=float(np.sqrt(sampling_variance + between_folds))
        )
