"""Every error that liftloop raises on purpose. The command line prints the message and exits with `exit_code`."""

from collections.abc import Iterable
from difflib import get_close_matches


class LiftloopError(Exception):
    """The root of liftloop's errors. Its message names what is wrong and how to fix it."""

    exit_code = 1


class ConfigError(LiftloopError):
    """The config, or the way a command was called, is wrong."""

    exit_code = 2


class ParameterError(ConfigError, ValueError):
    """A library function got an argument it cannot use."""


class DataError(LiftloopError):
    """An input was refused. Trying again does not help until the input changes."""

    exit_code = 3


class WaitingError(LiftloopError):
    """A round's data has not arrived yet. Trying again later may help."""

    exit_code = 3


class AuditError(LiftloopError):
    """Stored data is missing, or differs from what its manifest records."""

    exit_code = 4


def did_you_mean(name: str, known: Iterable[str]) -> str:
    """A sentence, with a leading space, that offers the closest known name or else lists some."""
    by_folded = {option.casefold(): option for option in known}
    close = get_close_matches(name.casefold(), by_folded, n=1)
    if close:
        return f" Did you mean {by_folded[close[0]]!r}?"
    options = list(by_folded.values())
    shown = ", ".join(options[:20]) + (
        f" and {len(options) - 20} more" if len(options) > 20 else ""
    )
    return f" Choose from: {shown}." if options else ""
