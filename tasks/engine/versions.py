"""The versions of the code that a manifest records."""

import hashlib
import platform
from functools import cache
from importlib.metadata import version
from importlib.resources import files
from pathlib import Path

from liftloop import __version__

_PACKAGES = ("methods", "readers", "report", "schemas", "tasks", "warehouse")
_SOURCE_SUFFIXES = (".py", ".j2", ".css", ".js")  # the report's templates shape an output too
_LIBRARIES = (
    "altair",
    "duckdb",
    "great-expectations",
    "jinja2",
    "numba",
    "numpy",
    "pandas",
    "prefect",
    "pyarrow",
    "scikit-learn",
    "scipy",
)


@cache
def versions() -> dict[str, str]:
    """The versions of liftloop, Python and the libraries, and a hash of liftloop's own code."""
    own = {"liftloop": __version__, "code": _code_hash(), "python": platform.python_version()}
    return own | {name: version(name) for name in _LIBRARIES}


def result_shaping_files() -> list[Path]:
    """The files of liftloop whose content can change what a round stores."""
    paths = sorted(Path(str(files("liftloop"))).glob("*.py"))
    for package in _PACKAGES:
        paths += sorted(Path(str(files(f"liftloop.{package}"))).rglob("*"))
    return [path for path in paths if path.suffix in _SOURCE_SUFFIXES]


def _code_hash() -> str:
    code = hashlib.sha256()
    for path in result_shaping_files():
        code.update(path.read_bytes())
    return code.hexdigest()[:16]
