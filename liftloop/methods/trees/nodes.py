"""The parts of a tree: yes-or-no questions about one covariate, and the strata they lead to."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from liftloop.methods.arrays import Flags, Floats

NO_SUBGROUP = "all"  # the subgroup of every stratum in a tree without subgroups


@dataclass(frozen=True)
class Split:
    """A yes-or-no question about one covariate.

    With neither `threshold` nor `categories`, it asks whether the value is present at all.

    Attributes:
        column: The covariate.
        threshold: Asks whether the value is at most this.
        categories: Asks whether the value is one of these. Any other, seen before or not, is a no.
        if_missing: The answer for a missing value.
        missing_in_pilot: Whether the pilot had missing values. Only then do rules in words
            mention them.
    """

    column: str
    threshold: float | None = None
    categories: tuple[str, ...] | None = None
    if_missing: bool = False
    missing_in_pilot: bool = False

    def answer(self, values: Floats | pd.Categorical) -> Flags:
        """Which of the covariate's values answer yes."""
        if isinstance(values, pd.Categorical):
            is_listed = values.categories.isin(self.categories or ())
            # A missing value has the code -1, which picks the last entry.
            answer_by_code = np.append(is_listed, self.if_missing)
            return np.asarray(answer_by_code[values.codes])
        if self.threshold is None:
            return np.asarray(~np.isnan(values))
        if self.if_missing:
            return ~(values > self.threshold)  # every comparison with NaN is false
        return values <= self.threshold


@dataclass(frozen=True)
class Stratum:
    """The end of a path: units that are randomised together.

    Attributes:
        treated_share: The share of its units to treat.
        pilot_share: Its share of the pilot's weight.
        leaf: The number of its leaf. The strata of one leaf have the same treated share.
        subgroup: The rule of its subgroup, in words.
    """

    treated_share: float
    pilot_share: float
    leaf: int = 1
    subgroup: str = NO_SUBGROUP


@dataclass(frozen=True)
class Branch:
    """A question, and the subtree that each answer leads to."""

    split: Split
    yes: "Branch | Stratum"
    no: "Branch | Stratum"


class Answer(NamedTuple):
    """One step down a tree: a question, and whether the answer was yes."""

    split: Split
    yes: bool


Node = Branch | Stratum
Path = tuple[Answer, ...]


def walk(node: Node, path: Path = ()) -> Iterator[tuple[Path, Stratum]]:
    """Yields every stratum under `node` with the answers that lead to it, yes before no."""
    if isinstance(node, Stratum):
        yield path, node
    else:
        yield from walk(node.yes, (*path, Answer(node.split, yes=True)))
        yield from walk(node.no, (*path, Answer(node.split, yes=False)))
