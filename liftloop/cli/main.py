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
from liftloop.cli.output import print_any_text, say
from liftloop.errors import LiftloopError

_DISK_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def build_app() -> typer.Typer:
    """Builds the application, with every command in `liftloop.cli.commands`."""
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
    """Fuse advertising logs with experiments, week by week: what each campaign added, and what
    to test next.

    Try `liftloop demo`, or start from your own files with `liftloop init FILE...`.
    """


def main(arguments: Sequence[str] | None = None) -> None:
    """Runs a command and exits.

    The exit code is 0 when done, 1 for the unexpected, 2 for usage or config, 3 for data that is
    refused or awaited, and 4 for a mismatch.

    Args:
        arguments: The words after `liftloop`. Default: those of this process.
    """
    print_any_text()
    try:
        build_app()(args=arguments, prog_name="liftloop")
    except LiftloopError as error:
        say(f"Error: {error}", error=True)
        sys.exit(error.exit_code)
    except Exception as error:
        if os.environ.get("LIFTLOOP_DEBUG"):
            raise
        say(_unexpected_message(error), error=True)
        sys.exit(1)


def _unexpected_message(error: Exception) -> str:
    if isinstance(error, OSError) and error.errno in _DISK_FULL:
        return "Error: the disk is full. Published rounds are safe: free some space and run again."
    if isinstance(error, OSError) and error.filename:
        return f"Error: {error.filename}: {error.strerror}."
    return f"Unexpected {type(error).__name__}: {error}\nSet LIFTLOOP_DEBUG=1 for the traceback."
