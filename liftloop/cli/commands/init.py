"""`liftloop init`."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from liftloop.cli.options import HERE, ProjectOption
from liftloop.cli.output import say
from liftloop.errors import ConfigError


def register(app: typer.Typer) -> None:
    """Adds `init` to the application."""
    app.command()(init)


def init(
    files: Annotated[
        list[Path] | None,
        typer.Argument(
            help="Experiments, logs, orders, assignments, impressions, customers, campaigns, "
            "estimates or an audience."
        ),
    ] = None,
    project: ProjectOption = HERE,
    force: Annotated[
        bool, typer.Option("--force", help="Replace an existing liftloop.toml.")
    ] = False,
) -> None:
    """Write a commented liftloop.toml, guessing from the files which source each is and what its
    columns mean.

    With no files, it writes an example to fill in.
    """
    from liftloop.readers.guessing.draft import draft_config
    from liftloop.schemas.config.load import CONFIG_NAME

    target = project / CONFIG_NAME
    if target.exists() and not force:
        raise ConfigError(f"{target} exists already. Edit it, or pass --force to replace it.")
    draft = draft_config(files or [], project)
    try:
        project.mkdir(parents=True, exist_ok=True)
        target.write_text(draft.text, encoding="utf-8")
    except OSError as error:
        raise ConfigError(f"{target} cannot be written: {error.strerror}.") from None
    for line in draft.guessed:
        say(line)
    for warning in draft.warnings:
        say(f"Warning: {warning}")
    project_option = "" if project == HERE else f" --project {shlex.quote(str(project))}"
    todo = "Fill in the example" if draft.is_example else "Check the guesses"
    say(f"Wrote {target}. {todo}, then: liftloop run{project_option}")
