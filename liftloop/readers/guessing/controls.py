"""Tells the control from the other labels of a column of arms, and names arms that are 0 and 1."""

import re

import numpy as np
import pandas as pd

from liftloop.errors import ConfigError, did_you_mean
from liftloop.readers.cells.flags import FLAG_VALUES
from liftloop.readers.guessing import vocabulary
from liftloop.readers.guessing.sample import Sample
from liftloop.readers.guessing.vocabulary import is_named
from liftloop.readers.names import fold_name

_FLAG_OF_CONTROL = re.compile(
    "hold_?out|held|[ck]ontr[oô]l|ctrl|t[eé]moin|untreated|unexposed|placebo|suppress|baseline"
    "|(^|_)(no|not|non|without|ohne|sans|sin)_"
)
_FLAG_OF_TREATMENT = re.compile("(^|_)(test|treat|target|expos|variant)")
_COUNTER = re.compile(r"\d+|(?<![a-z])[a-z]$|(?<=group)[a-z]$|(?<=variant)[a-z]$")
_TREATED_NAME = "treatment"


def arm_labels(sample: Sample, column: str) -> list[str]:
    """A column's labels, each in its commonest spelling, with numbers in order of size."""
    written = list(sample.text[column].value_counts().index)
    # A long file may be sorted by arm, so that its first rows show only one.
    is_arm = column == sample.chosen.get("arm") or is_named(column, vocabulary.ARM)
    if is_arm and not sample.is_whole:
        written += sample.find_labels(column)
    spellings: dict[str, str] = {}
    for label in written:
        spellings.setdefault(_fold_label(label), label)
    return sorted(spellings.values(), key=natural_order)


def natural_order(text: str) -> list[str]:
    """A key that sorts gate_9 before gate_30."""
    return [part.zfill(20) if part.isdigit() else part for part in re.split(r"(\d+)", text.lower())]


def are_yes_and_no(labels: list[str]) -> bool:
    """Whether the labels are 0 and 1, in any spelling."""
    return sorted(map(_fold_label, labels)) == ["0", "1"]


def has_label(sample: Sample, column: str, label: str) -> pd.Series:
    """Which rows have a label, in any spelling."""
    cells = sample.text[column]
    wanted = _fold_label(label)
    return cells.isin([cell for cell in cells.dropna().unique() if _fold_label(cell) == wanted])


def find_label(labels: list[str], wanted: str | None) -> str | None:
    """The label that is `wanted`, as the file spells it."""
    matches = [label for label in labels if wanted and _fold_label(label) == _fold_label(wanted)]
    return matches[0] if matches else None


def choose_control(sample: Sample, column: str, labels: list[str]) -> tuple[str, bool]:
    """The control's label, and whether the user or the data say that it is the control."""
    if chosen := find_label(labels, sample.chosen_control):
        return chosen, True
    if are_yes_and_no(labels):
        marks_control = _FLAG_OF_CONTROL.search(fold_name(column))
        by_value = {_fold_label(label): label for label in labels}
        if marks_control:
            is_certain = not _names_both_arms(column)
        else:
            usual_names = (*vocabulary.ARM, *vocabulary.ASSIGNED_ARM, *vocabulary.INTERVENTION)
            is_certain = is_named(column, usual_names)
        return by_value["1" if marks_control else "0"], is_certain
    for patterns in (vocabulary.CONTROL_LABEL, vocabulary.POSSIBLE_CONTROL_LABEL):
        if controls := [label for label in labels if is_named(label, patterns)]:
            row_counts = [has_label(sample, column, label).sum() for label in controls]
            return controls[np.argmax(row_counts)], len(controls) == 1
    treatments = (*vocabulary.TREATED_LABEL, *vocabulary.INTERVENTION, "ads?|new")
    untreated = [label for label in labels if not is_named(label, treatments)]
    return (untreated or labels)[0], len(untreated) == 1


def _names_both_arms(column: str) -> bool:
    """Whether a name such as `test_control` leaves open which arm a 1 stands for."""
    name = fold_name(column)
    is_negated = re.search("(^|_)(no|not|non)_", name)
    return bool(
        _FLAG_OF_CONTROL.search(name) and _FLAG_OF_TREATMENT.search(name) and not is_negated
    )


def has_likeliest_control(column: str, labels: list[str]) -> bool:
    """Whether a control can be guessed: several sound like one, or the labels count up from it."""
    if are_yes_and_no(labels):
        return not _names_both_arms(column)
    if any(
        is_named(label, (*vocabulary.CONTROL_LABEL, *vocabulary.POSSIBLE_CONTROL_LABEL))
        for label in labels
    ):
        return True
    stems = {_COUNTER.sub("", fold_name(label)) for label in labels}
    return len(stems) == 1


def require_label(wanted: str, column: str, labels: list[str]) -> None:
    """Raises ConfigError if the label given as `--control` is none of the arms'."""
    if find_label(labels, wanted) is None:
        hint = did_you_mean(wanted, labels)
        raise ConfigError(f"--control is {wanted!r}, but no row has that in {column}.{hint}")


def readable_names(column: str, labels: list[str], control: str) -> dict[str, str]:
    """A campaign id for the treated of a yes/no column: its name, if that says what they got."""
    if not are_yes_and_no(labels):
        return {}
    [treated] = [label for label in labels if label != control]
    says_what = is_named(column, vocabulary.INTERVENTION) and _fold_label(treated) == "1"
    return {treated: column if says_what else _TREATED_NAME}


def _fold_label(label: str) -> str:
    """A label without its case and spaces, and any spelling of yes and no as 1 and 0."""
    text = "".join(label.casefold().split())
    return str(int(FLAG_VALUES[text])) if text in FLAG_VALUES else text
