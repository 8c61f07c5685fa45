"""The fixed top of a tree: the subgroups that the user asks for."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from liftloop.errors import ParameterError
from liftloop.methods.arguments import as_numbers
from liftloop.methods.arrays import Floats
from liftloop.methods.trees.growing import GrowingNode
from liftloop.methods.trees.inputs import categories_of, find_covariate, is_numeric, numbers_of
from liftloop.methods.trees.nodes import NO_SUBGROUP, Answer, Path, Split
from liftloop.methods.trees.rules import rule

Marks = Sequence[float] | Sequence[str]  # the thresholds or categories that divide one covariate
Subgroups = Mapping[str, Marks]

_MAX_SUBGROUPS = 64


class _Subgroup(NamedTuple):
    node: GrowingNode
    path: Path


def divide_into_subgroups(
    root: GrowingNode, covariates: pd.DataFrame, subgroups: Subgroups
) -> list[GrowingNode]:
    """Gives `root` the fixed top of the tree, and returns the named subgroups at its ends."""
    groups = [_Subgroup(node=root, path=())]
    for name, marks in subgroups.items():
        covariate = find_covariate(covariates, name)
        splits = _splits(name, covariate, marks)
        values = numbers_of(covariate) if is_numeric(covariate) else categories_of(covariate)
        groups = [part for group in groups for part in _divide(group, splits, values)]
        if len(groups) > _MAX_SUBGROUPS:
            raise ParameterError(
                f"subgroups makes more than {_MAX_SUBGROUPS} subgroups. "
                "Use fewer thresholds or categories."
            )
    for group in groups:
        group.node.subgroup = rule(group.path) if group.path else NO_SUBGROUP
    return [group.node for group in groups]


def _splits(name: str, covariate: pd.Series, marks: Marks) -> list[Split]:
    """A question for each distinct mark: thresholds ascending, categories in the order given."""
    argument = f"subgroups[{name!r}]"
    if isinstance(marks, str) or not np.iterable(marks) or len(marks) == 0:
        raise ParameterError(f"{argument} must be a list of thresholds or categories.")
    has_missing = bool(covariate.isna().any())
    if is_numeric(covariate):
        thresholds = np.unique(as_numbers(argument, marks)).tolist()
        return [Split(name, threshold=mark, missing_in_pilot=has_missing) for mark in thresholds]
    categories = dict.fromkeys(map(str, marks))
    return [Split(name, categories=(mark,), missing_in_pilot=has_missing) for mark in categories]


def _divide(
    group: _Subgroup, splits: list[Split], values: Floats | pd.Categorical
) -> list[_Subgroup]:
    """Asks the questions in turn. Each yes is a subgroup, and so is the rest."""
    parts = []
    rest = group
    for split in splits:
        yes, no = rest.node.divide(split, split.answer(values[rest.node.rows]))
        parts.append(_Subgroup(node=yes, path=(*rest.path, Answer(split, yes=True))))
        rest = _Subgroup(node=no, path=(*rest.path, Answer(split, yes=False)))
    return [*parts, rest]
