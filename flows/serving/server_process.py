"""What the process of a Prefect server on loopback does. `launch.Launch` starts it."""

import os
import socket
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from liftloop.flows.serving.children import follow_parent
from liftloop.loading import load, making_lasting_objects


@contextmanager
def on_one_core() -> Iterator[None]:
    """Keeps this thread, and those that it starts, on one core until the block ends.

    While Prefect creates its database, two threads take turns some 40,000 times. In a virtual
    machine, waking another core for each turn doubles the time that this takes.
    """
    cores: list[int] = []
    with suppress(AttributeError, OSError):  # not every system lets a process choose
        cores = sorted(os.sched_getaffinity(0))
        os.sched_setaffinity(0, [cores[os.getpid() % len(cores)]])
    try:
        yield
    finally:
        for thread in threading.enumerate():
            with suppress(AttributeError, OSError):
                os.sched_setaffinity(thread.native_id or 0, cores)


def _serve(descriptor: str, kind: str) -> None:
    load("prefect.settings")
    log = sys.stdin.buffer.readline().removesuffix(b"\n")
    if not log:
        return  # the parent has ended
    follow_parent()
    output = os.open(log, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o666)
    for stream in (sys.stdout, sys.stderr):
        os.dup2(output, stream.fileno())

    with making_lasting_objects():
        import uvicorn
        from prefect.server.api.server import create_app

        app = create_app(ephemeral=kind == "temporary", final=True)

    class Server(uvicorn.Server):
        async def startup(self, sockets: list[socket.socket] | None = None) -> None:
            with on_one_core():
                await super().startup(sockets)

    server = Server(uvicorn.Config(app, log_level="warning", timeout_graceful_shutdown=3))
    server.run(sockets=[socket.socket(fileno=int(descriptor))])


if __name__ == "__main__":
    _serve(*sys.argv[1:])
