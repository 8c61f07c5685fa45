"""Chooses a rule, and values that choice so that it does not flatter the winner.

`held_out` explains the nested arrays that this works on.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from liftloop.methods.arrays import Codes, Floats
from liftloop.methods.targeting.held_out import HeldOutMean, HeldOutRows, NestedAdvice
from liftloop.methods.targeting.rules import BLANKET_RULES
from liftloop.methods.trial import with_interval

MIN_Z = 2.5
"""The standard errors of evidence that prove one rule better than another.

It allows for several tries on dependent folds.
"""
_TIE_Z = 1.0
"""A rule ties with the best unless it trails by more standard errors than this."""
_BEST_GUESS = "plug_in"
"""The rule that needs no proof. It is named in advance, and its model shrinks noise away."""
_MIN_DEPARTURE = 0.05
"""An unproven rule must differ from the blanket rule for this share of those who can be treated."""
_MAX_DESIGN_EFFECT = 1.5
"""The model takes rows as independent. If a unit's rows are more alike, it shrinks too little."""


class Recommendation(NamedTuple):
    """The rule to follow, and a table with a row for each rule and one for `recommended`."""

    rule: str
    table: pd.DataFrame


class _Choice(NamedTuple):
    rule: str
    better_blanket_rule: str


class _RuleValue(NamedTuple):
    value: HeldOutMean
    gain: HeldOutMean  # over treating no one
    targeting_gain: HeldOutMean  # over the better blanket rule


class _RuleRow(NamedTuple):
    """A row of `Targeting.rules`. The fields' names are its columns."""

    rule: str
    chosen: bool
    treated_share: float
    value: float
    value_se: float
    gain: float
    se: float
    targeting_gain: float
    targeting_se: float


def recommend(
    held_out: HeldOutRows, advice: NestedAdvice, eligible: Sequence[str], forced: str | None
) -> Recommendation:
    """Recommends a rule, and values every rule and the act of recommending one.

    Args:
        held_out: The outcomes to value the rules on.
        advice: What the rules say about those rows.
        eligible: The rules to choose from, in order of preference. Both blanket rules are included.
        forced: A rule to recommend whatever the evidence, if any.
    """

    def choose(without_fold: int | None) -> _Choice:
        choice = _choose(held_out, advice, eligible, without_fold)
        return choice._replace(rule=forced) if forced else choice

    decisions = advice.decisions
    chosen, blanket = choose(without_fold=None)
    values = {
        rule: _value(held_out, treat, decisions[blanket]) for rule, treat in decisions.items()
    }

    choices_without_fold = [choose(without_fold=fold) for fold in range(len(advice.ranks))]
    repeated = _value_of_choices(held_out, decisions, choices_without_fold)
    own = values[chosen]
    recommended = _RuleValue(
        value=_without_luck(own.value, repeated.value, chosen),
        gain=_without_luck(own.gain, repeated.gain, chosen),
        targeting_gain=_without_luck(own.targeting_gain, repeated.targeting_gain, chosen),
    )
    if chosen in BLANKET_RULES and not forced:
        recommended = recommended._replace(targeting_gain=HeldOutMean(estimate=0.0, se=0.0))

    treated_shares = {
        rule: float(held_out.cross_validated(treat).mean()) for rule, treat in decisions.items()
    }
    rows = [_row("recommended", treated_shares[chosen], recommended, chosen=False)]
    for rule, value in values.items():
        rows.append(_row(rule, treated_shares[rule], value, chosen=rule == chosen))
    return Recommendation(rule=chosen, table=with_interval(pd.DataFrame(rows), "gain"))


def _choose(
    held_out: HeldOutRows, advice: NestedAdvice, eligible: Sequence[str], without_fold: int | None
) -> _Choice:
    """Chooses on all rows, or as if one fold did not exist.

    A learned rule is proven if it earns more than both blanket rules, and not by chance: either its
    lead is clear, or the gain clearly rises along the ranking. The second test is the sharper, as
    the average effect's noise drops out.

    With few buyers such proof is rare even where targeting pays well, while a wrong guess costs
    little. So the best guess also stands if the gain rises at all, unless it is proven worse.
    """
    folds = held_out.folds
    rows = np.ones(len(folds), bool) if without_fold is None else folds != without_fold
    unit = held_out.trial.unit[rows]
    gain = held_out.gain[rows]

    def by_row(nested: Floats) -> Floats:
        if without_fold is None:
            return held_out.cross_validated(nested)
        return nested[without_fold, rows]

    earned = {rule: by_row(advice.decisions[rule]) * gain for rule in eligible}

    def beats(rule: str, rival: str, z: float) -> bool:
        return _is_clearly_positive(earned[rule] - earned[rival], unit, z)

    blanket = "treat_all" if earned["treat_all"].sum() > 0 else "treat_none"
    rise_along_ranking = (by_row(advice.ranks) - 0.5) * (gain - gain.mean())
    lead_needed = 0.0 if _is_clearly_positive(rise_along_ranking, unit, MIN_Z) else MIN_Z
    learned = [rule for rule in eligible if rule not in BLANKET_RULES]

    def is_proven(rule: str) -> bool:
        return all(beats(rule, rival, lead_needed) for rival in BLANKET_RULES)

    def is_promising(rule: str) -> bool:
        if rule != _BEST_GUESS or rise_along_ranking.sum() <= 0 or _rows_repeat(gain, unit):
            return False
        departure = by_row(np.abs(advice.decisions[rule] - advice.decisions[blanket])).mean()
        departs = departure > _MIN_DEPARTURE * advice.decisions["treat_all"].mean()
        return bool(departs) and not beats(blanket, rule, MIN_Z)

    candidates = [rule for rule in learned if is_proven(rule) or is_promising(rule)]
    if not candidates:
        return _Choice(rule=blanket, better_blanket_rule=blanket)
    best = max(candidates, key=lambda rule: earned[rule].sum())
    preferred = next(rule for rule in candidates if not beats(best, rule, _TIE_Z))
    return _Choice(rule=preferred, better_blanket_rule=blanket)


def _is_clearly_positive(values: Floats, unit: Codes, z: float) -> bool:
    """Whether the total is more than `z` standard errors above zero. A unit's rows count as one."""
    unit_totals = np.bincount(unit, values - values.mean())
    return bool(values.sum() > z * np.sqrt(unit_totals @ unit_totals))


def _rows_repeat(values: Floats, unit: Codes) -> bool:
    """Whether the rows of a unit are too alike to pass for independent."""
    centred = values - values.mean()
    unit_totals = np.bincount(unit, centred)
    return bool(unit_totals @ unit_totals > _MAX_DESIGN_EFFECT * (centred @ centred))


def _value(held_out: HeldOutRows, treat: Floats, blanket_treat: Floats) -> _RuleValue:
    return _RuleValue(
        value=held_out.mean(held_out.baseline + treat * held_out.gain),
        gain=held_out.mean(treat * held_out.gain),
        targeting_gain=held_out.mean((treat - blanket_treat) * held_out.gain),
    )


def _value_of_choices(
    held_out: HeldOutRows, decisions: dict[str, Floats], choices_without_fold: list[_Choice]
) -> _RuleValue:
    """The value of following, on each fold, the rule that was chosen without it."""
    shape = (len(choices_without_fold), len(held_out.folds))
    treat = np.empty(shape)
    blanket_treat = np.empty(shape)
    for fold, choice in enumerate(choices_without_fold):
        rows = held_out.folds == fold
        treat[:, rows] = decisions[choice.rule][:, rows]
        blanket_treat[:, rows] = decisions[choice.better_blanket_rule][:, rows]
    return _value(held_out, treat, blanket_treat)


def _without_luck(own: HeldOutMean, repeated: HeldOutMean, chosen: str) -> HeldOutMean:
    """Takes the winner's luck off its `own` value: its lead over the `repeated` choice.

    Treating no one gains exactly nothing. Half of a close call's luck falls on that side, and
    cannot be taken off there, so treating all is charged for both halves.
    """
    if chosen == "treat_none":
        return own
    luck = own.estimate - repeated.estimate
    if chosen == "treat_all":
        luck *= 2
    # On a close call the folds choose differently, which moves the estimate: its error must hold
    # that too.
    se = np.hypot(np.maximum(repeated.se, own.se), luck)
    return HeldOutMean(estimate=own.estimate - luck, se=float(se))


def _row(rule: str, treated_share: float, value: _RuleValue, *, chosen: bool) -> _RuleRow:
    return _RuleRow(
        rule=rule,
        chosen=chosen,
        treated_share=treated_share,
        value=value.value.estimate,
        value_se=value.value.se,
        gain=value.gain.estimate,
        se=value.gain.se,
        targeting_gain=value.targeting_gain.estimate,
        targeting_se=value.targeting_gain.se,
    )
