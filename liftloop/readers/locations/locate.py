"""Finds the files that a source's path matches."""

import os
from glob import glob
from pathlib import Path

from liftloop.readers.locations.inputs import Input, LocalFile
from liftloop.readers.locations.paths import (
    TABLE_LOGS,
    glob_for_any_round,
    is_clutter,
    is_clutter_match,
    table_log_error,
)
from liftloop.readers.locations.s3 import S3_SCHEME, find_objects


def find_files(pattern: str, project: Path) -> list[Input]:
    """The files that a source's path matches for any round, sorted by name.

    Args:
        pattern: A path or glob, local or in S3, that may hold `{round}`. A folder stands for all
            the files under it.
        project: The folder that a relative path starts from.
    """
    if pattern.startswith(S3_SCHEME):
        return list(find_objects(pattern))
    paths: set[Path] = set()
    for match in _local_matches(pattern, project):
        paths.update(_files_under(match) if match.is_dir() else [match])
    names_one_file = (project / Path(pattern).expanduser()).is_file()
    if not names_one_file:
        _refuse_tables_above(paths, project)
    files = [LocalFile(name=_display_name(path, project), path=path) for path in paths]
    return sorted(files, key=lambda file: file.name)


def _local_matches(pattern: str, project: Path) -> list[Path]:
    literal_path = project / Path(pattern).expanduser()
    if literal_path.exists():  # A name such as "export [1].csv" is not a glob.
        return [literal_path]
    wanted = str(Path(glob_for_any_round(pattern)).expanduser())
    matches = glob(wanted, root_dir=project, recursive=True)  # noqa: PTH207 (it may be absolute)
    return [project / match for match in matches if not is_clutter_match(match, wanted)]


def _refuse_tables_above(files: set[Path], project: Path) -> None:
    """Raises DataError if some file lies in a Delta or Hudi table, however deep."""
    folders = {file.parent for file in files}
    real_folders = [folder.resolve() for folder in folders]
    for folder in sorted({above for real in real_folders for above in (real, *real.parents)}):
        if any(os.path.isdir(folder / log) for log in TABLE_LOGS):  # noqa: PTH112 (never raises)
            raise table_log_error(_display_name(folder, project.resolve()))


def _files_under(folder: Path) -> list[Path]:
    files = (path for path in folder.rglob("*") if path.is_file())
    return [path for path in files if not is_clutter(path.relative_to(folder).as_posix())]


def _display_name(path: Path, project: Path) -> str:
    """The path as valid UTF-8, relative to the project if it is inside it."""
    if path.is_relative_to(project):
        path = path.relative_to(project)
    return os.fsencode(path.as_posix()).decode("utf-8", "backslashreplace")
