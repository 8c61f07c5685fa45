"""Child processes that end when their parent does, even if it is killed."""

import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

GRACE_SECONDS = 20


def spawn(module: str, arguments: Sequence[str], **options: Any) -> subprocess.Popen[bytes]:
    """Runs a module, which must call `follow_parent`, in a process group of its own."""
    command = [sys.executable, "-P", "-m", module, *arguments]
    return subprocess.Popen(command, stdin=subprocess.PIPE, start_new_session=True, **options)


def follow_parent() -> None:
    """Ends this process and its own children once the parent's end of standard input closes."""

    def watch() -> None:
        while os.read(0, 1024):
            pass
        os.killpg(0, signal.SIGTERM)
        time.sleep(GRACE_SECONDS)
        os.killpg(0, signal.SIGKILL)

    threading.Thread(target=watch, daemon=True).start()


def stop(child: subprocess.Popen[bytes]) -> None:
    """Asks a child to end, waits for it, and kills whatever is left of its group."""
    child.terminate()
    with suppress(subprocess.TimeoutExpired):
        child.wait(GRACE_SECONDS)
    with suppress(ProcessLookupError, PermissionError):
        os.killpg(child.pid, signal.SIGKILL)
    child.wait()
    if child.stdin:
        child.stdin.close()
