"""What the tests of `serve` share: a hook on loopback, and work for a process that has Prefect."""

import io
import json
import logging
import os
import threading
import time
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from http.server import BaseHTTPRequestHandler, HTTPServer
from importlib import import_module

from liftloop.cli.main import main


def wait_for(look, seconds=240):
    deadline = time.monotonic() + seconds
    while not (found := look()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.2)
    return found


@contextmanager
def receiver():
    """A server that keeps each post in `calls`, and answers with `statuses` and then with 204.

    To a GET it answers as a Prefect server with a password does.
    """

    class Receiver(BaseHTTPRequestHandler):
        def do_POST(self):
            server.calls.append(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
            self.answer(server.statuses.pop(0) if server.statuses else 204)

        def do_GET(self):
            self.answer(200 if self.path.endswith("/health") else 401)

        def answer(self, status):
            self.send_response(status)
            self.end_headers()

        def log_message(self, *arguments):
            pass

    with HTTPServer(("127.0.0.1", 0), Receiver) as server:
        server.calls = []
        server.statuses = []
        server.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield server
        server.shutdown()


def set_environment(variables):
    os.environ.clear()
    os.environ.update(variables)


def command(api_url, *arguments):
    """Runs the command line against a Prefect server. Gives the exit code and what was said."""
    from prefect.settings import PREFECT_API_URL, temporary_settings

    said = io.StringIO()
    with (
        temporary_settings({PREFECT_API_URL: api_url}),
        redirect_stderr(said),
        redirect_stdout(said),
    ):
        try:
            main([str(argument) for argument in arguments])
        except SystemExit as stop:
            return stop.code or 0, said.getvalue()


def call_flow(module, name, *arguments):
    """Calls a flow as a user's code would. Gives its error, if any, and what Prefect logged."""
    flow = getattr(import_module(f"liftloop.flows.{module}"), name)
    logged = io.StringIO()
    handler = logging.StreamHandler(logged)
    logging.getLogger().addHandler(handler)
    try:
        flow(*arguments)
    except Exception as error:
        return f"{type(error).__name__}: {error}", logged.getvalue()
    finally:
        logging.getLogger().removeHandler(handler)
    return None, logged.getvalue()


def flush():
    """Sends what Prefect has queued, while its server is still there."""
    from prefect.events.worker import EventsWorker
    from prefect.logging.handlers import APILogWorker

    EventsWorker.drain_all()
    APILogWorker.drain_all()
