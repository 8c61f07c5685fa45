"""Replay selection strategies side by side: error against tests spent."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
import pandas as pd

from liftloop.errors import ParameterError, did_you_mean
from liftloop.methods.fusion import Evidence, Fused, fuse, shrink
from liftloop.methods.fusion.basis import Floats
from liftloop.methods.fusion.evidence import Mask
from liftloop.methods.results import Result
from liftloop.methods.seeds import derive_seed
from liftloop.methods.selection.chooser import STRATEGIES, Chooser
from liftloop.methods.threads import single_threaded

ESTIMATORS = ("shrinkage", "fused")


class Scenario(Protocol):
    """A world in which tests can be run. It holds no state, so every strategy meets the same luck."""

    units_per_test: int

    def start(self) -> Evidence:
        """The evidence before any test."""

    def available(self, evidence: Evidence) -> Mask:
        """Which campaigns can be tested next."""

    def run(self, evidence: Evidence, rows: list[int], round_number: int) -> Evidence:
        """The evidence after a round that tests the campaigns at these positions."""

    def target(self, estimator: str) -> Floats:
        """What an estimator's error is measured from."""


class Replay:
    """Finished experiments, hidden and then revealed as a strategy asks for them (the paper's section 5).

    The truth is unknown, so an estimator's error is its distance from its own answer with every experiment.
    """

    units_per_test = 10_000  # nominal: a revealed experiment has the precision it had

    def __init__(self, evidence: Evidence) -> None:
        if evidence.paired.sum() < 4:
            raise ParameterError(
                "A replay needs at least 4 campaigns with both an observational estimate and an experiment, "
                f"and there are {evidence.paired.sum()}."
            )
        unsized = np.full(len(evidence.campaigns), np.nan)
        known = evidence.hiding(~evidence.observed)
        self._all = replace(
            known, experiment_units=unsized, weight=evidence.weight * evidence.observed
        )
        self._targets = {estimator: _estimate(self._all, estimator) for estimator in ESTIMATORS}

    def start(self) -> Evidence:
        return self._all.hiding(self._all.tested)

    def available(self, evidence: Evidence) -> Mask:
        return self._all.tested & ~evidence.tested

    def run(self, evidence: Evidence, rows: list[int], round_number: int) -> Evidence:
        hidden = ~evidence.tested
        hidden[rows] = False
        return self._all.hiding(hidden)

    def target(self, estimator: str) -> Floats:
        return self._targets[estimator]


@dataclass(frozen=True, repr=False, eq=False)
class Comparison(Result):
    """Weighted mean squared error by round, for each estimator and strategy."""

    curves: pd.DataFrame
    """estimator, strategy, round, tests, error (the mean over seeds) and error_se."""
    replayed: bool
    """Whether these are finished experiments. Each estimator then has its own yardstick, and its own baseline."""

    def to_pandas(self) -> pd.DataFrame:
        """One row per estimator and strategy: its last error, and how soon it matched the baseline's last error.

        The baseline is `random` under the first estimator. `tests_to_match` is interpolated between rounds, and is
        missing where the baseline was never matched or `random` was not run.
        """
        rows = []
        for (estimator, strategy), curve in self.curves.groupby(
            ["estimator", "strategy"], sort=False
        ):
            against = estimator if self.replayed else self.curves["estimator"].iloc[0]
            baseline = self.curves[
                (self.curves["estimator"] == against) & (self.curves["strategy"] == "random")
            ]
            row = {"estimator": estimator, "strategy": strategy}
            row |= {name: curve[name].iloc[-1] for name in ("tests", "error", "error_se")}
            needed = spent = np.nan
            if len(baseline):
                spent = baseline["tests"].iloc[-1]
                needed = _tests_to_reach(
                    curve["tests"].to_numpy(), curve["error"].to_numpy(), baseline["error"].iloc[-1]
                )
            needed = spent if (estimator, strategy) == (against, "random") else needed
            rows.append(row | {"tests_to_match": needed, "tests_saved": 1 - needed / spent})
        return pd.DataFrame(rows)


@single_threaded
def compare_strategies(
    scenario: Evidence | Callable[[int], Scenario],
    *,
    strategies: Sequence[str] = ("random", "thompson", "value"),
    estimators: Sequence[str] = ESTIMATORS,
    rounds: int = 20,
    first_tests: int = 15,
    tests: int = 5,
    random_start: bool = True,
    seeds: int = 10,
    seed: int = 0,
    progress: Callable[[int], object] | None = None,
) -> Comparison:
    """Run each strategy for `rounds` rounds, `seeds` times, and score its tests under each estimator.

    `scenario` is the evidence of finished experiments to replay, or a function from a seed to a simulated world,
    such as `liftloop.simulate.reference.ReferenceScenario`. Round 1 has `first_tests` tests, the same random ones
    for every strategy unless `random_start` is false. Later rounds have `tests`. `progress` is called with the
    number of seeds done.
    """
    for kind, names, known in (
        ("strategy", strategies, STRATEGIES),
        ("estimator", estimators, ESTIMATORS),
    ):
        if not names:
            raise ParameterError(f"Give at least one {kind}.")
        for name in names:
            if name not in known:
                raise ParameterError(f"Unknown {kind} {name!r}.{did_you_mean(name, known)}")
    for name, count in {
        "rounds": rounds,
        "first_tests": first_tests,
        "tests": tests,
        "seeds": seeds,
    }.items():
        if count < 1:
            raise ParameterError(f"{name} must be at least 1, not {count}.")
    estimators = [name for name in ESTIMATORS if name in estimators]
    source = Replay(scenario) if isinstance(scenario, Evidence) else scenario
    sizes = [first_tests, *[tests] * (rounds - 1)]
    rows = []
    for number in range(seeds):
        world = source if isinstance(source, Replay) else source(seed + number)
        for strategy in dict.fromkeys(strategies):
            path = play(world, strategy, sizes, seed + number, random_start, "fused" in estimators)
            for step, (spent, evidence, fused) in enumerate(path, start=1):
                for estimator in estimators:
                    estimate = (
                        fused.estimate
                        if fused and estimator == "fused"
                        else _estimate(evidence, estimator)
                    )
                    squared = np.nan_to_num(estimate - world.target(estimator)) ** 2
                    rows.append(
                        (
                            estimator,
                            strategy,
                            step,
                            spent,
                            np.average(squared, weights=evidence.weight),
                        )
                    )
        if progress:
            progress(number + 1)
    keys = ["estimator", "strategy", "round", "tests"]
    errors = pd.DataFrame(rows, columns=[*keys, "error"]).groupby(keys, sort=False)["error"]
    curves = errors.agg(error="mean", error_se="sem").reset_index()
    curves = curves.sort_values(
        "estimator", key=lambda names: names.map(estimators.index), kind="stable"
    )
    return Comparison(curves.reset_index(drop=True), isinstance(source, Replay))


def play(
    world: Scenario,
    strategy: str,
    sizes: Sequence[int],
    seed: int,
    random_start: bool = True,
    fusing: bool = True,
) -> Iterator[tuple[int, Evidence, Fused | None]]:
    """After each round: the tests spent, the evidence, and its fusion if `fusing` or the strategy needs it."""
    evidence, spent = world.start(), 0
    fused = fuse(evidence) if strategy == "value" and not random_start else None
    for number, size in enumerate(sizes, start=1):
        rule = "random" if number == 1 and random_start else strategy
        chooser = Chooser(
            evidence, rule, world.units_per_test, derive_seed(seed, "compare", number), fused
        )
        rows, _ = chooser.pick(
            world.available(evidence), size, np.inf, np.ones(len(evidence.campaigns))
        )
        if not rows:
            return
        evidence, spent = world.run(evidence, rows, number), spent + len(rows)
        fused = fuse(evidence) if fusing or strategy == "value" else None
        yield spent, evidence, fused


def _estimate(evidence: Evidence, estimator: str) -> Floats:
    if estimator == "fused":
        return fuse(evidence).estimate
    estimate = evidence.experiment.copy()
    estimate[evidence.observed] = shrink(evidence).estimate
    return estimate


def _tests_to_reach(tests: Floats, error: Floats, level: float) -> float:
    """The tests from which the error stays at or below `level`. One lucky round does not count."""
    above = np.flatnonzero(error > level * (1 + 1e-9) + 1e-12 * error.max())
    if not len(above):
        return float(tests[0])
    at = above[-1]
    return (
        float(np.interp(level, error[[at + 1, at]], tests[[at + 1, at]]))
        if at + 1 < len(error)
        else np.nan
    )
