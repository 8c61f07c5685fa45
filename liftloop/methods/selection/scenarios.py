"""The worlds in which strategies are compared."""

from dataclasses import replace
from typing import Protocol

import numpy as np

from liftloop.errors import ParameterError
from liftloop.methods.arrays import Flags, Floats
from liftloop.methods.fusion import Evidence, fuse, shrink

ESTIMATORS = ("shrinkage", "fused")

_FEWEST_REPLAYED_TESTS = 4


class Scenario(Protocol):
    """A world in which tests can be run.

    It holds no state, so every strategy meets the same luck.

    Attributes:
        units_per_test: The size of each test.
    """

    units_per_test: int

    def start(self) -> Evidence:
        """The evidence before any test."""

    def available(self, evidence: Evidence) -> Flags:
        """Which campaigns can be tested next."""

    def run(self, evidence: Evidence, rows: list[int], round_number: int) -> Evidence:
        """The evidence after a round that tests the campaigns at these positions."""

    def target(self, estimator: str) -> Floats:
        """What an estimator's error is measured from."""


class Replay:
    """Finished experiments, hidden and then revealed as a strategy asks (the paper's section 5).

    The truth is unknown, so an estimator's error is its distance from its own answer with every
    experiment. Campaigns without an observational estimate take no part.
    """

    units_per_test = 10_000  # nominal: a revealed experiment has the precision it had

    def __init__(self, evidence: Evidence) -> None:
        tests = evidence.paired.sum()
        if tests < _FEWEST_REPLAYED_TESTS:
            raise ParameterError(
                f"A replay needs at least {_FEWEST_REPLAYED_TESTS} campaigns with both an "
                f"observational estimate and an experiment, and there are {tests}."
            )
        self._complete = replace(
            evidence.hiding(~evidence.observed),
            experiment_units=np.full(len(evidence.campaigns), np.nan),
            weight=np.where(evidence.observed, evidence.weight, 0.0),
        )
        self._targets = {name: estimate_effects(self._complete, name) for name in ESTIMATORS}

    def start(self) -> Evidence:
        """The evidence with every experiment hidden."""
        return self._complete.hiding(self._complete.tested)

    def available(self, evidence: Evidence) -> Flags:
        """Which campaigns have an experiment that is still hidden."""
        return self._complete.tested & ~evidence.tested

    def run(self, evidence: Evidence, rows: list[int], round_number: int) -> Evidence:
        """The evidence with the experiments at these positions revealed too."""
        hidden = ~evidence.tested
        hidden[rows] = False
        return self._complete.hiding(hidden)

    def target(self, estimator: str) -> Floats:
        """The estimator's answer with every experiment."""
        return self._targets[estimator]


def estimate_effects(evidence: Evidence, estimator: str) -> Floats:
    """Every campaign's effect by one of `ESTIMATORS`. Without logs, that is its experiment."""
    if estimator == "fused":
        return fuse(evidence).estimate
    estimate = evidence.experiment.copy()
    estimate[evidence.observed] = shrink(evidence).estimate
    return estimate
