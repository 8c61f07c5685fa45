"""Finds a source's files, and copies one so that the bytes hashed are the bytes parsed."""

import glob
import hashlib
import os
import re
import time
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import BinaryIO, Protocol
from urllib.parse import unquote

from liftloop.errors import DataError, ParameterError, WaitingError
from liftloop.schemas.rounds import monday_of

ROUND = "{round}"
ROUND_GLOB = "[0-9][0-9][0-9][0-9]-W[0-9][0-9]"
CHUNK_BYTES = 4 << 20
# File times are coarse, so a file changed this recently could change again and keep them.
RACY_SECONDS = 2.0
# What Spark, Hadoop, Excel and copying tools leave beside the data.
_CLUTTER = re.compile(
    r"(\.|~\$|_(SUCCESS|(common_)?metadata|temporary|started|committed)).*|.*\.(crc|tmp|part)"
)
_TABLE_LOGS = ("_delta_log", ".hoodie")


class Input(Protocol):
    """A local file, an object in S3 or the result of a query."""

    @property
    def name(self) -> str:
        """What manifests and messages call it. It holds no secret."""

    def stamp(self) -> str | None:
        """A text that is cheap to get and changes whenever the content does, or None if there is none to trust."""

    def copy_to(self, target: Path) -> str:
        """Write the content to `target` and return the SHA-256 of what was written."""


@dataclass(frozen=True)
class LocalFile:
    name: str
    path: Path

    def size(self) -> int:
        try:
            return self.path.stat().st_size
        except OSError:
            return 0

    def stamp(self) -> str | None:
        try:
            status = self.path.stat()
        except OSError:
            return None
        is_racy = time.time() - max(status.st_mtime, status.st_ctime) < RACY_SECONDS
        return None if is_racy else _stamp(status)

    def copy_to(self, target: Path) -> str:
        for _ in range(3):
            with self._open() as file:
                before = _stamp(os.fstat(file.fileno()))
                sha256 = write_hashed(iter(lambda: file.read(CHUNK_BYTES), b""), target)
                if _stamp(os.fstat(file.fileno())) == before:
                    return sha256
        raise WaitingError(f"{self.name} is still being written. Run again when it is complete.")

    def _open(self) -> BinaryIO:
        try:
            return self.path.open("rb")
        except FileNotFoundError:
            raise WaitingError(
                f"{self.name} was removed while it was being read. Run again."
            ) from None
        except OSError as error:
            raise DataError(f"{self.name} cannot be opened: {error.strerror}.") from None


def _stamp(status: os.stat_result) -> str:
    return f"{status.st_size}:{status.st_mtime_ns}:{status.st_ctime_ns}:{status.st_dev}:{status.st_ino}"


def write_hashed(chunks: Iterable[bytes], target: Path) -> str:
    sha256 = hashlib.sha256()
    with target.open("wb") as file:
        for chunk in chunks:
            sha256.update(chunk)
            file.write(chunk)
    return sha256.hexdigest()


def find_files(pattern: str, project: Path) -> list[Input]:
    """What `pattern` matches for any round, by name. A folder stands for all the files under it."""
    if pattern.startswith("s3://"):
        from liftloop.readers.locations.s3 import find_objects

        return list(find_objects(pattern))
    paths = [project / Path(pattern).expanduser()]
    if not paths[0].exists():  # A name such as "export [1].csv" is not a glob.
        wanted = str(Path(pattern.replace(ROUND, ROUND_GLOB)).expanduser())
        matched = glob.glob(wanted, root_dir=project, recursive=True)  # noqa: PTH207 (it may be absolute)
        paths = [
            project / match for match in matched if not is_clutter(_below_fixed_part(match, wanted))
        ]
    files = {file for path in paths for file in (_files_under(path) if path.is_dir() else [path])}
    return sorted(
        (LocalFile(_name(file, project), file) for file in files), key=lambda file: file.name
    )


def _below_fixed_part(match: str, pattern: str) -> str:
    fixed = re.split(r"[*?[]", pattern)[0]
    return match[fixed.rfind("/") + 1 :]


def _files_under(folder: Path) -> list[Path]:
    refuse_table_log(folder.name, [entry.name for entry in folder.iterdir()])
    found = (path for path in folder.rglob("*") if path.is_file())
    return [path for path in found if not is_clutter(path.relative_to(folder).as_posix())]


def refuse_table_log(folder: str, entries: Iterable[str]) -> None:
    if set(entries).intersection(_TABLE_LOGS):
        raise DataError(
            f"{folder} is a Delta or Hudi table, whose files include deleted rows. Export it as plain Parquet, "
            "or read it with a query."
        )


def _name(path: Path, project: Path) -> str:
    name = (path.relative_to(project) if path.is_relative_to(project) else path).as_posix()
    return os.fsencode(name).decode("utf-8", "backslashreplace")


def is_clutter(relative: str) -> bool:
    return any(_CLUTTER.fullmatch(part) for part in relative.split("/") if part not in (".", ".."))


def round_in_name(pattern: str, name: str) -> str | None:
    """The round that stands for `{round}` in a matched file's name."""
    if ROUND not in pattern:
        return None
    before, after = pattern.split(ROUND)[:2]
    before, after = re.split(r"[*?\]/]", before)[-1], re.split(r"[*?[/]", after)[0]
    # A round written out earlier in the pattern, as in exports-2026-W01/{round}.csv, is not the one meant.
    candidate = re.escape(before) + r"(\d{4}-W\d\d)" + re.escape(after)
    round_id = re.findall(candidate, name)[len(re.findall(candidate, pattern.split(ROUND)[0]))]
    try:
        monday_of(round_id)
    except ParameterError as error:
        raise DataError(f"{name}: {error} Rename the file.") from None
    return round_id


def partitions_of(name: str) -> dict[str, str]:
    """The `key=value` folders above a file, as Hive, Spark and Arrow write them."""
    pairs = (folder.split("=", 1) for folder in PurePosixPath(name).parts[:-1] if "=" in folder)
    return {
        unquote(key): "" if value == "__HIVE_DEFAULT_PARTITION__" else unquote(value)
        for key, value in pairs
    }
