"""Reads and checks `liftloop.toml`."""

import codecs
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from liftloop.errors import ConfigError
from liftloop.schemas.config.mistakes import describe_mistakes
from liftloop.schemas.config.root import Config

CONFIG_NAME = "liftloop.toml"


def config_path(project: Path) -> Path:
    """Finds the config file of a project.

    Args:
        project: The project's folder.

    Returns:
        The path of its `liftloop.toml`.

    Raises:
        ConfigError: If there is none.
    """
    path = project / CONFIG_NAME
    if not path.is_file():
        raise ConfigError(
            f"There is no {CONFIG_NAME} in {project}. Name the project's folder with --project, "
            "start one with `liftloop init FILE...`, or try `liftloop demo`."
        )
    return path


def load_config(project: Path) -> Config:
    """Reads and checks the config of a project.

    Args:
        project: The project's folder.

    Returns:
        Its settings.

    Raises:
        ConfigError: If the file is missing, is not TOML or has mistakes.
    """
    path = config_path(project)
    try:
        values = tomllib.loads(_read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise ConfigError(
            f'{path} is not valid TOML: {error}. Text needs straight quotes: key = "value".'
        ) from None
    return parse_config(values, str(path))


def parse_config(values: Mapping[str, Any], origin: str = CONFIG_NAME) -> Config:
    """Checks the values of a config.

    Args:
        values: The parsed TOML.
        origin: Where it came from, for messages.

    Returns:
        The settings.

    Raises:
        ConfigError: With a line for each mistake.
    """
    try:
        return Config.model_validate(values)
    except ValidationError as error:
        lines = [f"{origin}: {mistake}" for mistake in describe_mistakes(error)]
        raise ConfigError("\n".join(lines)) from None


def _read_text(path: Path) -> str:
    """Reads a file as UTF-8, or as UTF-16 if its byte order mark says so."""
    content = path.read_bytes()
    is_utf16 = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        return content.decode("utf-16" if is_utf16 else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise ConfigError(
            f"{path}, line {line}: this is not UTF-8 text. Save the file as UTF-8."
        ) from None
