"""Provides a command's flows with a Prefect server, as soon as that can be done."""

import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

from liftloop.errors import ConfigError
from liftloop.flows.serving.launch import Launch
from liftloop.loading import load


@contextmanager
def providing_server() -> Iterator[None]:
    """Does as `server.prefect_api`, and gives a temporary server a head start.

    Only Prefect can tell whether a profile names a server. So both processes import it at once,
    and the new one is ended if it turns out not to be needed.
    """
    launch = None
    if "prefect" not in sys.modules and not os.environ.get("PREFECT_API_URL"):
        with suppress(ConfigError):  # it is raised again if the server is needed
            launch = Launch(0, temporary=True)
    with ExitStack() as stack:
        try:
            load("liftloop.flows.serving.server")
            from liftloop.flows.serving.server import prefect_api

            stack.enter_context(prefect_api(launch))
        finally:
            if launch:
                launch.cancel_if_waiting()
        load("liftloop.flows.sequence")
        yield
