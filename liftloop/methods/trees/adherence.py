"""Whether a test's results follow the arms that were assigned."""

import numpy as np
import pandas as pd

from liftloop.methods.arrays import Flags, Floats

_LINKED_Z = 4.0  # independent randomisations agree this well about 3 times in 100,000
_FLUKE_CHANCE = 1e-4  # a likelier draw of arms could match some results by luck

# Perfect agreement needs no test, once the matched units are one in this many of the results.
_RESULTS_PER_MATCH = 2
_RESULTS_PER_MATCH_WITH_SHARED_CONTROL = 10  # many of those results are other campaigns' holdouts


def could_match_by_luck(assigned: Flags, probability: Floats) -> bool:
    """Whether these assigned units are so few that unrelated results could have the same arms."""
    log_chance = np.log(np.where(assigned, probability, 1 - probability)).sum()
    return bool(log_chance > np.log(_FLUKE_CHANCE))


def follows_assignment(
    assigned: Flags,
    reported: Flags,
    *,
    probability: Floats,
    stratum: pd.Series,
    result_count: int,
    shared_control: bool,
) -> bool:
    """Whether the reported arms track the assigned ones, as against the user's own randomisation.

    Any link beyond chance counts, because heavy non-compliance is when analysing by reported arm
    misleads most.

    Args:
        assigned: For each assigned unit that has a result, whether it was to be treated.
        reported: Whether its result says that it was treated.
        probability: Its chance of being assigned to treatment.
        stratum: Its stratum.
        result_count: The number of the campaign's results, matched or not.
        shared_control: Whether every control row is given to every campaign.
    """
    if len(assigned) == 0:
        return False
    per_match = _RESULTS_PER_MATCH_WITH_SHARED_CONTROL if shared_control else _RESULTS_PER_MATCH
    if (assigned == reported).all() and len(assigned) >= result_count / per_match:
        return True
    codes, _ = pd.factorize(stratum)
    reported_share = np.bincount(codes, reported) / np.bincount(codes)
    centred = reported - reported_share[codes]
    agreement = (assigned - probability) @ centred
    standard_error = np.sqrt((probability * (1 - probability)) @ centred**2)
    return bool(agreement > _LINKED_Z * standard_error)
