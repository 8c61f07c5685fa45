"""Held-out values of rules, and a choice between them that does not flatter the winner.

A rule's decisions are an array `[k, i]`: what it says for row i when learned without i's fold and without fold k.
With k as i's own fold that is ordinary cross-validation. The other entries let the choice of a rule be repeated
without fold k, and measure how far the folds' values move together through the rows that they train each other on.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from liftloop.methods.targeting.rules import BLANKET
from liftloop.methods.trial import Floats, Trial, with_interval

MIN_Z = 2.5
"""The standard errors of evidence that a learned rule needs. It allows for several tries on dependent folds."""
CURVE_POINTS = 20


@dataclass(frozen=True)
class HeldOut:
    """Each row's fold, doubly robust outcome without treatment, and doubly robust gain from it, net of cost.

    `ranks[k, i]` is the row's place, from 0 to 1, by the plug-in model's predicted gain.
    """

    trial: Trial
    folds: NDArray[np.intp]
    baseline: Floats
    gain: Floats
    ranks: Floats

    def own(self, decisions: Floats) -> Floats:
        """Each row's entry from the rule that was learned on all other folds."""
        return decisions[self.folds, np.arange(len(self.folds))]

    def mean(self, earned: Floats, influence: Floats | None = None) -> tuple[float, float]:
        """The cross-validated mean of `earned[k, i]`, and its standard error."""
        own = self.own(earned)
        centred = own - own.mean() if influence is None else influence - influence.mean()
        # moved[k, j] is what training on fold k adds to fold j's total; two folds covary by the product of theirs.
        moved = np.stack(
            [np.bincount(self.folds, own - without, len(earned)) for without in earned]
        )
        shared = max((moved * moved.T).sum(), 0.0) / len(own) ** 2
        return float(own.mean()), float(np.sqrt(self.trial.covariance(centred).item() + shared))

    def choose(self, decisions: dict[str, Floats], without: int | None = None) -> tuple[str, str]:
        """The rule to recommend and the better blanket rule, on all rows or as if one fold did not exist.

        A learned rule must earn more than both blanket rules, and not by chance: either its lead is clear, or the
        gain clearly rises along the ranking. The second test is the sharper, as the average effect's noise drops out.
        """
        rows = np.ones(len(self.folds), bool) if without is None else self.folds != without
        unit, gain = self.trial.unit[rows], self.gain[rows]

        def seen(values: Floats) -> Floats:
            return (self.own(values) if without is None else values[without])[rows]

        def positive(lead: Floats, errors: float) -> bool:
            totals = np.bincount(unit, lead - lead.mean())
            return bool(lead.sum() > errors * np.sqrt(totals @ totals))

        def beats(rule: str, other: str, errors: float) -> bool:
            return positive(earned[rule] - earned[other], errors)

        earned = {rule: seen(treat) * gain for rule, treat in decisions.items()}
        blanket = "treat_all" if earned["treat_all"].sum() > 0 else "treat_none"
        needed = 0.0 if positive((seen(self.ranks) - 0.5) * (gain - gain.mean()), MIN_Z) else MIN_Z
        proven = [
            rule
            for rule in earned
            if rule not in BLANKET and all(beats(rule, b, needed) for b in BLANKET)
        ]
        if not proven:
            return blanket, blanket
        best = max(proven, key=lambda rule: earned[rule].sum())
        return next(rule for rule in proven if not beats(best, rule, 1.0)), blanket

    def compare(
        self, decisions: dict[str, Floats], eligible: list[str], forced: str | None
    ) -> tuple[str, pd.DataFrame]:
        """The recommended (or `forced`) rule, and a row of values for each rule and for the act of recommending one."""
        candidates = {rule: decisions[rule] for rule in eligible}

        def pick(without: int | None) -> tuple[str, str]:
            chosen, blanket = self.choose(candidates, without)
            return forced or chosen, blanket

        chosen, blanket = pick(None)
        followed, fallback = np.empty_like(decisions[chosen]), np.empty_like(decisions[chosen])
        for fold in range(len(followed)):
            rows = self.folds == fold
            for target, rule in zip((followed, fallback), pick(fold), strict=True):
                target[:, rows] = decisions[rule][:, rows]

        def measure(treat: Floats, rival: Floats) -> Floats:
            earned = (
                self.baseline + treat * self.gain,
                treat * self.gain,
                (treat - rival) * self.gain,
            )
            return np.array([self.mean(each) for each in earned])

        measured = {rule: measure(treat, decisions[blanket]) for rule, treat in decisions.items()}
        # On a close call the folds choose differently, which moves the estimate: its error must hold that too.
        nested, (own, own_error) = measure(followed, fallback), measured[chosen].T
        # Treating no one gains exactly nothing. Half of a close call's luck falls on that side, and cannot be
        # taken off there, so treating all is charged for both halves.
        luck = (own - nested[:, 0]) * {"treat_none": 0, "treat_all": 2}.get(chosen, 1)
        error = own_error if chosen == "treat_none" else np.maximum(nested[:, 1], own_error)
        nested = np.column_stack([own - luck, np.hypot(error, luck)])
        if chosen in BLANKET and not forced:
            nested[-1] = 0
        table = [("recommended", False, float(self.own(decisions[chosen]).mean()), *nested.ravel())]
        table += [
            (rule, rule == chosen, float(self.own(treat).mean()), *measured[rule].ravel())
            for rule, treat in decisions.items()
        ]
        names = [
            "rule",
            "chosen",
            "treated_share",
            "value",
            "value_se",
            "gain",
            "se",
            "targeting_gain",
            "targeting_se",
        ]
        return chosen, with_interval(pd.DataFrame(table, columns=names), "gain")

    def curve(self, predicted: Floats) -> pd.DataFrame:
        """The gain per unit from treating the top of the ranking, and its lead over treating as many at random."""
        table = [(0.0, 0.0, 0.0, 0.0, 0.0)]
        own = self.own(self.ranks)
        shares = np.arange(1, CURVE_POINTS + 1) / CURVE_POINTS
        for share, margin in zip(shares, np.quantile(predicted, 1 - shares), strict=True):
            top, inside = self.ranks > 1 - share, own > 1 - share
            # The cut-off is a sample quantile: a row that enters pushes out one whose gain is the margin's.
            influence = inside * (self.gain - margin)
            ahead = self.mean((top - inside.mean()) * self.gain, influence - share * self.gain)
            table.append(
                (
                    share,
                    *self.mean(top * self.gain, influence),
                    *(ahead if share < 1 else (0.0, 0.0)),
                )
            )
        names = ["treated_share", "gain", "se", "targeting_gain", "targeting_se"]
        return with_interval(pd.DataFrame(table, columns=names), "gain")

    def calibration(self, predicted: Floats, effect: Floats) -> float:
        """The slope of held-out effects on predicted ones, shrunk to zero unless it is two errors above it."""
        centred = (
            predicted
            - (np.bincount(self.folds, predicted) / np.maximum(np.bincount(self.folds), 1))[
                self.folds
            ]
        )
        spread = centred @ centred / len(centred)
        if spread <= 1e-18 * np.mean(predicted**2):
            return 0.0
        slope = centred @ effect / len(centred) / spread
        variance = self.trial.covariance(
            centred * (effect - effect.mean() - slope * centred) / spread
        ).item()
        return float(np.clip(slope - 4 * variance / slope, 0, 1)) if slope > 0 else 0.0
