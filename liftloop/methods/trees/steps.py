"""The candidate cuts of one covariate, as steps that build each cut from an earlier one.

A cut is a set of bins, its yes side. A step makes a set by adding one bin to the set of an earlier
step, so the sums of every cut take one addition each. Each step is a cut, except the last, which
holds every bin.
"""

from typing import NamedTuple

import numpy as np

from liftloop.methods.trees.bins import BinnedCovariate
from liftloop.methods.trees.pilot import Pilot
from liftloop.methods.trees.sums import OUTCOME, TINY_WEIGHT, Integers

EMPTY_SET = -1  # the earlier step of a set that holds one bin

_ALL_SUBSETS_UP_TO = 5  # bins of text, which make 15 cuts; every further bin would double them


class _Step(NamedTuple):
    earlier: int
    added_bin: int


def cut_steps(covariate: BinnedCovariate, pilot: Pilot) -> Integers:
    """Lists a covariate's steps, as rows of (earlier step or `EMPTY_SET`, bin added)."""
    if covariate.categories is None:
        steps = _threshold_steps(covariate)
    elif covariate.bins <= _ALL_SUBSETS_UP_TO:
        steps = _subset_steps(covariate.bins)
    else:
        steps = _ranked_steps(covariate, pilot)
    return np.array(steps, np.int64)


def _threshold_steps(covariate: BinnedCovariate) -> list[_Step]:
    """The lowest bin, the lowest two, and so on."""
    last_bin = covariate.bins - 1
    steps = _chain(list(range(last_bin)))
    all_but_last_bin = len(steps) - 1
    if covariate.has_missing and covariate.thresholds:
        # The same thresholds again, with the missing values of the last bin on the yes side.
        steps.append(_Step(earlier=0, added_bin=last_bin))
        for code in range(1, len(covariate.thresholds)):
            steps.append(_Step(earlier=len(steps) - 1, added_bin=code))
    steps.append(_Step(earlier=all_but_last_bin, added_bin=last_bin))
    return steps


def _subset_steps(bins: int) -> list[_Step]:
    """Every subset without the last bin. The other subsets are the no sides of these."""
    last_bin = bins - 1
    steps: list[_Step] = []
    for code in range(last_bin):
        earlier_sets = [EMPTY_SET, *range(len(steps))]
        steps += [_Step(earlier=earlier, added_bin=code) for earlier in earlier_sets]
    steps.append(_Step(earlier=len(steps) - 1, added_bin=last_bin))
    return steps


def _ranked_steps(covariate: BinnedCovariate, pilot: Pilot) -> list[_Step]:
    """Thresholds on the categories in order of mean outcome, and each category against the rest."""
    weight = np.bincount(covariate.codes, pilot.weight, minlength=covariate.bins)
    outcome = np.bincount(covariate.codes, pilot.moments[:, OUTCOME], minlength=covariate.bins)
    shrunk_mean = outcome / (weight + pilot.objective.prior_weight + TINY_WEIGHT)
    lowest, *middle, highest = np.argsort(shrunk_mean, kind="stable").tolist()
    steps = _chain([lowest, *middle])
    all_but_highest = len(steps) - 1
    # The chain already sets the lowest and the highest category against the rest.
    steps += [_Step(earlier=EMPTY_SET, added_bin=code) for code in middle]
    steps.append(_Step(earlier=all_but_highest, added_bin=highest))
    return steps


def _chain(codes: list[int]) -> list[_Step]:
    """Opening steps that add these bins one after the other, starting from the empty set."""
    return [_Step(earlier=earlier, added_bin=code) for earlier, code in enumerate(codes, EMPTY_SET)]
