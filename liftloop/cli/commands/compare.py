"""`liftloop compare`."""

from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from liftloop.cli.options import Format, FormatOption, RoundOption
from liftloop.cli.output import print_rows, progress, say
from liftloop.errors import ConfigError

if TYPE_CHECKING:
    from liftloop.methods.fusion import Evidence

_CHARTS = (".html", ".svg", ".png")


class Bias(StrEnum):
    """The kinds of bias that can be simulated."""

    smooth = "smooth"
    none = "none"
    rough = "rough"
    wild = "wild"


def register(app: typer.Typer) -> None:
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

    In a project, its finished experiments are hidden and then revealed as each strategy asks for them. Elsewhere
    the campaigns are simulated, and the error is from the truth.
    """
    import logging
    from functools import partial

    from liftloop.cli.compare_chart import save_chart
    from liftloop.methods.selection import compare_strategies
    from liftloop.simulate.reference import ReferenceScenario

    if output.suffix.lower() not in _CHARTS:
        raise ConfigError(
            f"Cannot tell the format of {output}. End its name in .html, .svg or .png."
        )
    simulating = simulate is not None or unexplained is not None
    if simulating and (project or round_id):
        raise ConfigError(
            "--simulate and --unexplained use no project. Leave them out, or --project and --round."
        )
    evidence, sizes = None, (15, 5, 20)
    if project or round_id or (not simulating and Path("liftloop.toml").exists()):
        evidence = _finished_experiments(project or Path(), round_id)
        count = int(evidence.paired.sum())
        first, later = first_tests or max(count // 5, 1), tests or max(count // 25, 1)
        sizes = (first, later, max(1 + (3 * count // 5 - first) // later, 2))
    world = partial(
        ReferenceScenario, bias=(simulate or Bias.smooth).value, unexplained=unexplained or 0.0
    )
    with progress():
        comparison = compare_strategies(
            evidence or world,
            strategies=["random", *(strategy or ["thompson", "value"])],
            first_tests=first_tests or sizes[0],
            tests=tests or sizes[1],
            rounds=rounds or sizes[2],
            random_start=random_start,
            seeds=seeds,
            seed=seed,
            progress=lambda done: logging.getLogger("liftloop").debug("Seed %d of %d", done, seeds),
        )
    table = comparison.curves if by_round else comparison.to_pandas()
    print_rows(
        list(table.columns),
        table.astype(object).where(table.notna(), None).to_numpy().tolist(),
        form,
    )
    if form is Format.table and not by_round:
        baseline = (
            "random picks under the same estimator" if evidence else "shrinkage with random picks"
        )
        yardstick = (
            "that estimator's answer with every experiment" if evidence else "the simulated truth"
        )
        say(f"\nerror: mean squared distance from {yardstick}, over {seeds} seeds.")
        say(f"tests_to_match: tests needed to reach the last error of {baseline}.")
    save_chart(comparison, output)
    say(f"Wrote {output}", error=True)


def _finished_experiments(project: Path, round_id: str | None) -> "Evidence":
    from liftloop.tasks.shared.evidence import stored_evidence
    from liftloop.warehouse.ledger import Ledger
    from liftloop.warehouse.store import open_store

    store = open_store(project)
    return stored_evidence(store, Ledger(store).find(round_id))
