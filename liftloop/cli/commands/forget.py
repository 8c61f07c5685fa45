"""`liftloop forget`."""

import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from liftloop.cli.options import HERE, ProjectOption, Style, StyleOption
from liftloop.cli.output import print_json, say
from liftloop.cli.progress import progress
from liftloop.errors import ConfigError

_SPELLINGS_SHOWN = 10


def register(app: typer.Typer) -> None:
    """Adds `forget` to the application."""
    app.command()(forget)


def forget(
    ids: Annotated[
        list[str] | None, typer.Argument(metavar="[ID]...", help="The units' ids.")
    ] = None,
    file: Annotated[
        Path | None,
        typer.Option("--file", metavar="FILE", help="A UTF-8 text file with one id on each line."),
    ] = None,
    yes: Annotated[bool, typer.Option("--yes", help="Do not ask first.")] = False,
    project: ProjectOption = HERE,
    style: StyleOption = Style.text,
) -> None:
    """Erase units from all that the project stores, and keep them out. Published estimates
    stand. It cannot be undone.
    """
    from liftloop.project import Project

    units = [*(ids or []), *(_read_ids(file) if file else [])]
    opened = Project(project)
    if not yes:
        with progress():
            preview = opened.forget(units, dry_run=True)
        _describe(preview, error=style is Style.json)
        if not sys.stdin.isatty():
            raise ConfigError("Nothing was erased, as there is no terminal to ask on. Add --yes.")
        if not typer.confirm("Erase them for good?", err=True):
            raise ConfigError("Nothing was erased.")
    with progress():
        result = opened.forget(units)
    if style is Style.json:
        print_json(result)
    else:
        _describe(result)


def _read_ids(path: Path) -> list[str]:
    """The lines of a file that are not blank, without the quotes that a CSV file may give them."""
    try:
        lines = path.read_text(encoding="utf-8-sig").split("\n")
    except OSError as error:
        raise ConfigError(f"{path} cannot be read: {error.strerror}.") from None
    except UnicodeError:
        raise ConfigError(f"{path} is not UTF-8 text. Save it so, one id on each line.") from None
    ids = []
    for number, line in enumerate(map(str.strip, lines), start=1):
        if line.startswith('"') and line.endswith('"') and line.count('"') == 2:
            line = line[1:-1]
        elif any(mark in line for mark in ",;\t\0"):
            raise ConfigError(
                f"{path}, line {number}, seems to have several columns. Give one id on each line, "
                "in double quotes if it has a comma or a semicolon."
            )
        if line:
            ids.append(line)
    return ids


def _describe(result: dict[str, Any], error: bool = False) -> None:
    """Says what was erased, or would be."""
    rounds = result["rounds"]
    lines = [
        f"{'Forgot' if result['erased'] else 'This will forget'} {result['units']:,} unit(s), of "
        f"which {result['found']:,} had rows in the store and {result['already_forgotten']:,} had "
        "been forgotten before."
    ]
    if spellings := result["other_spellings"]:
        shown = ", ".join(map(repr, spellings[:_SPELLINGS_SHOWN]))
        lines.append(f"That includes {len(spellings):,} other spelling(s), such as {shown}.")
    if result["found"] + result["already_forgotten"] < result["units"]:
        lines.append(
            "See that the others are spelled as in your sources, capitals included: once a unit's "
            "rows have expired, nothing else finds the hash of its id."
        )
    if rounds:
        lines.append(
            f"{'Erased' if result['erased'] else 'To erase'}: {result['rows']:,} row(s) and all "
            f"mentions, in {result['artifacts']:,} artifact(s) of {rounds[0]} to {rounds[-1]}."
        )
    if result["files"]:
        lines.append(f"They are also taken out of {', '.join(result['files'])}.")
    if unreached := result["unreached"]:
        lines.append(
            f"Warning: an id seems to be in the config or the file names of {len(unreached):,} "
            f"run(s), such as {unreached[-1]}. Manifests record those, and cannot be rewritten."
        )
    lines.append(
        "Published estimates stand, and the units stay out of later rounds. Your sources, exports "
        "and backups are not touched."
    )
    say("\n".join(lines), error=error)
