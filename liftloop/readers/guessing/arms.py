"""Finds the column of arms, and the columns that differ between them."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from liftloop.readers.guessing import vocabulary
from liftloop.readers.guessing.roles import ColumnPool, Guess
from liftloop.readers.guessing.sample import Sample
from liftloop.readers.names import fold_name

CONTROL_LABEL = r"(.+_)?(control(_group)?|hold_?out)|ctrl|ctl|placebo|untreated"
# Such a label is taken for the control only in a column whose name hints at arms.
_POSSIBLE_CONTROL_LABEL = r"no_.+|none|baseline"
_HINT_OF_ARMS = re.compile("segment|group|mail|offer")
_FLAG_OF_CONTROL = re.compile("holdout|control")
_MOST_ARMS = 50
_MOST_ARMS_WITHOUT_CONTROL_LABEL = 10
_IMBALANCE = 4.0  # standard errors between arms, which chance gives about once in 16,000 columns
_ROUNDING_ERROR = 1e-9  # keeps a constant column from counting as unbalanced


class Arms(NamedTuple):
    """The column of arms, its control label, and whether the data say that this is the control."""

    column: str
    control: str
    is_control_certain: bool


def start_experiments(arms: Arms, **keys: str | None) -> Guess:
    """A guess of [experiments] with these keys, then the arm and its control."""
    guess = Guess("experiments", keys=keys | {"arm": arms.column, "control": arms.control})
    if not arms.is_control_certain:
        guess.warnings.append(
            f"No label of {arms.column} says that it is the control: "
            f"check control = {arms.control!r}."
        )
    return guess


def take_design_keys(pool: ColumnPool) -> dict[str, str | None]:
    """Takes the columns that say how the arms were drawn."""
    return {
        "stratum": pool.take(vocabulary.STRATUM),
        "probability": pool.take(vocabulary.PROBABILITY, among=pool.sample.numbers),
        "cluster": pool.take(vocabulary.CLUSTER),
    }


def find_arms(pool: ColumnPool, names: tuple[str, ...] = vocabulary.ARM) -> Arms | None:
    """Finds the column of arms by its name, or else by a label that sounds like a control."""
    sample = pool.sample
    labels_by_column = {}
    for column in pool.free:
        labels = sorted(sample.text[column].dropna().unique())
        if 2 <= len(labels) <= _MOST_ARMS:
            labels_by_column[column] = labels

    named_as_arm = pool.find(names, among=labels_by_column)
    if named_as_arm:
        candidates = {named_as_arm: labels_by_column[named_as_arm]}
        hinted_candidates = candidates
    else:
        candidates = labels_by_column
        hinted_candidates = {
            column: labels
            for column, labels in labels_by_column.items()
            if _HINT_OF_ARMS.search(fold_name(column))
        }
    arms = _arms_by_label(sample, candidates, CONTROL_LABEL)
    if arms is None:
        arms = _arms_by_label(sample, hinted_candidates, _POSSIBLE_CONTROL_LABEL)
    if arms is None and named_as_arm:
        arms = _arms_without_control_label(sample, named_as_arm, labels_by_column[named_as_arm])
    return arms


def _arms_by_label(
    sample: Sample, labels_by_column: dict[str, list[str]], control_pattern: str
) -> Arms | None:
    """The first column with labels that fit `control_pattern`. The commonest is the control."""
    for column, labels in labels_by_column.items():
        controls = [label for label in labels if re.fullmatch(control_pattern, fold_name(label))]
        if controls:
            row_counts = sample.text[column].value_counts().to_dict()
            return Arms(
                column=column,
                control=max(controls, key=row_counts.__getitem__),
                is_control_certain=len({fold_name(label) for label in controls}) == 1,
            )
    return None


def _arms_without_control_label(sample: Sample, column: str, labels: list[str]) -> Arms | None:
    """Chooses a control: in a 0/1 column by what its name says, and else the first label."""
    if sample.is_flag(column):
        control_value = 1.0 if _FLAG_OF_CONTROL.search(fold_name(column)) else 0.0
        control_cells = sample.text[column][sample.numbers[column] == control_value]
        return Arms(column=column, control=control_cells.iloc[0], is_control_certain=True)
    if len(labels) <= _MOST_ARMS_WITHOUT_CONTROL_LABEL:
        return Arms(column=column, control=labels[0], is_control_certain=False)
    return None


def unbalanced_columns(
    pool: ColumnPool, arms: Arms, randomised_within: list[str | None]
) -> set[str]:
    """The free numeric columns that differ between the arms by more than randomisation allows.

    Treatment and each column are centred within the groups that the columns `randomised_within`
    make. The sum of their products is then compared with its standard error.
    """
    sample = pool.sample
    groups = [sample.text[column].fillna("") for column in randomised_within if column]
    if not groups:
        groups = [np.zeros(len(sample.text))]

    def centred(values: pd.Series) -> pd.Series:
        return values - values.groupby(groups).transform("mean")

    is_treated = sample.text[arms.column].str.casefold() != arms.control.casefold()
    treatment = centred(is_treated.astype(float))
    unbalanced = set()
    for column in set(pool.free) & set(sample.numbers):
        values = pd.Series(sample.numbers[column]).replace([np.inf, -np.inf], np.nan)
        products = (centred(values) * treatment).dropna()
        standard_error = np.sqrt((products**2).sum())
        if abs(products.sum()) > _IMBALANCE * standard_error + _ROUNDING_ERROR:
            unbalanced.add(column)
    return unbalanced
