"""Holds a rule to a budget and a number of contacts, however its units are cut into batches."""

import numpy as np

from liftloop.methods.arrays import Flags, Floats, Hashes

# Rounding must not turn away a unit that fits exactly.
_BUDGET_SLACK = 1e-12
_CONTACTS_SLACK = 1e-9
_MIN_COST = 1e-12  # gives a free contact a finite gain per cost


class Queue:
    """Serves units in order of priority, until a limit would be passed.

    A unit's priority is its gain, or its gain per cost under a budget. `offer` every batch, then
    ask which units of each batch the queue `admits`. It keeps only the units served so far and the
    first one turned away.

    Args:
        budget: The most to spend in all, if there is a limit.
        contacts: The most units to serve, if there is a limit.
    """

    def __init__(self, budget: float | None, contacts: float | None) -> None:
        self._budget = np.inf if budget is None else budget * (1 + _BUDGET_SLACK)
        self._contacts = np.inf if contacts is None else np.floor(contacts + _CONTACTS_SLACK)
        self._priorities = np.empty(0)
        self._costs = np.empty(0)
        self._lots = np.empty(0, np.uint64)
        self._is_full = False

    def offer(self, gain: Floats, cost: Floats, lots: Hashes) -> None:
        """Adds a batch of units, which may push out units of earlier batches.

        Args:
            gain: Each unit's expected gain, net of cost.
            cost: What contacting each unit costs.
            lots: Distinct numbers that settle ties: the lower lot comes first.
        """
        admitted = self.admits(gain, cost, lots)
        priorities = np.concatenate([self._priorities, self._priority(gain, cost)[admitted]])
        costs = np.concatenate([self._costs, cost[admitted]])
        lots = np.concatenate([self._lots, lots[admitted]])

        order = np.lexsort((lots, -priorities))
        affordable = np.searchsorted(np.cumsum(costs[order]), self._budget, side="right")
        served = int(min(affordable, self._contacts))
        self._is_full = served < len(order)

        served_and_first_refused = order[: served + 1]
        self._priorities = priorities[served_and_first_refused]
        self._costs = costs[served_and_first_refused]
        self._lots = lots[served_and_first_refused]

    def admits(self, gain: Floats, cost: Floats, lots: Hashes) -> Flags:
        """Which of these units come before the first one turned away. See `offer`."""
        if not self._is_full:
            return np.ones(len(gain), bool)
        refused_priority = self._priorities[-1]
        refused_lot = self._lots[-1]
        priority = self._priority(gain, cost)
        wins_tie = (priority == refused_priority) & (lots < refused_lot)
        return np.asarray((priority > refused_priority) | wins_tie)

    def _priority(self, gain: Floats, cost: Floats) -> Floats:
        priority = gain if self._budget == np.inf else gain / np.maximum(cost, _MIN_COST)
        # Single precision hides the last bits of a prediction, which can depend on the size of
        # its batch.
        return priority.astype(np.float32).astype(np.float64)


def apply_limits(
    treat: Flags,
    gain: Floats,
    cost: Floats,
    lots: Hashes,
    *,
    budget_per_unit: float | None,
    max_share: float | None,
) -> Flags:
    """Holds a single batch to its limits.

    Args:
        treat: The units that a rule would treat.
        gain: Each unit's expected gain, net of cost.
        cost: What contacting each unit costs.
        lots: Distinct numbers that settle ties.
        budget_per_unit: The most to spend, per unit of the batch.
        max_share: The largest share of the batch to treat.

    Returns:
        `treat`, less the units that the limits turn away.
    """
    if budget_per_unit is None and max_share is None:
        return treat
    queue = Queue(
        budget=None if budget_per_unit is None else budget_per_unit * len(treat),
        contacts=None if max_share is None else max_share * len(treat),
    )
    queue.offer(gain[treat], cost[treat], lots[treat])
    return treat & queue.admits(gain, cost, lots)
