"""Describes what users may rely on: Python names, commands, config keys, tables and stages.

`python -m tests.promises.surface` prints the description. A release saves it in `released/`.
"""

import dataclasses
import inspect
import json
from enum import EnumType
from importlib import import_module
from typing import Literal, get_args, get_origin

import typer.main

from docs.reference.python_api import promised_names
from liftloop.cli.main import build_app
from liftloop.flows.order import STAGES
from liftloop.schemas import catalog
from liftloop.schemas.config import Config
from liftloop.schemas.config.section import section_model
from liftloop.schemas.reasons import REASONS
from liftloop.warehouse.build import RUN_COLUMNS

# The manual of 0.1.0 imported it from here.
OLD_PATHS = {"liftloop.simulate.reference": ["ReferenceScenario"]}


def describe():
    """One entry for each promise. An entry's value, such as a default, is part of the promise."""
    return {**python_names(), **commands(), **config_keys(), **stored_names()}


def python_names():
    by_module = promised_names() | OLD_PATHS
    paths = [(module, name) for module, names in by_module.items() for name in names]
    found = {}
    for module, name in paths:
        thing = getattr(import_module(module), name)
        label = f"python {module}.{name}"
        if inspect.isclass(thing):
            found |= of_class(label, thing)
        elif hasattr(thing, "fn"):
            found |= of_function(label, thing.fn) | {f"{label} flow name": thing.name}
        else:
            found |= of_function(label, thing)
    return found


def of_class(label, kind):
    if issubclass(kind, Exception):
        bases = {f"{label} is a {base.__name__}": "base" for base in kind.__mro__[1:-1]}
        return {label: f"exit code {kind.exit_code}", **bases}
    found = of_function(label, kind)
    if dataclasses.is_dataclass(kind):
        names = [field.name for field in dataclasses.fields(kind)]
        found |= {f"{label}.{name}": "attribute" for name in names if not name.startswith("_")}
    for name, member in inspect.getmembers(kind):
        if name.startswith("_"):
            continue
        if inspect.isfunction(member) or inspect.ismethod(member):
            found |= of_function(f"{label}.{name}", member)
        else:
            found[f"{label}.{name}"] = "attribute"
    return found


def of_function(label, function):
    found = {label: "callable"}
    parameters = inspect.signature(function).parameters.values()
    for position, parameter in enumerate(parameters):
        if parameter.name == "self" or parameter.name.startswith("_"):
            continue
        entry = f"{label}({parameter.name})"
        is_variadic = parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
        if is_variadic:
            found[entry] = "any number"
        elif parameter.default is parameter.empty:
            found[entry] = "required"
        else:
            found[entry] = f"default {parameter.default!r}"
        if parameter.kind is parameter.POSITIONAL_OR_KEYWORD:
            found[f"{entry} position"] = str(position)
    return found


def commands(group=None, label="command liftloop"):
    group = group or typer.main.get_command(build_app())
    found = {label: "command"}
    arguments = [item for item in group.params if item.param_type_name != "option"]
    for parameter in group.params:
        default = getattr(parameter.default, "value", parameter.default)
        value = "required" if parameter.required else f"default {default}"
        if parameter in arguments:
            spellings = [f"argument {arguments.index(parameter)}"]
        else:
            spellings = [*parameter.opts, *parameter.secondary_opts]
        found |= {f"{label}({spelling})": value for spelling in spellings}
        kind = parameter.type_descriptor.annotation
        if isinstance(kind, EnumType):
            found |= {f"{label}({spellings[0]}) = {choice.value}": "choice" for choice in kind}
    for name, command in getattr(group, "commands", {}).items():
        found |= commands(command, f"{label} {name}")
    return found


def config_keys(model=Config, label="config liftloop.toml"):
    found = {label: "section"}
    for key, field in model.model_fields.items():
        entry = f"{label}({key})"
        section = section_model(field.annotation)
        if field.is_required():
            found[entry] = "required"
        elif section:
            found[entry] = "optional"
        else:
            found[entry] = f"default {field.get_default(call_default_factory=True)!r}"
        for kind in (field.annotation, *get_args(field.annotation)):
            if get_origin(kind) is Literal:
                found |= {f"{entry} = {choice}": "choice" for choice in get_args(kind)}
        if section:
            found |= config_keys(section, f"{label}.{key}")
    return found


def stored_names():
    found = {f"table runs.{name}": column[0] for name, column in RUN_COLUMNS.items()}
    for table in catalog.tables().values():
        found |= {f"table {table.name}.{name}": kind for name, kind in table.types.items()}
    found |= {f"status {name}": "status" for name in catalog.statuses()}
    found |= {f"check {name}": "check" for name in catalog.checks()}
    found |= {f"quarantine reason {name}": "reason" for name in REASONS}
    found |= {f"stage {stage.name}": "stage" for stage in STAGES}
    return found


def broken_promises(released, current):
    """What a program written against `released` would trip on. Additions are allowed."""
    broken = []
    for entry, promised in released.items():
        if entry not in current:
            broken.append(f"{entry} is gone")
        elif current[entry] != promised and promised != "required":
            broken.append(f"{entry} was {promised} and is now {current[entry]}")
    for entry, value in current.items():
        owner = entry.partition("(")[0]
        if value == "required" and entry not in released and owner in released:
            broken.append(f"{entry} is new and required")
    return broken


if __name__ == "__main__":
    print(json.dumps(describe(), indent=0, sort_keys=True))
