"""`liftloop audit verify`, `replay`, `trace` and `diff`."""

from collections.abc import Callable
from typing import Annotated, Any

import typer

from liftloop.cli import audit_text
from liftloop.cli.options import HERE, ProjectOption, RoundOption, Style, StyleOption
from liftloop.cli.output import print_json
from liftloop.cli.progress import progress
from liftloop.errors import AuditError

_RUN_HELP = "A run such as 2026-W07.1, or a round for its current version."


def register(app: typer.Typer) -> None:
    """Adds `audit` and its subcommands to the application."""
    group = typer.Typer(
        no_args_is_help=True, help="Prove and explain stored runs: verify, replay, trace, diff."
    )
    for command in (verify, replay, trace, diff):
        group.command()(command)
    app.add_typer(group, name="audit")


def verify(project: ProjectOption = HERE, style: StyleOption = Style.text) -> None:
    """Check every manifest and artifact against its hash, and the warehouse against them. Exits 4
    on a mismatch.
    """
    from liftloop.project import Project

    _print_result(Project(project).verify(), style, audit_text.print_verify)


def replay(
    run: Annotated[str | None, typer.Argument(help=f"{_RUN_HELP} Default: the latest.")] = None,
    project: ProjectOption = HERE,
    round_id: RoundOption = None,
    style: StyleOption = Style.text,
) -> None:
    """Recompute a run from its stored inputs, config and seed, and compare. Exits 4 on a
    mismatch.
    """
    from liftloop.project import Project

    with progress():
        result = Project(project).replay(run or round_id)
    _print_result(result, style, audit_text.print_replay)


def trace(
    campaign: Annotated[str, typer.Argument(help="The campaign's id.")],
    project: ProjectOption = HERE,
    run: Annotated[
        str | None,
        typer.Option("--round", metavar="ROUND", help=f"{_RUN_HELP} Default: the latest."),
    ] = None,
    method: Annotated[
        str | None, typer.Option(help="Which of its effects. Default: the headline.")
    ] = None,
    style: StyleOption = Style.text,
) -> None:
    """Follow a campaign's effect back to its artifacts, input files, row counts, checks, config and
    versions.
    """
    from liftloop.project import Project

    _print_result(Project(project).trace(campaign, run, method), style, audit_text.print_trace)


def diff(
    first: Annotated[str | None, typer.Argument(help=_RUN_HELP)] = None,
    second: Annotated[str | None, typer.Argument(help="The run to compare it with.")] = None,
    project: ProjectOption = HERE,
    style: StyleOption = Style.text,
) -> None:
    """Show which effects and picks changed between two runs, and whether data, config or code did.

    One run, or with none the latest, is compared with its round's version before, or else with the
    round before.
    """
    from liftloop.project import Project

    _print_result(Project(project).diff(first, second), style, audit_text.print_diff)


def _print_result(
    result: dict[str, Any], style: Style, print_text: Callable[[dict[str, Any]], None]
) -> None:
    """Prints an audit's answer, and exits with the code of a mismatch if it found one."""
    if style is Style.json:
        print_json(result)
    else:
        print_text(result)
    if not result.get("ok", True):  # `trace` and `diff` pass no verdict
        raise typer.Exit(AuditError.exit_code)
