"""Imports large libraries quickly."""

import gc
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from types import ModuleType
from typing import Any

# What a library imports for features that liftloop does not use, at a third of its own cost.
_UNUSED_IMPORTS = {"great_expectations": ("altair", "jsonschema", "scipy.stats")}


def load(*modules: str) -> None:
    """Imports those of the modules that are not imported yet, with the garbage collector paused."""
    if missing := [name for name in modules if name not in sys.modules]:
        with making_lasting_objects():
            for name in missing:
                with _putting_off(_UNUSED_IMPORTS.get(name, ())):
                    import_module(name)


@contextmanager
def making_lasting_objects() -> Iterator[None]:
    """Pauses the garbage collector, and afterwards hides from it all that exists by then.

    Imports make a million objects that last as long as the process. The collector would go through
    them again and again: as they are made, during the work, and at exit.
    """
    was_enabled = gc.isenabled()
    gc.collect(1)  # recent garbage may be large, and must not be kept
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        if was_enabled:
            gc.enable()


class _StandIn(ModuleType):
    """Stands for a module, and imports it when anything is asked of it.

    The standard `LazyLoader` is not safe among threads before Python 3.11.9, and would stay in
    `sys.modules` for every later import.
    """

    def __getattr__(self, name: str) -> Any:
        self.withdraw()
        return getattr(import_module(self.__name__), name)

    def withdraw(self) -> None:
        """Leaves later imports to find the real module."""
        if sys.modules.get(self.__name__) is self:
            sys.modules.pop(self.__name__, None)


@contextmanager
def _putting_off(modules: Sequence[str]) -> Iterator[None]:
    """Gives a stand-in to whatever imports one of these modules within the block."""
    stand_ins = [_StandIn(name) for name in modules]
    for stand_in in stand_ins:
        sys.modules.setdefault(stand_in.__name__, stand_in)
    try:
        yield
    finally:
        for stand_in in stand_ins:
            stand_in.withdraw()
