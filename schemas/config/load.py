"""Reads `liftloop.toml`, and words its mistakes for the person who wrote it."""

import codecs
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, get_args

from pydantic import BaseModel, ValidationError

from liftloop.errors import ConfigError, did_you_mean
from liftloop.schemas.config.root import Config

CONFIG_NAME = "liftloop.toml"


def config_path(project: Path) -> Path:
    """The config file of a project folder, which must have one."""
    path = project / CONFIG_NAME
    if not path.is_file():
        raise ConfigError(
            f"There is no {CONFIG_NAME} in {project}. Name the project's folder with --project, "
            "start one with `liftloop init FILE...`, or try `liftloop demo`."
        )
    return path


def load_config(project: Path) -> Config:
    """The checked config of a project folder."""
    path = config_path(project)
    raw = path.read_bytes()
    try:
        text = raw.decode(
            "utf-16" if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig"
        )
        values = tomllib.loads(text)
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise ConfigError(
            f"{path}, line {line}: this is not UTF-8 text. Save the file as UTF-8."
        ) from None
    except tomllib.TOMLDecodeError as error:
        raise ConfigError(
            f'{path} is not valid TOML: {error}. Text needs straight quotes: key = "value".'
        ) from None
    return parse_config(values, str(path))


def parse_config(values: Mapping[str, Any], origin: str = CONFIG_NAME) -> Config:
    """The checked config for the parsed TOML `values`. Messages name `origin`."""
    try:
        return Config.model_validate(values)
    except ValidationError as error:
        problems: dict[tuple[str, ...], str] = {}
        for detail in sorted(
            error.errors(), key=lambda detail: detail["type"] != "extra_forbidden"
        ):
            keys, siblings = _locate(detail["loc"])
            problems.setdefault(keys, _explain(detail, keys, siblings))
        # A key that takes text or a table fails as both: keep the complaint that reaches inside the table.
        lines = [
            text
            for keys, text in problems.items()
            if not any(len(other) > len(keys) and other[: len(keys)] == keys for other in problems)
        ]
        raise ConfigError("\n".join(f"{origin}: {line}" for line in lines)) from None


def section_model(annotation: Any) -> type[BaseModel] | None:
    """The model behind a field, if it can be a table."""
    options = (annotation, *get_args(annotation))
    return next(
        (
            option
            for option in options
            if isinstance(option, type) and issubclass(option, BaseModel)
        ),
        None,
    )


def _locate(location: tuple[int | str, ...]) -> tuple[tuple[str, ...], list[str]]:
    """The keys that lead to a problem, without pydantic's union labels, and the keys allowed beside the last."""
    model: type[BaseModel] | None = Config
    keys: list[str] = []
    siblings: list[str] = []
    for step in map(str, location):
        if model is None:
            break
        if step in model.model_fields or not (step in ("str", model.__name__) or "[" in step):
            keys.append(step)
            siblings = list(model.model_fields)
            model = (
                section_model(model.model_fields[step].annotation)
                if step in model.model_fields
                else None
            )
    return tuple(keys), siblings


def _explain(detail: Mapping[str, Any], keys: tuple[str, ...], siblings: list[str]) -> str:
    place = f"[{keys[0]}] {'.'.join(keys[1:])}".strip() if keys else ""
    if detail["type"] == "extra_forbidden":
        return f"{place} is not a known {'key' if len(keys) > 1 else 'section'}.{did_you_mean(keys[-1], siblings)}"
    if detail["type"] == "missing" and isinstance(detail["loc"][-1], str):
        return f"{place} is missing. Add it."
    if detail["type"] == "value_error":
        return f"{place}: {detail['ctx']['error']}".removeprefix(": ")
    wanted = (
        "should be a table of keys"
        if detail["type"] == "model_type"
        else detail["msg"].removeprefix("Input ")
    )
    return f"{place} is {detail['input']!r}, but {wanted[0].lower()}{wanted[1:]}."
