"""The Prefect server that flows report to: the user's own, or one on loopback.

Prefect's built-in temporary server is not used: it outlives a killed run, prints on the user's
terminal, and cannot start up while the stages are being imported.
"""

import logging
import os
import socket
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from http import HTTPStatus
from importlib import import_module

import httpx
from prefect.client.orchestration import get_client
from prefect.context import FlowRunContext
from prefect.settings import PREFECT_API_URL, get_current_settings, temporary_settings

from liftloop.errors import ConfigError, LiftloopError
from liftloop.flows.serving.children import follow_parent, spawn
from liftloop.warehouse.files import locked

log = logging.getLogger("liftloop")

_START_SECONDS = 300


class LocalServer:
    """A Prefect server on loopback that uses the user's database and ends with this process.

    Args:
        port: 0 picks a free one.
        temporary: Leave out the UI and the scheduler.
    """

    def __init__(self, port: int, *, temporary: bool) -> None:
        log.debug("Starting a Prefect server")
        home = get_current_settings().home
        self._log = home / "liftloop-server.log"
        try:
            listener = socket.create_server(("127.0.0.1", port))
        except OSError as error:
            raise ConfigError(
                f"Cannot listen on port {port}: {os.strerror(error.errno or 0)}. Choose another "
                "with --port, or set PREFECT_API_URL to the server that is there."
            ) from None
        self.ui_url = f"http://127.0.0.1:{listener.getsockname()[1]}"
        self.api_url = f"{self.ui_url}/api"
        ui_settings = {"PREFECT_UI_API_URL": self.api_url, "PREFECT_UI_ENABLED": str(not temporary)}
        # Two servers that create the database at once would break each other's migrations.
        with listener, locked(home / "liftloop-server.lock"), self._log.open("w") as output:
            self.process = spawn(
                __name__,
                [str(listener.fileno()), "temporary" if temporary else "full"],
                pass_fds=[listener.fileno()],
                stdout=output,
                stderr=output,
                env=os.environ | ui_settings,
            )
            listener.close()
            if temporary:  # the other core is idle meanwhile
                for module in ("liftloop.flows.sequence", "great_expectations"):
                    import_module(module)
            self._wait_until_healthy()

    def _wait_until_healthy(self) -> None:
        deadline = time.monotonic() + _START_SECONDS
        while self.process.poll() is None and time.monotonic() < deadline:
            try:
                if httpx.get(f"{self.api_url}/health", timeout=30, trust_env=False).is_success:
                    return
            except httpx.TransportError:
                time.sleep(0.2)
        raise LiftloopError(
            f"The Prefect server did not start: see {self._log}. `run --no-prefect` needs none."
        )


def configured_api() -> str | None:
    """The API that the user's environment or Prefect profile names, once it is seen to answer."""
    url = get_current_settings().api.url
    if not url:
        return None
    with get_client(sync_client=True) as client:
        error = client.api_healthcheck()
    if error and not _is_denial(error):
        raise ConfigError(
            f"The Prefect server at {_shown(url)} does not answer ({type(error).__name__}). "
            "Start it, or unset PREFECT_API_URL to use a temporary one."
        )
    require_access(url)
    return url


def require_access(url: str) -> None:
    """Raises ConfigError if a server turns this client away. Its health is open to anyone."""
    with temporary_settings({PREFECT_API_URL: url}), get_client(sync_client=True) as client:
        try:
            client.hello()
        except httpx.HTTPError as error:
            if _is_denial(error):
                raise ConfigError(
                    f"The Prefect server at {_shown(url)} wants authentication, and got none that "
                    "it accepts. Set PREFECT_API_AUTH_STRING to its user:password, or "
                    "PREFECT_API_KEY for Prefect Cloud. `run --no-prefect` needs no server."
                ) from None


def _is_denial(error: Exception) -> bool:
    denials = (HTTPStatus.UNAUTHORIZED, HTTPStatus.FORBIDDEN)
    return isinstance(error, httpx.HTTPStatusError) and error.response.status_code in denials


def _shown(url: str) -> httpx.URL:
    """A URL without the parts that may be secret."""
    return httpx.URL(url).copy_with(userinfo=b"", query=None)


@contextmanager
def prefect_api() -> Iterator[None]:
    """Makes sure that flows have a server. A temporary one is started once per process."""
    if FlowRunContext.get() or configured_api():
        yield
    else:
        url = _temporary_server().api_url
        require_access(url)  # it takes the profile's server settings, a password among them
        with temporary_settings({PREFECT_API_URL: url}):
            yield


@cache
def _temporary_server() -> LocalServer:
    return LocalServer(0, temporary=True)


def _serve(descriptor: str, kind: str) -> None:
    follow_parent()
    import uvicorn
    from prefect.server.api.server import create_app

    app = create_app(ephemeral=kind == "temporary", final=True)
    server = uvicorn.Server(uvicorn.Config(app, log_level="warning", timeout_graceful_shutdown=3))
    server.run(sockets=[socket.socket(fileno=int(descriptor))])


if __name__ == "__main__":
    _serve(*sys.argv[1:])
