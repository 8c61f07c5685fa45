"""What the process of a Prefect server on loopback does. `launch.Launch` starts it."""

import os
import socket
import sys

from liftloop.flows.serving.children import follow_parent
from liftloop.loading import load, making_lasting_objects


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
    server = uvicorn.Server(uvicorn.Config(app, log_level="warning", timeout_graceful_shutdown=3))
    server.run(sockets=[socket.socket(fileno=int(descriptor))])


if __name__ == "__main__":
    _serve(*sys.argv[1:])
