"""A folder that the demo may fill and empty again, for as long as nobody has made it their own.

The demo records the hash of each input that it writes. Any other input is the user's.
"""

import json
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from liftloop.errors import ConfigError
from liftloop.warehouse.files import file_hash
from liftloop.warehouse.store import STORE_NAME

DEFAULT_NAME = "liftloop-demo"
_RECORD = ".demo.json"
_NOT_INPUTS = (_RECORD, STORE_NAME, "warehouse.duckdb", "report.html")


def claim(folder: Path | None) -> Path:
    """Provides an empty folder for the demo.

    An earlier demo is cleared away only if none of its inputs was edited and no file was added.

    Args:
        folder: The folder to use, or None for the first of liftloop-demo, liftloop-demo-2... that
            is free.
    """
    if folder is None:
        folder = _first_free_folder()
    elif not _is_free(folder):
        raise ConfigError(
            f"{folder} holds files that the demo did not write, or that were changed since, and "
            "was left as it is. Give --project a new or empty folder."
        )
    folder.mkdir(parents=True, exist_ok=True)
    _empty(folder)
    return folder


@contextmanager
def writing(folder: Path) -> Iterator[None]:
    """Records the files written inside the block as the demo's own, also if it is interrupted."""
    existing = _input_hashes(folder)
    recorded = _recorded_hashes(folder)
    try:
        yield
    finally:
        for name, digest in _input_hashes(folder).items():
            if name not in existing:
                recorded[name] = digest
        (folder / _RECORD).write_text(json.dumps(recorded, indent=1), encoding="utf-8")


def _first_free_folder() -> Path:
    folder = Path(DEFAULT_NAME)
    number = 1
    while not _is_free(folder):
        number += 1
        folder = Path(f"{DEFAULT_NAME}-{number}")
    return folder


def _is_free(folder: Path) -> bool:
    """Whether a path is unused, an empty folder, or a demo whose inputs are as it wrote them."""
    if not folder.is_dir():
        return not folder.exists() and not folder.is_symlink()
    if not any(folder.iterdir()):
        return True
    recorded = _recorded_hashes(folder)
    if not recorded:
        return False
    return all(recorded.get(name) == digest for name, digest in _input_hashes(folder).items())


def _empty(folder: Path) -> None:
    # The record goes last, so that an interruption leaves a folder that is still the demo's.
    for path in sorted(folder.iterdir(), key=lambda path: path.name == _RECORD):
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path)
        else:
            path.unlink()


def _recorded_hashes(folder: Path) -> dict[str, str]:
    """The hash of each input that the demo wrote. A missing or damaged record lists none."""
    try:
        return dict(json.loads((folder / _RECORD).read_bytes()))
    except (OSError, ValueError, TypeError):
        return {}


def _input_hashes(folder: Path) -> dict[str, str]:
    """The hash of each file that running the project would not make again, by relative path."""
    hashes = {}
    for entry in folder.iterdir():
        if entry.name in _NOT_INPUTS:
            continue
        for path in (entry, *entry.rglob("*")):
            if path.is_file():
                hashes[path.relative_to(folder).as_posix()] = file_hash(path)
    return hashes
