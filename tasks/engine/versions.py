"""The versions of the code that a manifest records."""

import hashlib
import platform
from functools import cache
from importlib.metadata import version
from importlib.resources import files
from pathlib import Path

from liftloop import __version__

_LIBRARIES = (
    "duckdb",
    "great-expectations",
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
    """liftloop's version, a hash of the code that shapes results, and the versions of Python and the libraries."""
    code = hashlib.sha256()
    for package in ("methods", "readers", "schemas", "tasks"):
        for path in sorted(Path(str(files(f"liftloop.{package}"))).rglob("*.py")):
            code.update(path.read_bytes())
    own = {
        "liftloop": __version__,
        "code": code.hexdigest()[:16],
        "python": platform.python_version(),
    }
    return own | {name: version(name) for name in _LIBRARIES}
