"""Words pydantic's complaints about a config for the person who wrote it."""

import re
from collections.abc import Mapping
from itertools import pairwise
from typing import Any, NamedTuple

from pydantic import BaseModel, ValidationError

from liftloop.errors import did_you_mean
from liftloop.schemas.config.platform import NAMED_FORM
from liftloop.schemas.config.root import Config
from liftloop.schemas.config.section import section_model

_Keys = tuple[str, ...]


class _Place(NamedTuple):
    """Where in the config a mistake is.

    Attributes:
        keys: The section and the keys that lead to it; none if it concerns the whole file.
        allowed_keys: The keys that may stand where the last of them does.
    """

    keys: _Keys
    allowed_keys: list[str]


def describe_mistakes(error: ValidationError) -> list[str]:
    """One line for each place in the config that is wrong, with unknown keys first."""
    complaints = sorted(error.errors(), key=lambda entry: entry["type"] != "extra_forbidden")
    lines: dict[_Keys, str] = {}
    for complaint in complaints:
        place = _locate(complaint["loc"])
        lines.setdefault(place.keys, _describe(complaint, place))
    # A key that takes text or a table fails as both: keep the complaint that reaches inside the
    # table.
    return [
        line for keys, line in lines.items() if not any(_is_inside(other, keys) for other in lines)
    ]


def _is_inside(inner: _Keys, outer: _Keys) -> bool:
    return len(inner) > len(outer) and inner[: len(outer)] == outer


def _locate(location: tuple[int | str, ...]) -> _Place:
    """Follows pydantic's path to a mistake, as far as it leads through tables."""
    model: type[BaseModel] | None = Config
    keys: list[str] = []
    allowed_keys: list[str] = []
    for before, step in pairwise(["", *map(str, location)]):
        if model is None:
            break
        if before == NAMED_FORM:  # the step is the NAME of a section such as [platform.NAME]
            keys[-1] += f".{step}"
            continue
        field = model.model_fields.get(step)
        if field is None and _is_union_label(step, model):
            continue
        keys.append(step)
        allowed_keys = list(model.model_fields)
        model = None if field is None else section_model(field.annotation)
    return _Place(keys=tuple(keys), allowed_keys=allowed_keys)


def _is_union_label(step: str, model: type[BaseModel]) -> bool:
    """Whether a step is no key, but pydantic's name for the member of a union that it tried."""
    return step in ("str", model.__name__) or "[" in step


def _describe(complaint: Mapping[str, Any], place: _Place) -> str:
    name = _name_of(place.keys)
    kind = complaint["type"]
    if kind == "extra_forbidden":
        noun = "key" if len(place.keys) > 1 else "section"
        return f"{name} is not a known {noun}.{did_you_mean(place.keys[-1], place.allowed_keys)}"
    # A missing item of a list has a number where a missing key has a name.
    if kind == "missing" and isinstance(complaint["loc"][-1], str):
        return f"{name} is missing. Add it."
    if kind == "value_error":
        message = str(complaint["ctx"]["error"])
        if re.match(r"\w+ is missing", message):  # a key that only some forms of a section need
            return f"{name} {message}"
        return f"{name}: {message}" if name else message

    if kind == "model_type":
        expected = "should be a table of keys"
    else:
        expected = complaint["msg"].removeprefix("Input ")
    return f"{name} is {complaint['input']!r}, but {_lower_first(expected)}."


def _name_of(keys: _Keys) -> str:
    """The keys as the user knows them, such as `[observations] exposures.unit`."""
    if not keys:
        return ""
    section, *inner_keys = keys
    return f"[{section}] {'.'.join(inner_keys)}".strip()


def _lower_first(text: str) -> str:
    return text[0].lower() + text[1:]
