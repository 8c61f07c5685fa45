"""Finds the column of arms, from its labels, its name and its balance on other columns."""

import re
from typing import NamedTuple

import numpy as np

from liftloop.errors import ConfigError
from liftloop.readers.guessing import vocabulary
from liftloop.readers.guessing.choices import Question
from liftloop.readers.guessing.controls import (
    are_yes_and_no,
    arm_labels,
    choose_control,
    find_label,
    has_label,
    has_likeliest_control,
    readable_names,
)
from liftloop.readers.guessing.relations import (
    IMBALANCE,
    has_equal_shares,
    imbalance,
    is_same_split,
)
from liftloop.readers.guessing.roles import ColumnPool, Guess
from liftloop.readers.guessing.sample import Sample
from liftloop.readers.guessing.vocabulary import is_named
from liftloop.readers.names import fold_name

_HINT_OF_ARMS = re.compile("segment|group|mail|offer")
_MOST_ARMS = 50
_MOST_ARMS_WITHOUT_CONTROL_LABEL = 10
_FEWEST_ROWS_PER_ARM = 5  # of a column of numbers that nothing else marks as arms
_MOST_GAPS = 0.05  # as a share of the rows, in a column that describes everyone
_MOST_PLANNED_CHANCES = 20

# The weight of each sign that a column holds arms.
_CHOSEN = 100
_CONTROL_LABEL = 5
_PLAIN_NAME = 4
_VAGUE_NAME = 2
_LIKELY_LABELS = 1
_CLEAR_LEAD = 2  # over the next column, without which the user is asked


class Arms(NamedTuple):
    """A column that may hold the arms.

    Attributes:
        column: Its name.
        labels: Its labels.
        control: The likeliest control among them.
        is_control_certain: Whether the user or the data say that this is the control.
        evidence: The summed weights of the signs in its name and labels.
        question: What to ask, if the column is in doubt.
    """

    column: str
    labels: list[str]
    control: str
    is_control_certain: bool
    evidence: int
    question: Question | None = None


def start_experiments(arms: Arms, **keys: str | None) -> Guess:
    """A guess of [experiments] with these keys, then the arm and its control."""
    guess = Guess("experiments", keys=keys | {"arm": arms.column, "control": arms.control})
    if not keys.get("campaign"):
        guess.keys["names"] = readable_names(arms.column, arms.labels, arms.control)
        guess.notes["names"] = "what the results call this arm"
    if arms.question:
        guess.questions.append(arms.question)
    if not arms.is_control_certain:
        doubt = f"No label of {arms.column} says that it is the control"
        likeliest = arms.control if has_likeliest_control(arms.column, arms.labels) else None
        guess.questions.append(Question("control", doubt, arms.labels, likeliest))
    return guess


def take_design_keys(pool: ColumnPool, arms: Arms) -> dict[str, str | None]:
    """Takes the columns that say how the arms were drawn."""
    chances = [
        column
        for column in pool.sample.numbers
        if is_named(column, vocabulary.PROBABILITY) and _may_be_chance(pool.sample, column, arms)
    ]
    return {
        "stratum": pool.take(vocabulary.STRATUM),
        "probability": pool.take(vocabulary.PROBABILITY, among=chances),
        "cluster": pool.take(vocabulary.CLUSTER),
    }


def find_arms(pool: ColumnPool) -> Arms | None:
    """Finds a column that plainly holds arms: by a flag, a control's label or a usual name."""
    candidates = _candidates(pool)
    is_plain = any(
        arms.evidence >= _PLAIN_NAME or is_named(arms.column, vocabulary.ARM) for arms in candidates
    )
    return _likeliest(pool, candidates) if is_plain else None


def find_assigned_arms(pool: ColumnPool) -> Arms | None:
    """Finds the arms of a table with no outcome, by a name or by a control's label.

    In a table of customers, any other column of few values is as likely a trait or a consent.
    """
    arms = find_likely_arms(pool)
    if arms is None or arms.evidence < _VAGUE_NAME:
        return None
    return arms if _is_settled(arms) or is_named(arms.column, vocabulary.ASSIGNED_ARM) else None


def find_likely_arms(pool: ColumnPool) -> Arms | None:
    """Finds the arms of a table that should have some, if need be from the values alone."""
    candidates = _candidates(pool)
    return _likeliest(pool, candidates) if candidates else None


def _candidates(pool: ColumnPool) -> list[Arms]:
    """The columns that may hold arms, likeliest first."""
    sample = pool.sample
    if "arm" in sample.chosen:
        columns = [column for column in pool.free if column == sample.chosen["arm"]]
    else:
        columns = [
            column
            for column in pool.free
            if column not in (*sample.dates, *sample.chosen.values())
            and sample.label_count(column) <= _MOST_ARMS
        ]
    found = filter(None, (_as_arms(sample, column) for column in columns))
    return sorted(found, key=lambda arms: -arms.evidence)


def _as_arms(sample: Sample, column: str) -> Arms | None:
    """Reads a column as arms, or gives None if it cannot be.

    Raises:
        ConfigError: It was given as `--arm`, and has too many labels.
    """
    labels = arm_labels(sample, column)
    is_chosen = column == sample.chosen.get("arm")
    if is_chosen and len(labels) > _MOST_ARMS:
        raise ConfigError(
            f"--arm names {column}, which has {len(labels):,} different values. Name the column "
            "that says which arm each row is in."
        )
    if len(labels) < 2:
        return None
    evidence = _CHOSEN if is_chosen else _evidence(sample, column, labels)
    if evidence < _CONTROL_LABEL and len(labels) > _MOST_ARMS_WITHOUT_CONTROL_LABEL:
        return None
    if evidence == 0 and not _may_be_drawn(sample, column, labels):
        return None
    return Arms(column, labels, *choose_control(sample, column, labels), evidence)


def _evidence(sample: Sample, column: str, labels: list[str]) -> int:
    """The summed weights of the signs that a column holds arms."""
    if vocabulary.sounds_pre_treatment(column):  # such as the arm of an earlier test
        return 0
    is_flag = are_yes_and_no(labels)
    evidence = 0
    if is_named(column, vocabulary.PLAIN_ARM):
        evidence = _PLAIN_NAME
    elif (
        is_named(column, vocabulary.ASSIGNED_ARM) and not is_named(column, vocabulary.NOT_AN_ARM)
    ) or (is_flag and is_named(column, vocabulary.INTERVENTION)):
        evidence = _VAGUE_NAME

    def any_label(patterns: tuple[str, ...]) -> bool:
        return any(is_named(label, patterns) for label in labels)

    is_hinted = bool(evidence or _HINT_OF_ARMS.search(fold_name(column)))
    is_lettered = all(is_named(label, vocabulary.LETTERED_LABEL) for label in labels)
    if any_label(vocabulary.CONTROL_LABEL) or find_label(labels, sample.chosen_control):
        evidence += _CONTROL_LABEL
    elif is_flag:
        evidence += _LIKELY_LABELS if evidence == _VAGUE_NAME else 0
    elif is_hinted and any_label(vocabulary.NO_TREATMENT_LABEL):
        evidence += _PLAIN_NAME
    elif any_label(vocabulary.TREATED_LABEL) or (is_lettered and (evidence or len(labels) == 2)):
        evidence += _LIKELY_LABELS
    return evidence


def _may_be_drawn(sample: Sample, column: str, labels: list[str]) -> bool:
    """Whether a column with no sign of arms in its name or labels may hold them all the same."""
    cells = sample.text[column]
    has_other_role = (
        vocabulary.sounds_baseline(column)
        or vocabulary.sounds_post_treatment(column)
        or all(is_named(label, vocabulary.TRAIT_LABEL) for label in labels)
        or is_named(column, (*vocabulary.OUTCOME, *vocabulary.VALUE, *vocabulary.STRATUM))
    )
    if has_other_role or cells.isna().mean() > _MOST_GAPS:
        return False
    if column not in sample.numbers:
        return True
    if len(cells) < _FEWEST_ROWS_PER_ARM * len(labels) or not sample.is_whole_numbers(column):
        return False
    return len(labels) == 2 or has_equal_shares(cells)


def _likeliest(pool: ColumnPool, candidates: list[Arms]) -> Arms:
    """The best of the candidates, with a question unless its name or labels leave no doubt."""
    sample = pool.sample
    if candidates[0].evidence < _PLAIN_NAME:
        balanced = [arms for arms in candidates if _is_balanced(pool, arms)]
        if not balanced or balanced[0].evidence < candidates[0].evidence:
            doubt = f"{candidates[0].column} is not balanced on other columns, as random arms are"
            return _with_question(candidates[0], doubt, candidates, is_toss=True)
        candidates = balanced
    best = candidates[0]
    if rivals := [arms for arms in candidates[1:] if _is_rival(sample, arms, best)]:
        doubt = "Several columns may hold the arms"
        return _with_question(best, doubt, [best, *rivals], is_toss=True)
    if _is_settled(best):
        return best
    # With no sign in its name or labels, only an even split tells a test from a trait.
    may_be_trait = is_named(best.column, vocabulary.YES_NO_TRAIT)
    is_toss = best.evidence == 0 and (
        may_be_trait or not has_equal_shares(sample.text[best.column])
    )
    doubt = f"{best.column} looks like arms, but nothing says that it was assigned at random"
    return _with_question(best, doubt, candidates, is_toss)


def _is_settled(arms: Arms) -> bool:
    """Whether the name and labels are enough, as those of a `group` of A and B are."""
    has_usual_name = is_named(arms.column, vocabulary.ARM)
    return arms.evidence >= _PLAIN_NAME or (arms.evidence > _VAGUE_NAME and has_usual_name)


def _is_rival(sample: Sample, arms: Arms, best: Arms) -> bool:
    """Whether a column is nearly as likely as the best, and splits the rows another way."""
    cells = sample.text[arms.column]
    best_cells = sample.text[best.column]
    is_close = best.evidence <= _VAGUE_NAME or arms.evidence > best.evidence - _CLEAR_LEAD
    if not is_close and not _is_settled(best) and len(arms.labels) == 2:
        is_close = has_equal_shares(cells) or not has_equal_shares(best_cells)
    return is_close and not is_same_split(cells, best_cells)


def _with_question(best: Arms, doubt: str, options: list[Arms], is_toss: bool) -> Arms:
    columns = [arms.column for arms in options]
    return best._replace(question=Question("arm", doubt, columns, None if is_toss else best.column))


def _is_balanced(pool: ColumnPool, arms: Arms) -> bool:
    """Whether the arms are alike in the columns whose names say that they came before the test.

    Any other column may be a result, as may one that only some rows fill, and real arms differ in
    those.
    """
    sample = pool.sample
    is_treated = ~has_label(sample, arms.column, arms.control)
    within = [pool.find(vocabulary.CAMPAIGN), pool.find(vocabulary.STRATUM)]
    # The rows of one unit share their arm and their traits, and so count as one draw.
    id_counts = [
        sample.label_count(column)
        for column in pool.free
        if column != arms.column
        and sample.may_hold_ids(column)
        and not vocabulary.sounds_fixed(column)
        and is_treated.groupby(sample.text[column]).nunique().max() == 1
    ]
    rows_per_unit = len(sample.text) / min(id_counts, default=len(sample.text))
    return all(
        imbalance(sample, column, is_treated, within) <= IMBALANCE * np.sqrt(rows_per_unit)
        for column in pool.free
        if column != arms.column
        and vocabulary.sounds_fixed(column)
        and sample.text[column].isna().mean() <= _MOST_GAPS
    )


def _may_be_chance(sample: Sample, column: str, arms: Arms) -> bool:
    """Whether a column may be the chance of treatment, and not a model's score of who will buy."""
    chances = sample.numbers[column]
    if ((chances <= 0) | (chances >= 1)).any():
        return False
    if sample.label_count(column) <= _MOST_PLANNED_CHANCES:
        return True
    surprises = ~has_label(sample, arms.column, arms.control).to_numpy() - chances
    return all(
        abs(np.nansum(terms)) <= IMBALANCE * np.sqrt(np.nansum(terms**2))
        for terms in (surprises, surprises * (chances - np.nanmean(chances)))
    )
