"""What `liftloop compare` needs under either score."""

from typing import TYPE_CHECKING, NamedTuple

from liftloop.cli.options import Format
from liftloop.cli.output import print_rows

if TYPE_CHECKING:
    import pandas as pd


class Sizes(NamedTuple):
    """How many tests are run in the first round and in each later one, and over how many rounds."""

    first_tests: int
    tests: int
    rounds: int


def replay_sizes(
    experiments: int, first_tests: int | None, tests: int | None, rounds: int | None
) -> Sizes:
    """Fills in what the user left open, as the options' help says for a project's experiments."""
    first_tests = first_tests or max(experiments // 5, 1)
    tests = tests or max(experiments // 25, 1)
    experiments_to_use = 3 * experiments // 5
    later_rounds = max((experiments_to_use - first_tests) // tests, 1)
    return Sizes(first_tests=first_tests, tests=tests, rounds=rounds or 1 + later_rounds)


def print_frame(table: "pd.DataFrame", form: Format) -> None:
    """Prints a frame's rows, with NaN as a missing value."""
    with_none_for_nan = table.astype(object).where(table.notna(), None)
    print_rows(list(table.columns), with_none_for_nan.to_numpy().tolist(), form)
