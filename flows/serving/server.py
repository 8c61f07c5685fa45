"""The Prefect server that flows report to: the user's own, or one on loopback.

Prefect's built-in temporary server is not used: it outlives a killed run, prints on the user's
terminal, and cannot start up while the stages are being imported.
"""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from http import HTTPStatus

import httpx
from prefect.client.orchestration import get_client
from prefect.context import FlowRunContext
from prefect.settings import PREFECT_API_URL, get_current_settings, temporary_settings

from liftloop.errors import ConfigError, LiftloopError
from liftloop.flows.serving.launch import Launch
from liftloop.loading import load, making_lasting_objects
from liftloop.warehouse.files import locked

log = logging.getLogger("liftloop")

_START_SECONDS = 300
_temporary_servers: list["LocalServer"] = []  # at most one


class LocalServer:
    """A Prefect server on loopback that uses the user's database and ends with this process.

    Args:
        port: 0 picks a free one.
        temporary: Leave out the UI and the scheduler.
        launch: Its process, if that has been launched already.
    """

    def __init__(self, port: int, *, temporary: bool, launch: Launch | None = None) -> None:
        log.debug("Starting a Prefect server")
        home = get_current_settings().home
        self._log = home / "liftloop-server.log"
        launch = launch or Launch(port, temporary=temporary)
        self.process, self.ui_url, self.api_url = launch.process, launch.ui_url, launch.api_url
        # Two servers that create the database at once would break each other's migrations.
        with locked(home / "liftloop-server.lock"):
            launch.proceed(self._log)
            if temporary:  # this core is idle meanwhile
                _load_pipeline()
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


def _load_pipeline() -> None:
    """Loads what every round that is computed needs."""
    load("liftloop.flows.sequence", "great_expectations", "prefect.flow_engine")
    from liftloop.methods.seeds import hash_ids

    with making_lasting_objects():
        hash_ids([""])  # numba loads most of itself at its first call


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
def prefect_api(launch: Launch | None = None) -> Iterator[None]:
    """Makes sure that flows have a server. A temporary one is started once per process.

    Args:
        launch: The process for a temporary one, if that has been launched already.
    """
    if FlowRunContext.get() or configured_api():
        yield
    else:
        if not _temporary_servers:
            _temporary_servers.append(LocalServer(0, temporary=True, launch=launch))
        url = _temporary_servers[0].api_url
        require_access(url)  # it takes the profile's server settings, a password among them
        with temporary_settings({PREFECT_API_URL: url}):
            yield
