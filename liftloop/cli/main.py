"""The `liftloop` command: finds the commands, and turns errors into messages and exit codes."""

import errno
import os
import sys
from collections.abc import Sequence
from importlib import import_module
from pkgutil import iter_modules
from typing import Annotated

import typer

from liftloop import __version__
from liftloop.cli import commands
from liftloop.cli.output import say
from liftloop.errors import LiftloopError


def build_app() -> typer.Typer:
    """The application, with every command in `liftloop.cli.commands`."""
    app = typer.Typer(
        context_settings={"max_content_width": 120},
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )
    app.callback()(_root)
    for module in iter_modules(commands.__path__):
        import_module(f"{commands.__name__}.{module.name}").register(app)
    return app


def _show_version(wanted: bool) -> None:
    if wanted:
        say(f"liftloop {__version__}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Print the version.")
    ] = False,
) -> None:
    """Fuse advertising logs with experiments, week by week: what each campaign added, and what to test next.

    Try `liftloop demo`, or start from your own files with `liftloop init FILE...`.
    """


def main(arguments: Sequence[str] | None = None) -> None:
    """Runs a command and exits: 0 done, 1 unexpected, 2 usage or config, 3 data refused or waiting, 4 mismatch."""
    try:
        build_app()(args=arguments, prog_name="liftloop")
    except LiftloopError as error:
        say(f"Error: {error}", error=True)
        sys.exit(error.exit_code)
    except Exception as error:
        if os.environ.get("LIFTLOOP_DEBUG"):
            raise
        if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            say(
                "Error: the disk is full. Published rounds are safe: free some space and run again.",
                error=True,
            )
        elif isinstance(error, OSError) and error.filename:
            say(f"Error: {error.filename}: {error.strerror}.", error=True)
        else:
            say(
                f"Unexpected {type(error).__name__}: {error}\nSet LIFTLOOP_DEBUG=1 for the traceback.",
                error=True,
            )
        sys.exit(1)
