"""Replay selection strategies side by side: error against tests spent."""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from liftloop.errors import ParameterError
from liftloop.methods.arguments import require_count, require_one_of
from liftloop.methods.arrays import Floats
from liftloop.methods.fusion import Evidence, Fused, fuse
from liftloop.methods.results import Result
from liftloop.methods.seeds import derive_seed
from liftloop.methods.selection.chooser import STRATEGIES, Chooser
from liftloop.methods.selection.scenarios import ESTIMATORS, Replay, Scenario, estimate_effects
from liftloop.methods.threads import single_threaded

# An error counts as having reached a level if it is above it by no more than these shares.
_ROUNDING_OF_LEVEL = 1e-9
_ROUNDING_OF_LARGEST_ERROR = 1e-12


class PlayedRound(NamedTuple):
    """Where a strategy stands after a round.

    Attributes:
        tests_spent: The tests of all rounds so far.
        evidence: The evidence with their results.
        fused: Its fusion, if that was asked for or the strategy needs it.
    """

    tests_spent: int
    evidence: Evidence
    fused: Fused | None


class _RoundError(NamedTuple):
    """One seed's error. The fields name the columns of `Comparison.curves`."""

    estimator: str
    strategy: str
    round: int
    tests: int
    error: float


class _CurveSummary(NamedTuple):
    """A row of `Comparison.to_pandas`. The fields name its columns."""

    estimator: str
    strategy: str
    tests: int
    error: float
    error_se: float
    tests_to_match: float
    tests_saved: float


@dataclass(frozen=True, repr=False, eq=False)
class Comparison(Result):
    """The weighted mean squared error by round, for each estimator and strategy.

    Attributes:
        curves: `estimator`, `strategy`, `round`, `tests`, `error` (the mean over seeds) and
            `error_se`.
        replayed: Whether these are finished experiments. Each estimator then has its own yardstick,
            and its own baseline.
    """

    curves: pd.DataFrame
    replayed: bool

    def to_pandas(self) -> pd.DataFrame:
        """Gives each curve's last error, and how soon it matched the baseline's last error.

        The baseline is `random` under the first estimator, or under the same one if `replayed`.

        Returns:
            One row per `estimator` and `strategy`, with its last `tests`, `error` and `error_se`,
            `tests_to_match` and the share `tests_saved`. `tests_to_match` is interpolated between
            rounds, and is missing where the baseline was never matched or `random` was not run.
        """
        curves = self.curves.groupby(["estimator", "strategy"], sort=False)
        return pd.DataFrame(
            [self._summarise(estimator, strategy, curve) for (estimator, strategy), curve in curves]
        )

    def _summarise(self, estimator: str, strategy: str, curve: pd.DataFrame) -> _CurveSummary:
        curves = self.curves
        baseline_estimator = estimator if self.replayed else curves["estimator"].iloc[0]
        baseline = curves[
            (curves["estimator"] == baseline_estimator) & (curves["strategy"] == "random")
        ]
        baseline_tests = baseline["tests"].iloc[-1] if len(baseline) else np.nan
        if baseline.empty:
            tests_to_match = np.nan
        elif estimator == baseline_estimator and strategy == "random":
            tests_to_match = baseline_tests
        else:
            tests_to_match = _tests_to_reach(
                curve["tests"].to_numpy(), curve["error"].to_numpy(), baseline["error"].iloc[-1]
            )
        return _CurveSummary(
            estimator=estimator,
            strategy=strategy,
            tests=curve["tests"].iloc[-1],
            error=curve["error"].iloc[-1],
            error_se=curve["error_se"].iloc[-1],
            tests_to_match=tests_to_match,
            tests_saved=1 - tests_to_match / baseline_tests,
        )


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
    """Runs each strategy round after round, and scores its tests under each estimator.

    Args:
        scenario: The evidence of finished experiments to replay, or a function from a seed to a
            simulated world, such as `liftloop.simulate.ReferenceScenario`.
        strategies: Any of `value`, `thompson`, `ucb`, `d-optimal` and `random`.
        estimators: Either or both of `shrinkage` and `fused`.
        rounds: The number of rounds. A run ends sooner if nothing is left to test.
        first_tests: The number of tests in round 1.
        tests: The number of tests in each later round.
        random_start: Whether round 1 has the same random tests for every strategy.
        seeds: How many times each strategy is run.
        seed: The first of the consecutive seeds.
        progress: Is called with the number of seeds done.

    Returns:
        The error after each round, averaged over the seeds.
    """
    _require_choices("strategy", strategies, STRATEGIES)
    _require_choices("estimator", estimators, ESTIMATORS)
    require_count("rounds", rounds, minimum=1)
    for name, size in (("first_tests", first_tests), ("tests", tests)):
        if size < 1:
            raise ParameterError(f"{name} must be at least 1, not {size}.")
    require_count("seeds", seeds, minimum=1)

    estimators = [name for name in ESTIMATORS if name in estimators]
    fusing = "fused" in estimators
    source = Replay(scenario) if isinstance(scenario, Evidence) else scenario
    sizes = [first_tests if number == 0 else tests for number in range(rounds)]
    errors: list[_RoundError] = []
    for number in range(seeds):
        world = source if isinstance(source, Replay) else source(seed + number)
        for strategy in dict.fromkeys(strategies):
            played = play(world, strategy, sizes, seed + number, random_start, fusing)
            errors.extend(_round_errors(world, strategy, played, estimators))
        if progress:
            progress(number + 1)
    return Comparison(curves=_mean_curves(errors, estimators), replayed=isinstance(source, Replay))


def play(
    world: Scenario,
    strategy: str,
    sizes: Sequence[int],
    seed: int,
    random_start: bool = True,
    fusing: bool = True,
) -> Iterator[PlayedRound]:
    """Runs one strategy, and yields each round until nothing is left to test.

    Args:
        world: Where the tests are run.
        strategy: One of `STRATEGIES`.
        sizes: The number of tests in each round.
        seed: Fixes the strategy's random draws.
        random_start: Whether the first round is picked at random.
        fusing: Whether to fuse after each round even if the strategy does not need it.
    """
    evidence = world.start()
    equal_costs = np.ones(len(evidence.campaigns))
    tests_spent = 0
    fused = fuse(evidence) if strategy == "value" and not random_start else None
    for number, size in enumerate(sizes, start=1):
        round_strategy = "random" if number == 1 and random_start else strategy
        round_seed = derive_seed(seed, "compare", number)
        chooser = Chooser(evidence, round_strategy, world.units_per_test, round_seed, fused)
        picks = chooser.pick(world.available(evidence), size, budget=np.inf, cost=equal_costs)
        if not picks.rows:
            return
        evidence = world.run(evidence, picks.rows, number)
        tests_spent += len(picks.rows)
        fused = fuse(evidence) if fusing or strategy == "value" else None
        yield PlayedRound(tests_spent=tests_spent, evidence=evidence, fused=fused)


def _require_choices(kind: str, names: Sequence[str], known: Collection[str]) -> None:
    if not names:
        raise ParameterError(f"Give at least one {kind}.")
    for name in names:
        require_one_of(kind, name, known)


def _round_errors(
    world: Scenario, strategy: str, rounds: Iterator[PlayedRound], estimators: Sequence[str]
) -> Iterator[_RoundError]:
    for number, played in enumerate(rounds, start=1):
        for estimator in estimators:
            if estimator == "fused" and played.fused is not None:
                estimate = played.fused.estimate
            else:
                estimate = estimate_effects(played.evidence, estimator)
            squared_error = np.nan_to_num(estimate - world.target(estimator)) ** 2
            yield _RoundError(
                estimator=estimator,
                strategy=strategy,
                round=number,
                tests=played.tests_spent,
                error=np.average(squared_error, weights=played.evidence.weight),
            )


def _mean_curves(errors: list[_RoundError], estimators: Sequence[str]) -> pd.DataFrame:
    """Averages the errors over the seeds, and lists them in the order of `estimators`."""
    frame = pd.DataFrame(errors, columns=list(_RoundError._fields))
    by_round = frame.groupby(["estimator", "strategy", "round", "tests"], sort=False)["error"]
    curves = by_round.agg(error="mean", error_se="sem").reset_index()
    curves = curves.sort_values(
        "estimator", key=lambda names: names.map(estimators.index), kind="stable"
    )
    return curves.reset_index(drop=True)


def _tests_to_reach(tests: Floats, error: Floats, level: float) -> float:
    """The tests from which the error stays at or below `level`. One lucky round does not count."""
    limit = level * (1 + _ROUNDING_OF_LEVEL) + _ROUNDING_OF_LARGEST_ERROR * error.max()
    rounds_above = np.flatnonzero(error > limit)
    if not len(rounds_above):
        return float(tests[0])
    last_above = rounds_above[-1]
    if last_above == len(error) - 1:
        return np.nan
    crossing = [last_above + 1, last_above]  # in the order of rising error, as `interp` needs
    return float(np.interp(level, error[crossing], tests[crossing]))
