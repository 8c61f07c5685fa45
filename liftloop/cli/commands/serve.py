"""`liftloop serve`."""

from typing import Annotated

import typer

from liftloop.cli.options import HERE, ProjectOption


def register(app: typer.Typer) -> None:
    """Adds `serve` to the application."""
    app.command()(serve)


def serve(
    project: ProjectOption = HERE,
    cron: Annotated[
        str | None,
        typer.Option(help="When to run, in the project's time zone. Default: [schedule] cron."),
    ] = None,
    port: Annotated[
        int, typer.Option(min=0, max=65535, help="The Prefect server's port on 127.0.0.1.")
    ] = 4200,
) -> None:
    """Run the round every week, until stopped.

    It starts a Prefect server on loopback unless PREFECT_API_URL names one, and first catches up on
    missed weeks.
    """
    from liftloop.cli.progress import progress
    from liftloop.flows.serving.serve import serve as serve_project

    with progress(live=False):
        serve_project(project, cron, port)
