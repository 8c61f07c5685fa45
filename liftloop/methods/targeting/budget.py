"""Holds a rule to a budget and a number of contacts, the same however its units are cut into batches."""

import numpy as np
from numpy.typing import NDArray

from liftloop.methods.trial import Flags, Floats

Hashes = NDArray[np.uint64]


class Queue:
    """Units in order of gain, or of gain per cost under a budget, served until a limit would be passed.

    `offer` every batch, then ask which units of each batch it `admits`. It keeps only the units served so far and
    the first one turned away. `lots` are distinct numbers that settle ties.
    """

    def __init__(self, budget: float | None, contacts: float | None) -> None:
        self._budget = np.inf if budget is None else budget * (1 + 1e-12)
        self._contacts = np.inf if contacts is None else np.floor(contacts + 1e-9)
        self._priority, self._cost, self._lots = np.empty(0), np.empty(0), np.empty(0, np.uint64)
        self._full = False

    def offer(self, gain: Floats, cost: Floats, lots: Hashes) -> None:
        keep = self.admits(gain, cost, lots)
        priority = np.concatenate([self._priority, self._rank(gain, cost)[keep]])
        cost, lots = (
            np.concatenate([self._cost, cost[keep]]),
            np.concatenate([self._lots, lots[keep]]),
        )
        order = np.lexsort((lots, -priority))
        served = int(
            min(np.searchsorted(np.cumsum(cost[order]), self._budget, side="right"), self._contacts)
        )
        self._full = served < len(order)
        order = order[: served + 1]
        self._priority, self._cost, self._lots = priority[order], cost[order], lots[order]

    def admits(self, gain: Floats, cost: Floats, lots: Hashes) -> Flags:
        if not self._full:
            return np.ones(len(gain), bool)
        priority, refused = self._rank(gain, cost), self._priority[-1]
        return np.asarray((priority > refused) | ((priority == refused) & (lots < self._lots[-1])))

    def _rank(self, gain: Floats, cost: Floats) -> Floats:
        # Single precision hides the last bits of a prediction, which can depend on the size of its batch.
        ratio = gain if self._budget == np.inf else gain / np.maximum(cost, 1e-12)
        return ratio.astype(np.float32).astype(np.float64)


def limit(
    treat: Flags,
    gain: Floats,
    cost: Floats,
    lots: Hashes,
    budget: float | None,
    contacts: float | None,
) -> Flags:
    """`treat`, less the units that a single batch's limits turn away."""
    if budget is None and contacts is None:
        return treat
    queue = Queue(budget, contacts)
    queue.offer(gain[treat], cost[treat], lots[treat])
    return treat & queue.admits(gain, cost, lots)
