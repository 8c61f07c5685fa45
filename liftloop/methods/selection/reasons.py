"""Says in a sentence why a strategy picked a campaign."""

import numpy as np

from liftloop.methods.arrays import Floats
from liftloop.methods.selection.chooser import Chooser
from liftloop.methods.selection.value import ValueScorer

_NOTABLE_RATIO = 1.5  # to the median, from which a weight, noise or cost is worth a mention


def reason_for_pick(chooser: Chooser, value: ValueScorer, row: int, cost: Floats) -> str:
    """Explains one pick.

    Args:
        chooser: What picked it.
        value: The value of tests, counting on the picks before this one.
        row: The position of the campaign.
        cost: The cost of each campaign's test.
    """
    tested = chooser.evidence.tested[row]
    if chooser.strategy == "random" or (chooser.strategy == "d-optimal" and tested):
        return "Drawn at random."
    if not chooser.evidence.observed[row] and not tested:
        return "There is no usable evidence on it yet."
    if chooser.spreads_tests:
        return "Never tested; it spreads the tests over the campaigns' attributes."

    own_share = value.own_share(row)
    if own_share >= 0.5:
        aim = "narrows its own effect"
    else:
        aim = f"corrects other campaigns' logs ({1 - own_share:.0%} of the gain)"
    opening = "Tested before; another" if tested else "Untested; a"
    reason = f"{opening} test mostly {aim}"
    merits = _merits(chooser, row, cost)
    return f"{reason}; {', '.join(merits)}." if merits else f"{reason}."


def _merits(chooser: Chooser, row: int, cost: Floats) -> list[str]:
    weight = chooser.evidence.weight
    variance = chooser.variances.expected
    merits = []
    if weight[row] > _NOTABLE_RATIO * np.median(weight[weight > 0]):
        merits.append("high weight")
    if variance[row] < np.median(variance) / _NOTABLE_RATIO:
        merits.append("low noise")
    if cost[row] < np.median(cost) / _NOTABLE_RATIO:
        merits.append("low cost")
    return merits
