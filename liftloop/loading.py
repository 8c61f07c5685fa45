"""Imports large libraries quickly."""

import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module


def load(*modules: str) -> None:
    """Imports those of the modules that are not imported yet, with the garbage collector paused."""
    if missing := [name for name in modules if name not in sys.modules]:
        with making_lasting_objects():
            for name in missing:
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
