"""`liftloop run`."""

from typing import Annotated

import typer

from liftloop.cli.options import HERE, DaskOption, PrefectOption, ProjectOption


def register(app: typer.Typer) -> None:
    """Adds `run` to the application."""
    app.command()(run)


def run(
    project: ProjectOption = HERE,
    round_id: Annotated[
        str | None,
        typer.Option(
            "--round", metavar="ROUND", help="The round. Default: the last complete week."
        ),
    ] = None,
    dask: DaskOption = None,
    prefect: PrefectOption = True,
) -> None:
    """Run one round and issue its plan.

    Earlier rounds that are missing, or whose inputs changed, are run first.
    """
    from liftloop.cli.progress import round_progress
    from liftloop.cli.summary import print_summary
    from liftloop.project import Project
    from liftloop.schemas.config import load_config
    from liftloop.schemas.config.project import resolve_range

    folder = Project(project, prefect=prefect, dask=dask)
    _, round_id = resolve_range(load_config(folder.path).project, None, round_id)
    with round_progress(round_id):
        folder.run(round_id)
    print_summary(folder.path, round_id)
