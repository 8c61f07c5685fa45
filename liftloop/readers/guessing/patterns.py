"""Spells the paths that the user gave as the `path` of a source."""

import glob
import os
import re
from pathlib import Path

from liftloop.readers.locations.paths import ROUND_PLACEHOLDER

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


def covering_pattern(paths: list[str], has_date_column: bool) -> str:
    """One path that covers all of `paths`: with `{round}`, as it is, or with wildcards.

    A single file that is named after a round gets `{round}` only if no column dates its rows.
    """
    weekly_patterns = {ROUND_ID.sub(ROUND_PLACEHOLDER, glob.escape(path)) for path in paths}
    if len(weekly_patterns) == 1:
        [weekly] = weekly_patterns
        if ROUND_PLACEHOLDER in weekly and (len(paths) > 1 or not has_date_column):
            return weekly
    if len(set(paths)) == 1:
        return paths[0]
    prefix = _shared_prefix(paths).rstrip(_DATE_CHARACTERS)
    remainders = [path.removeprefix(prefix) for path in paths]
    suffix = _shared_suffix(remainders).lstrip(_DATE_CHARACTERS)
    differing_folders = remainders[0].removesuffix(suffix).count("/")
    return glob.escape(prefix) + "*/" * differing_folders + "*" + glob.escape(suffix)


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
