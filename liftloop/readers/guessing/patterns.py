"""Spells the paths that the user gave as the `path` of a source."""

import glob
import os
import re
from fnmatch import fnmatch
from pathlib import Path

from liftloop.errors import ConfigError
from liftloop.readers.locations.locate import find_files
from liftloop.readers.locations.paths import ROUND_PLACEHOLDER
from liftloop.schemas.config.load import CONFIG_NAME

ROUND_ID = re.compile(r"\d{4}-W\d\d")
# What paths share of a date or a number is left to the wildcard, as later files will differ.
_DATE_CHARACTERS = "0123456789-"


def relative_to_project(path: Path, project: Path) -> str:
    """The path relative to the project if it is inside it, so that the folder can move."""
    path = Path(os.path.normpath(path.absolute()))
    project = Path(os.path.normpath(project.absolute()))
    if path.is_relative_to(project):
        path = path.relative_to(project)
    return path.as_posix()


def choose_pattern(paths: list[str], project: Path, is_dated: bool) -> str:
    """One path that covers all of `paths` and no other file that is there now.

    Args:
        paths: Files and folders, as the config spells them.
        project: The folder that they start from.
        is_dated: Whether the rows have their round without `{round}` in the path.

    Raises:
        ConfigError: There is no such path.
    """
    folder = project.resolve()
    given = {file.name for path in paths for file in find_files(path, folder)}
    patterns = _covering_patterns(paths, is_dated)
    strays: set[str] = set()
    for pattern in patterns:
        matched = {file.name for file in find_files(pattern, folder)}
        if fnmatch(CONFIG_NAME, pattern):  # which is about to be written
            matched.add(CONFIG_NAME)
        if matched == given:
            return pattern
        strays = strays or matched - given
    fault = f"also matches {min(strays)}" if strays else "misses some of them"
    raise ConfigError(
        f"{', '.join(paths)} would be one source, but the path {patterns[0]} {fault}. Move the "
        "files of this source into a folder of their own, or give init all that the path matches."
    )


def _covering_patterns(paths: list[str], is_dated: bool) -> list[str]:
    """The paths that may cover all of `paths`, from that which best takes in later files."""
    patterns = []
    weekly_patterns = {ROUND_ID.sub(ROUND_PLACEHOLDER, glob.escape(path)) for path in paths}
    weekly = weekly_patterns.pop()
    if not weekly_patterns and ROUND_PLACEHOLDER in weekly:
        if not is_dated:
            return [weekly]
        if len(paths) > 1:
            patterns.append(weekly)
    if len(set(paths)) == 1:
        return [paths[0]]

    prefix = _shared_prefix(paths).rstrip(_DATE_CHARACTERS)
    remainders = [path.removeprefix(prefix) for path in paths]
    suffix = _shared_suffix(remainders).lstrip(_DATE_CHARACTERS)
    middles = [remainder.removesuffix(suffix) for remainder in remainders]
    wildcards = "*/" * middles[0].count("/") + "*"
    shortest = min(map(len, middles))
    # Each position that all of the names have, as the characters that they have there.
    letters = "".join(_any_of({middle[index] for middle in middles}) for index in range(shortest))
    forms = [wildcards]
    if shortest:
        forms.append(_any_of({middle[0] for middle in middles}) + wildcards)
        forms.append(letters + "*" * (shortest < max(map(len, middles))))
    return patterns + [glob.escape(prefix) + form + glob.escape(suffix) for form in forms]


def _any_of(characters: set[str]) -> str:
    """A glob for one of the characters."""
    if len(characters) == 1:
        return glob.escape(next(iter(characters)))
    if not all(character.isalnum() for character in characters):
        return "?"
    return f"[{''.join(sorted(characters))}]"


def _shared_prefix(texts: list[str]) -> str:
    prefix = texts[0]
    while not all(text.startswith(prefix) for text in texts):
        prefix = prefix[:-1]
    return prefix


def _shared_suffix(texts: list[str]) -> str:
    suffix = texts[0]
    while not all(text.endswith(suffix) for text in texts):
        suffix = suffix[1:]
    return suffix
