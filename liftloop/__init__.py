"""Weekly incrementality rounds that fuse advertising logs with experiments."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from liftloop.errors import (
    AuditError,
    ConfigError,
    DataError,
    LiftloopError,
    ParameterError,
    WaitingError,
)

if TYPE_CHECKING:
    from liftloop.project import Project

__version__ = "0.2.0"
__all__ = [
    "AuditError",
    "ConfigError",
    "DataError",
    "LiftloopError",
    "ParameterError",
    "Project",
    "WaitingError",
]


def __getattr__(name: str) -> Any:
    """Loads `Project` on first use, so that `liftloop.methods` imports without the pipeline."""
    if name == "Project":
        return import_module("liftloop.project").Project
    raise AttributeError(f"module 'liftloop' has no attribute {name!r}")
