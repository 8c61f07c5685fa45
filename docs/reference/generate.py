"""Writes the reference pages in this folder from the code: `make docs`."""

import json
from collections.abc import Iterator
from enum import EnumType
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

import typer.main
from pydantic import BaseModel
from pydantic.fields import FieldInfo

from docs.reference.markdown import table
from docs.reference.python_api import python_page
from liftloop.cli.main import build_app
from liftloop.schemas import catalog
from liftloop.schemas.config import Config
from liftloop.schemas.config.section import section_model
from liftloop.schemas.config.source import Source
from liftloop.warehouse.build import RUN_COLUMNS


def pages() -> dict[str, str]:
    """Each page's text, by file name."""
    parts = {
        "config.md": _config(),
        "cli.md": _cli(),
        "tables.md": _tables(),
        "statuses.md": _statuses(),
        "python.md": python_page(),
    }
    notice = "<!-- Written by `make docs` from the code. -->"
    return {name: "\n\n".join([notice, *blocks]) + "\n" for name, blocks in parts.items()}


def _first_paragraph(text: str | None) -> str:
    return " ".join((text or "").split("\n\n")[0].split())


def _config() -> Iterator[str]:
    yield "# Config"
    yield (
        "The keys of `liftloop.toml`. Only `[project]` and one source are required. An unknown key "
        "is an error."
    )
    for name, field in Config.model_fields.items():
        yield from _section(name, section_model(field.annotation))
    yield "## Keys of every source"
    yield _keys(Source.model_fields)


def _section(name: str, model: type[BaseModel] | None) -> Iterator[str]:
    if model is None:
        return
    shared = Source.model_fields if issubclass(model, Source) else {}
    also = (
        " It also takes `path` and the other [keys of every source](#keys-of-every-source)."
        if shared
        else ""
    )
    yield f"## [{name}]"
    yield _first_paragraph(model.__doc__) + also
    yield _keys({key: field for key, field in model.model_fields.items() if key not in shared})
    for key, field in model.model_fields.items():
        yield from _section(f"{name}.{key}", section_model(field.annotation))


def _keys(fields: dict[str, FieldInfo]) -> str:
    rows = [
        (f"`{key}`", _default(field), f"{field.description}{_choices(field)}")
        for key, field in fields.items()
    ]
    return table(("Key", "Default", "Meaning"), rows)


def _default(field: FieldInfo) -> str:
    if field.is_required():
        return "required"
    value = field.get_default(call_default_factory=True)
    return "" if value in (None, "", [], {}, ()) else f"`{json.dumps(value)}`"


def _choices(field: FieldInfo) -> str:
    kinds = (field.annotation, *get_args(field.annotation))
    choices = [
        f"`{choice}`" for kind in kinds if get_origin(kind) is Literal for choice in get_args(kind)
    ]
    named = all(choice in (field.description or "") for choice in choices)
    return "" if named else f" Choices: {', '.join(choices)}."


def _cli() -> Iterator[str]:
    yield "# Commands"
    yield (
        "Exit codes: 0 done, 1 unexpected, 2 usage or config, 3 data refused or not yet arrived, "
        "4 an audit found a mismatch. Results go to standard output, progress and errors to "
        "standard error. `LIFTLOOP_DEBUG=1` shows the traceback of an unexpected error."
    )
    yield from _commands(typer.main.get_command(build_app()), "liftloop")


def _commands(group: Any, prefix: str) -> Iterator[str]:
    for name, command in sorted(group.commands.items()):
        if hasattr(command, "commands"):
            yield from _commands(command, f"{prefix} {name}")
            continue
        yield f"## {prefix} {name}"
        yield command.help
        yield table(("Argument", "Default", "Meaning"), map(_parameter, command.params))


def _parameter(parameter: Any) -> tuple[str, str, str]:
    is_option = parameter.param_type_name == "option"
    names = [*parameter.opts, *parameter.secondary_opts] if is_option else [parameter.name.upper()]
    default = getattr(parameter.default, "value", parameter.default)
    shown = (
        "required"
        if parameter.required
        else ""
        if default is None or default is False
        else f"`{default}`"
    )
    kind = parameter.type_descriptor.annotation
    choices = (
        ", ".join(f"`{choice.value}`" for choice in kind) if isinstance(kind, EnumType) else ""
    )
    return (
        ", ".join(f"`{name}`" for name in names),
        shown,
        f"{parameter.help or ''} {choices and f'Choices: {choices}.'}",
    )


def _tables() -> Iterator[str]:
    yield "# Tables"
    yield (
        "The tables of `warehouse.duckdb`, for `liftloop sql`, `show` and `export`. Each has "
        "`round_id` and shows the current version of every round. `history.<table>` shows every "
        "version, with a `run_id`, and `history.artifacts` lists each run's files. Ids are text."
    )
    yield "## runs"
    yield "The run that published a round."
    yield table(
        ("Column", "Type", "Meaning"),
        ((f"`{n}`", kind.lower(), why) for n, (kind, why) in RUN_COLUMNS.items()),
    )
    for name, entry in sorted(catalog.tables().items()):
        yield f"## {name}"
        yield entry.about + (" A view over Parquet." if entry.unit_level else "")
        yield table(
            ("Column", "Type", "Meaning"),
            ((f"`{column}`", *about) for column, about in entry.columns.items()),
        )


def _statuses() -> Iterator[str]:
    yield "# Statuses and checks"
    for title, entries in (
        ("Statuses", catalog.statuses()),
        ("Checks, when they fail", catalog.checks()),
    ):
        yield f"## {title}"
        yield table(
            ("Name", "Meaning", "What to do"),
            ((f"`{name}`", *entries[name]) for name in sorted(entries)),
        )


if __name__ == "__main__":
    for file_name, text in pages().items():
        (Path(__file__).parent / file_name).write_text(text, encoding="utf-8")
