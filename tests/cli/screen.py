"""Runs Python on a pseudo-terminal, and works out what is left on its screen."""

import fcntl
import os
import pty
import re
import signal
import struct
import subprocess
import sys
import termios
from contextlib import suppress
from dataclasses import dataclass

from tests.conftest import ROOT

ESCAPE = re.compile(r"\x1b\[[0-9;?]*[A-Za-z]")
_STYLING = ("NO_COLOR", "FORCE_COLOR", "COLUMNS", "LINES", "TTY_COMPATIBLE", "TTY_INTERACTIVE")


@dataclass
class Shown:
    """All that the terminal was sent, and what went to standard output if that was a pipe."""

    raw: str
    piped: bytes | None

    @property
    def frames(self):
        """Every line that was ever on the screen."""
        return [line.rstrip() for line in re.split(r"[\r\n]+", ESCAPE.sub("", self.raw))]

    @property
    def lines(self):
        """The lines that remain."""
        lines, row = [""], 0
        for piece in re.split(f"({ESCAPE.pattern}|\r|\n)", self.raw):
            if piece == "\n":
                row += 1
                lines += [""] * (row + 1 - len(lines))
            elif piece == "\x1b[1A":
                row -= 1
            elif piece == "\x1b[2K":
                lines[row] = ""
            elif piece != "\r" and not ESCAPE.fullmatch(piece):
                lines[row] += piece
        return "\n".join(line.rstrip() for line in lines).rstrip().splitlines()


def on_terminal(code, *, width=80, pipe_stdout=False, interrupt_at=None, **variables):
    """Runs code. It gets Ctrl-C's signal once the terminal shows `interrupt_at`."""
    ours, theirs = pty.openpty()
    fcntl.ioctl(theirs, termios.TIOCSWINSZ, struct.pack("HHHH", 40, width, 0, 0))
    environment = {name: value for name, value in os.environ.items() if name not in _STYLING}
    environment |= {"TERM": "xterm", "PYTHONIOENCODING": "utf-8", **variables}
    with subprocess.Popen(
        [sys.executable, "-c", code],
        stdin=theirs,
        stdout=subprocess.PIPE if pipe_stdout else theirs,
        stderr=theirs,
        env=environment,
        cwd=ROOT,
    ) as child:
        os.close(theirs)
        raw = b""
        with suppress(OSError):  # how Linux says that the other end has closed
            while chunk := os.read(ours, 65536):
                raw += chunk
                if interrupt_at and interrupt_at.encode() in raw:
                    child.send_signal(signal.SIGINT)
                    interrupt_at = None
        os.close(ours)
        piped, _ = child.communicate()
    assert child.returncode == 0, raw.decode()
    return Shown(raw.decode(), piped)
