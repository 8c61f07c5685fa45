"""Launches the process of a Prefect server on loopback. Importing this does not import Prefect."""

import os
import socket
import subprocess
from contextlib import suppress
from pathlib import Path

from liftloop.errors import ConfigError
from liftloop.flows.serving.children import spawn, stop

# A temporary server leaves the types of blocks for a full one to register. It must then leave no
# memo either, which would tell that one that they are registered.
_TEMPORARY_SETTINGS = {
    "PREFECT_SERVER_REGISTER_BLOCKS_ON_START": "false",
    "PREFECT_SERVER_MEMOIZE_BLOCK_AUTO_REGISTRATION": "false",
}


class Launch:
    """A process that imports Prefect, and touches nothing until it is told to `proceed`.

    Args:
        port: 0 picks a free one.
        temporary: Leave out the UI and the scheduler.
    """

    def __init__(self, port: int, *, temporary: bool) -> None:
        try:
            listener = socket.create_server(("127.0.0.1", port))
        except OSError as error:
            raise ConfigError(
                f"Cannot listen on port {port}: {os.strerror(error.errno or 0)}. Choose another "
                "with --port, or set PREFECT_API_URL to the server that is there."
            ) from None
        self.ui_url = f"http://127.0.0.1:{listener.getsockname()[1]}"
        self.api_url = f"{self.ui_url}/api"
        self.is_waiting = True
        settings = _TEMPORARY_SETTINGS if temporary else {}
        ui_settings = {"PREFECT_UI_API_URL": self.api_url, "PREFECT_UI_ENABLED": str(not temporary)}
        with listener:
            self.process = spawn(
                "liftloop.flows.serving.server_process",
                [str(listener.fileno()), "temporary" if temporary else "full"],
                pass_fds=[listener.fileno()],
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                env=os.environ | settings | ui_settings,
            )

    def proceed(self, log: Path) -> None:
        """Has the process start serving, with its output in the file `log`."""
        assert self.process.stdin
        self.is_waiting = False
        with suppress(BrokenPipeError):  # whoever waits for the server finds that it has ended
            os.write(self.process.stdin.fileno(), os.fsencode(log) + b"\n")

    def cancel_if_waiting(self) -> None:
        """Ends the process, unless it has been told to proceed."""
        if self.is_waiting:
            stop(self.process)
