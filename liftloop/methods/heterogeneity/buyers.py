"""Whether enough units bought for an interval to hold, by the rule of a test's readout.

Among rows with no buyer, the estimate and its error are both close to zero, whatever the effect.
"""

from collections.abc import Sequence

import numpy as np

from liftloop.methods.arrays import Codes, Flags
from liftloop.methods.heterogeneity.repeats import Repeat
from liftloop.methods.readout.trouble import few_buyers
from liftloop.methods.trial import Trial


def has_few_buyers(trial: Trial, repeat: Repeat, rows: Flags) -> bool:
    """Whether the smaller arm of these rows would hold few buyers if there were no effect.

    A buyer is a unit with another outcome than the median. Where buyers are few, that is zero.
    """
    if not rows.any():
        return True
    outcome, unit = trial.outcome[rows], trial.unit[rows]
    units = np.count_nonzero(np.bincount(unit))
    control, treated = units * np.mean(repeat.outcomes.inverse_chance[:, rows] ** 2, axis=1)
    totals = {
        "units": units,
        "buyers": np.count_nonzero(np.bincount(unit[outcome != np.median(outcome)])),
        "control_squares": control,
        "treated_squares": treated,
    }
    return bool(few_buyers(totals))


def groups_with_few_buyers(
    trial: Trial, repeats: Sequence[Repeat], assignments: Sequence[Codes], count: int
) -> Flags:
    """Marks the groups that have few buyers in at least half of the repeats.

    Args:
        trial: The rows.
        repeats: Their cross-fitted outcomes.
        assignments: Each row's group in each repeat.
        count: The number of groups.
    """
    by_repeat = [
        [has_few_buyers(trial, repeat, group == index) for index in range(count)]
        for repeat, group in zip(repeats, assignments, strict=True)
    ]
    return np.asarray(np.mean(by_repeat, axis=0) >= 0.5)
