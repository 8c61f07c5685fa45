"""Every error that liftloop raises on purpose.

The command line prints the message and exits with `exit_code`.
"""

from collections.abc import Iterable
from difflib import get_close_matches

_NAMES_LISTED = 20


class LiftloopError(Exception):
    """The root of liftloop's errors. Its message names what is wrong and how to fix it.

    Attributes:
        exit_code: What the command line exits with: 1 for a failure of no other kind, 2 for usage
            or config, 3 for data that is refused or awaited, and 4 for a mismatch in an audit.
    """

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
    """Suggests what was meant by an unknown name.

    Args:
        name: What the user gave.
        known: The names that exist, in the order in which to list them.

    Returns:
        A sentence, with a leading space, that offers the closest known name or else lists some.
        It is empty if no name is known.
    """
    by_folded_case = {option.casefold(): option for option in known}
    if not by_folded_case:
        return ""
    closest = get_close_matches(name.casefold(), by_folded_case, n=1)
    if closest:
        return f" Did you mean {by_folded_case[closest[0]]!r}?"
    options = list(by_folded_case.values())
    listed = ", ".join(options[:_NAMES_LISTED])
    if len(options) > _NAMES_LISTED:
        listed += f" and {len(options) - _NAMES_LISTED} more"
    return f" Choose from: {listed}."
