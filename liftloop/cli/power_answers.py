"""The rows that `liftloop power` prints."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from liftloop.cli.power_outcomes import Outcome
from liftloop.errors import ParameterError

if TYPE_CHECKING:
    from liftloop.methods.power import Sizing


@dataclass(frozen=True, kw_only=True)
class Question:
    """What the user fixed. The fields are the command's options of the same names.

    `sign` is -1 in a project in which lower is better.
    """

    effect: float | None
    lift: float | None
    units: int | None
    holdout: float
    power: float
    alpha: float
    population: int | None
    effect_sd: float | None
    cost: float | None
    fee: float | None
    sign: int = 1


@dataclass(frozen=True, kw_only=True)
class Answer:
    """A printed row. The fields are its columns, in order; `answer` says what was worked out."""

    campaign_id: str | None
    method: str
    answer: str
    units: int | None = None
    holdout_units: int | None = None
    holdout: float | None = None
    effect: float | None = None
    power: float | None = None
    sd: float
    note: str | None
    gain: float | None = None


def answer_question(question: Question, outcome: Outcome) -> list[Answer]:
    """Works out what the question leaves open.

    Without units that is the sample size, and without an effect the detectable effect. With both
    it is the power, and the smallest holdout. With a population it is the size that earns the most.
    """
    from liftloop.methods.power import achieved_power, detectable_effect, sample_size

    effect = outcome.effect if question.effect is None else question.effect
    if question.lift is not None:
        if not outcome.baseline:
            answer = "sample_size" if question.population is None else "most_profitable"
            return [_unsized(outcome, answer, "no baseline is known: use --effect")]
        effect = question.lift * outcome.baseline

    if question.population is not None:
        return [_most_profitable(question, outcome, effect or 0.0)]
    if question.units is None:
        sizing = sample_size(
            outcome.sd,
            effect or 0.0,
            holdout=question.holdout,
            treated_sd=outcome.treated_sd,
            power=question.power,
            alpha=question.alpha,
        )
        return [_sized(outcome, "sample_size", sizing)]
    if effect is None:
        sizing = detectable_effect(
            outcome.sd,
            question.units,
            holdout=question.holdout,
            treated_sd=outcome.treated_sd,
            power=question.power,
            alpha=question.alpha,
        )
        return [_sized(outcome, "detectable_effect", sizing)]
    sizing = achieved_power(
        outcome.sd,
        effect,
        question.units,
        holdout=question.holdout,
        treated_sd=outcome.treated_sd,
        alpha=question.alpha,
    )
    return [
        _sized(outcome, "power", sizing),
        _smallest_holdout(question, outcome, effect, question.units),
    ]


def _smallest_holdout(question: Question, outcome: Outcome, effect: float, units: int) -> Answer:
    from liftloop.methods.power import smallest_holdout

    try:
        sizing = smallest_holdout(
            outcome.sd,
            effect,
            units,
            treated_sd=outcome.treated_sd,
            power=question.power,
            alpha=question.alpha,
        )
    except ParameterError as error:  # no holdout reaches that power
        return _unsized(outcome, "smallest_holdout", str(error))
    return _sized(outcome, "smallest_holdout", sizing)


def _most_profitable(question: Question, outcome: Outcome, effect: float) -> Answer:
    from liftloop.methods.power import most_profitable_size

    assert question.population is not None
    assert question.effect_sd is not None
    if outcome.is_relative:
        return _unsized(outcome, "most_profitable", "profit needs the outcome's units: use --sd")
    cost = question.cost or 0.0
    sizing = most_profitable_size(
        outcome.sd,
        question.effect_sd,
        question.population,
        effect=question.sign * effect,
        cost=cost,
        fee=question.fee or 0.0,
        treated_sd=outcome.treated_sd,
    )
    reason = None
    if not sizing.units:
        reason = f"no test pays: treat {'all' if question.sign * effect > cost else 'none'}"
    return replace(
        _unsized(outcome, "most_profitable", reason),
        units=sizing.units,
        holdout_units=sizing.holdout_units,
        holdout=sizing.holdout_units / sizing.units if sizing.units else None,
        effect=effect,
        gain=sizing.gain,
    )


def _unsized(outcome: Outcome, answer: str, reason: str | None = None) -> Answer:
    """A row without a test's numbers, with the `reason` for that added to its note."""
    notes = [note for note in (outcome.note, reason) if note]
    return Answer(
        campaign_id=outcome.campaign,
        method=outcome.method,
        answer=answer,
        sd=outcome.sd,
        note="; ".join(notes) or None,
    )


def _sized(outcome: Outcome, answer: str, sizing: Sizing) -> Answer:
    return replace(
        _unsized(outcome, answer),
        units=sizing.units,
        holdout_units=sizing.holdout_units,
        holdout=sizing.holdout,
        effect=sizing.effect,
        power=sizing.power,
    )
