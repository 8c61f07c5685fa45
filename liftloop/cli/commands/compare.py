"""`liftloop compare`."""

from enum import StrEnum
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from liftloop.cli.compare_parts import Sizes, print_frame, replay_sizes
from liftloop.cli.options import Format, FormatOption, RoundOption
from liftloop.cli.output import say
from liftloop.cli.progress import count_seeds, progress
from liftloop.errors import ConfigError

if TYPE_CHECKING:
    from liftloop.methods.fusion import Evidence


_CHART_SUFFIXES = (".html", ".svg", ".png")


class Bias(StrEnum):
    """The kinds of bias that can be simulated."""

    smooth = "smooth"
    none = "none"
    rough = "rough"
    wild = "wild"


class Score(StrEnum):
    """What strategies are judged by."""

    error = "error"
    profit = "profit"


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
    score: Annotated[
        Score,
        typer.Option(
            help="The error of the effects, or the profit of following them, net of test costs."
        ),
    ] = Score.error,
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
            help=(
                "value, thompson, ucb or d-optimal; repeatable. Default: thompson and value. "
                "Scoring by profit adds profit and largest."
            ),
        ),
    ] = None,
    first_tests: Annotated[
        int | None,
        typer.Option(
            min=1, help="Tests in round 1. Default: 15 (5 by profit), or a fifth of a project's."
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
            min=1,
            help="Default: 20 (5 by profit), or until three fifths of a project's tests are used.",
        ),
    ] = None,
    fee: Annotated[
        float | None,
        typer.Option(min=0, help="By profit: what each test costs. Default: its test_cost, or 0."),
    ] = None,
    budget: Annotated[
        float | None,
        typer.Option(min=0, help="By profit: the most in fees a round. Default: [plan] budget."),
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
        bool, typer.Option("--by-round", help="Print every round, not the summary.")
    ] = False,
    output: Annotated[
        Path,
        typer.Option(
            "--output", "-o", metavar="FILE", help="The chart: an .html, .svg or .png file."
        ),
    ] = Path("compare.html"),
    form: FormatOption = Format.table,
) -> None:
    """Compare selection strategies with random picks: error, or profit, against tests spent.

    In a project, its finished experiments are hidden and then revealed as each strategy asks for
    them. Elsewhere the campaigns are simulated, and the error is from the truth.
    """
    from liftloop.cli.compare_chart import error_chart, save_chart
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
    if score is Score.profit:
        from liftloop.cli.compare_profit import ProfitRequest, compare_profits

        if simulation_asked:
            raise ConfigError(
                "--simulate and --unexplained draw campaigns with no spend. With --score profit, "
                "leave them out: outside a project it simulates campaigns of its own."
            )
        request = ProfitRequest(
            project=(project or Path()) if replaying else None,
            round_id=round_id,
            strategies=strategy,
            first_tests=first_tests,
            tests=tests,
            rounds=rounds,
            fee=fee,
            budget=budget,
            random_start=random_start,
            seeds=seeds,
            seed=seed,
        )
        compare_profits(request, by_round, form, output)
        return
    if fee is not None or budget is not None or {"profit", "largest"} & set(strategy or ()):
        raise ConfigError(
            "--fee, --budget and the strategies profit and largest need money. Add --score profit."
        )
    world: Evidence | partial[ReferenceScenario]
    if replaying:
        world = _finished_experiments(project or Path(), round_id)
        sizes = replay_sizes(int(world.paired.sum()), first_tests, tests, rounds)
    else:
        bias = simulate or Bias.smooth
        world = partial(ReferenceScenario, bias=bias.value, unexplained=unexplained or 0.0)
        sizes = Sizes(first_tests=first_tests or 15, tests=tests or 5, rounds=rounds or 20)
    strategies = strategy or ["thompson", "value"]
    with progress():
        comparison = compare_strategies(
            world,
            strategies=["random", *strategies],
            first_tests=sizes.first_tests,
            tests=sizes.tests,
            rounds=sizes.rounds,
            random_start=random_start,
            seeds=seeds,
            seed=seed,
            progress=lambda done: count_seeds(done, seeds),
        )
    print_frame(comparison.curves if by_round else comparison.to_pandas(), form)
    if form is Format.table and not by_round:
        _explain_summary(replaying, seeds)
    save_chart(error_chart(comparison), output)
    say(f"Wrote {output}", error=True)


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
