"""`liftloop rebuild` and `clean`."""

from typing import Annotated

import typer

from liftloop.cli.options import HERE, ProjectOption, Style, StyleOption
from liftloop.cli.output import print_json, say
from liftloop.cli.progress import progress


def register(app: typer.Typer) -> None:
    """Adds `rebuild` and `clean` to the application."""
    app.command()(rebuild)
    app.command()(clean)


def rebuild(project: ProjectOption = HERE) -> None:
    """Build warehouse.duckdb afresh from the stored runs."""
    from liftloop.project import Project

    Project(project).rebuild()
    say("Rebuilt warehouse.duckdb.")


def clean(
    project: ProjectOption = HERE,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Only say what would be removed.")
    ] = False,
    style: StyleOption = Style.text,
) -> None:
    """Remove stored files that no run refers to. Every version of every round stays."""
    from liftloop.project import Project

    with progress():
        result = Project(project).clean(dry_run=dry_run)
    if style is Style.json:
        print_json(result)
    else:
        verb = "Would remove" if dry_run else "Removed"
        say(f"{verb} {len(result['files']):,} file(s), {result['bytes']:,} bytes.")
