"""`liftloop compare`."""

import logging
from enum import StrEnum
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NamedTuple

import typer

from liftloop.cli.options import Format, FormatOption, RoundOption
from liftloop.cli.output import print_rows, say
from liftloop.cli.progress import progress
from liftloop.errors import ConfigError

if TYPE_CHECKING:
    from liftloop.methods.fusion import Evidence

log = logging.getLogger("liftloop")

_CHART_SUFFIXES = (".html", ".svg", ".png")


class _Budget(NamedTuple):
    """How many tests are run in the first round and in each later one, and over how many rounds."""

    first_tests: int
    tests: int
    rounds: int


class Bias(StrEnum):
    """The kinds of bias that can be simulated."""

    smooth = "smooth"
    none = "none"
    rough = "rough"
    wild = "wild"


def register(app: typer.Typer) -> None:
    """Adds `compare` to the application."""
    app.command()(compare)


def compare(
    project: Annotated[
        Path | None,
        typer.Option(
            "--project",
            metavar="DIR",
            help="Replay this project. Default: the current folder, if it is one.",
        ),
    ] = None,
    round_id: RoundOption = None,
    simulate: Annotated[
        Bias | None,
        typer.Option(
            help="Simulate logs with this bias instead. Default outside a project: smooth."
        ),
    ] = None,
    unexplained: Annotated[
        float | None,
        typer.Option(
            min=0, help="Simulate, adding bias of this standard deviation that is pure noise."
        ),
    ] = None,
    strategy: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help="value, thompson, ucb or d-optimal; repeatable. Default: thompson and value.",
        ),
    ] = None,
    first_tests: Annotated[
        int | None,
        typer.Option(
            min=1, help="Tests in round 1. Default: 15, or a fifth of a project's experiments."
        ),
    ] = None,
    tests: Annotated[
        int | None,
        typer.Option(
            min=1, help="Tests in each later round. Default: 5, or a 25th of a project's."
        ),
    ] = None,
    rounds: Annotated[
        int | None,
        typer.Option(
            min=1, help="Default: 20, or until three fifths of a project's experiments are used."
        ),
    ] = None,
    random_start: Annotated[
        bool,
        typer.Option(
            "--random-start/--chosen-start",
            help="Whether round 1 is random, or the strategy's own.",
        ),
    ] = True,
    seeds: Annotated[int, typer.Option(min=1, help="Repetitions to average over.")] = 20,
    seed: Annotated[int, typer.Option(help="The first repetition's seed.")] = 0,
    by_round: Annotated[
        bool, typer.Option("--by-round", help="Print every round's error, not the summary.")
    ] = False,
    output: Annotated[
        Path,
        typer.Option(
            "--output", "-o", metavar="FILE", help="The chart: an .html, .svg or .png file."
        ),
    ] = Path("compare.html"),
    form: FormatOption = Format.table,
) -> None:
    """Compare selection strategies with random picks: error against tests spent.

    In a project, its finished experiments are hidden and then revealed as each strategy asks for
    them. Elsewhere the campaigns are simulated, and the error is from the truth.
    """
    from liftloop.cli.compare_chart import save_chart
    from liftloop.methods.selection import compare_strategies
    from liftloop.simulate.reference import ReferenceScenario

    if output.suffix.lower() not in _CHART_SUFFIXES:
        raise ConfigError(
            f"Cannot tell the format of {output}. End its name in .html, .svg or .png."
        )
    simulation_asked = simulate is not None or unexplained is not None
    project_asked = bool(project or round_id)
    if simulation_asked and project_asked:
        raise ConfigError(
            "--simulate and --unexplained use no project. Leave them out, or --project and --round."
        )
    replaying = project_asked or (not simulation_asked and Path("liftloop.toml").exists())
    world: Evidence | partial[ReferenceScenario]
    if replaying:
        world = _finished_experiments(project or Path(), round_id)
        budget = _replay_budget(int(world.paired.sum()), first_tests, tests, rounds)
    else:
        bias = simulate or Bias.smooth
        world = partial(ReferenceScenario, bias=bias.value, unexplained=unexplained or 0.0)
        budget = _simulation_budget(first_tests, tests, rounds)
    strategies = strategy or ["thompson", "value"]
    with progress():
        comparison = compare_strategies(
            world,
            strategies=["random", *strategies],
            first_tests=budget.first_tests,
            tests=budget.tests,
            rounds=budget.rounds,
            random_start=random_start,
            seeds=seeds,
            seed=seed,
            progress=lambda done: log.debug("Seed %d of %d", done, seeds),
        )
    table = comparison.curves if by_round else comparison.to_pandas()
    with_none_for_nan = table.astype(object).where(table.notna(), None)
    print_rows(list(table.columns), with_none_for_nan.to_numpy().tolist(), form)
    if form is Format.table and not by_round:
        _explain_summary(replaying, seeds)
    save_chart(comparison, output)
    say(f"Wrote {output}", error=True)


def _simulation_budget(first_tests: int | None, tests: int | None, rounds: int | None) -> _Budget:
    """Fills in what the user left open, as the options' help says for a simulation."""
    return _Budget(first_tests=first_tests or 15, tests=tests or 5, rounds=rounds or 20)


def _replay_budget(
    experiments: int, first_tests: int | None, tests: int | None, rounds: int | None
) -> _Budget:
    """Fills in what the user left open, as the options' help says for a project's experiments."""
    first_tests = first_tests or max(experiments // 5, 1)
    tests = tests or max(experiments // 25, 1)
    experiments_to_use = 3 * experiments // 5
    later_rounds = max((experiments_to_use - first_tests) // tests, 1)
    return _Budget(first_tests=first_tests, tests=tests, rounds=rounds or 1 + later_rounds)


def _explain_summary(replaying: bool, seeds: int) -> None:
    if replaying:
        yardstick = "that estimator's answer with every experiment"
        baseline = "random picks under the same estimator"
    else:
        yardstick = "the simulated truth"
        baseline = "shrinkage with random picks"
    say(f"\nerror: mean squared distance from {yardstick}, over {seeds} seeds.")
    say(f"tests_to_match: tests needed to reach the last error of {baseline}.")


def _finished_experiments(project: Path, round_id: str | None) -> "Evidence":
    from liftloop.tasks.shared.evidence import stored_evidence
    from liftloop.warehouse.ledger import Ledger
    from liftloop.warehouse.store import open_store

    store = open_store(project)
    return stored_evidence(store, Ledger(store).find(round_id))
