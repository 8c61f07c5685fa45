"""The live line of progress on a terminal. Import it only once standard error is known as one."""

import logging
import re
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

from rich.console import RenderableType
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.spinner import Spinner
from rich.table import Table
from rich.text import Text

from liftloop.cli.output import escape_controls, is_terminal
from liftloop.cli.terminal import console_on
from liftloop.schemas.rounds import weeks_between

_ROUND_STEP = re.compile(r"(\d{4}-W\d\d) ")  # the pipeline starts a round's steps with its id
_BAR_WIDTH = 20
_LEAST_WIDTH_FOR_BAR = 70
_LEAST_WIDTH_FOR_TIME = 50
_FRAMES_PER_SECOND = 6


class LiveHandler(logging.Handler):
    """Shows the present step and the rounds left in one line, and other messages above it.

    Args:
        last_round: The round at which the work ends, if it goes by rounds.
    """

    def __init__(self, last_round: str | None) -> None:
        super().__init__()
        self._last_round = last_round
        self._first_round: str | None = None
        self._step = "Starting"
        self._left = ""
        self._done = 0
        self._total = 0
        self._started = time.monotonic()
        self._console = console_on(sys.stderr)
        self._spinner = Spinner(
            "line" if self._console.options.ascii_only else "dots", style="cyan"
        )
        self._live = Live(
            console=self._console,
            get_renderable=self._line,
            transient=True,
            refresh_per_second=_FRAMES_PER_SECOND,
            redirect_stdout=is_terminal(sys.stdout),  # what is piped must stay in its pipe
        )

    @contextmanager
    def showing(self) -> Iterator[None]:
        """Shows the display, and erases it afterwards.

        That is not left to `close`, which Prefect calls on every handler as it is imported.
        """
        with self._live:
            self._console.show_cursor()  # Rich hides it, and a killed process could not restore it
            yield

    def emit(self, record: logging.LogRecord) -> None:
        """Makes a DEBUG message the present step, and gives any other a line of its own."""
        message = escape_controls(record.getMessage())
        if record.levelno > logging.DEBUG:
            style = "yellow" if record.levelno >= logging.WARNING else ""
            self._console.print(Text(message, style=style), overflow="fold")
            return
        self._step = " ".join(message.split())
        left_before = self._left
        if counted := getattr(record, "counted", None):
            self._done, self._total = counted
        elif in_round := _ROUND_STEP.match(message):
            self._reach_round(in_round[1])
        if self._left != left_before:
            self._live.refresh()

    def _reach_round(self, round_id: str) -> None:
        """Counts the rounds before this one as done. A look back at one of them changes nothing."""
        if self._last_round is None:
            return
        self._first_round = self._first_round or round_id
        self._done = max(self._done, weeks_between(self._first_round, round_id))
        # Stored rounds after the last are restated too, if they build on one that changed.
        self._total = max(weeks_between(self._first_round, self._last_round), self._done) + 1
        left = self._total - self._done
        self._left = f"{left:,} round{'' if left == 1 else 's'} left"

    def _line(self) -> Table:
        """The display. A narrow terminal loses the bar, and then the time."""
        width = self._console.width
        minutes, seconds = divmod(int(time.monotonic() - self._started), 60)
        before: list[RenderableType] = [self._spinner]
        if width >= _LEAST_WIDTH_FOR_TIME:
            before.append(Text(f"{minutes}:{seconds:02d}", style="dim"))
        if self._total and width >= _LEAST_WIDTH_FOR_BAR:
            before.append(
                ProgressBar(self._total, self._done, width=_BAR_WIDTH, complete_style="cyan")
            )
        if self._left:
            before.append(Text(self._left, style="bold"))
        line = Table.grid(padding=(0, 1), expand=True)
        for _ in before:
            line.add_column(no_wrap=True, overflow="crop")
        line.add_column(no_wrap=True, overflow="crop", ratio=1)
        line.add_row(*before, Text(self._step))
        return line
