"""Runs pieces of work on an existing Dask cluster.

Only references to artifacts travel: the data stays on disk.
"""

import logging
import pickle
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from itertools import chain, islice
from pathlib import Path
from typing import Any

import cloudpickle
from distributed import Future, KilledWorker
from distributed.comm import CommClosedError
from prefect import task
from prefect.cache_policies import NO_CACHE
from prefect.context import FlowRunContext
from prefect.settings import Settings, get_current_settings
from prefect_dask import DaskTaskRunner
from prefect_dask.client import PrefectDaskClient

from liftloop.errors import ConfigError, LiftloopError
from liftloop.tasks.engine.versions import versions
from liftloop.warehouse.store import Store

log = logging.getLogger("liftloop")

CONNECT_SECONDS = 15
WORKER_SECONDS = 300  # how long a cluster may be without workers, as while it scales up
_POLL_SECONDS = 5
_PIECES_PER_THREAD = 2  # keeps workers busy, while the results that wait for their turn stay few


@contextmanager
def connect(address: str, store: Store) -> Iterator["Cluster"]:
    """Connects to the cluster at `address`, whose workers must share this code and `store`."""
    with DaskTaskRunner(address=address, client_kwargs={"timeout": CONNECT_SECONDS}) as runner:
        try:
            client = runner.client
        except (OSError, ValueError) as error:
            raise ConfigError(
                f"No Dask scheduler answers at {address!r} ({error}). Start one with `dask "
                "scheduler`, or correct the address, which looks like tcp://127.0.0.1:8786."
            ) from None
        with store.temporary() as marker:
            marker.touch()
            yield Cluster(client, marker)


class Cluster:
    """A connection to a cluster.

    Args:
        client: The connected client.
        marker: A file in the project's store, which every worker must be able to see.
    """

    def __init__(self, client: PrefectDaskClient, marker: Path) -> None:
        self._client = client
        self._marker = marker
        threads = self._wait_for_workers()
        try:
            client.run(_require_same_setup, marker, versions())
        except ModuleNotFoundError as error:
            raise ConfigError(
                f"A Dask worker lacks {error.name}. Install liftloop[dask] on every node."
            ) from None
        # A temporary Prefect server is on this machine's loopback and has no UI: workers do not
        # report to it.
        own_server = Settings().api.url
        self._as_task_runs = bool(
            FlowRunContext.get() and own_server and own_server == get_current_settings().api.url
        )
        if self._as_task_runs and not all(client.run(_reaches_prefect, own_server).values()):
            log.warning(
                "Some Dask workers cannot reach the Prefect server, so their pieces will not "
                "show in its UI."
            )
            self._as_task_runs = False
        log.debug("Connected to Dask, with %d threads", threads)

    def map(self, function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        """Yields results in the items' order, so that sums come out as they do locally."""
        rest = iter(items)
        first_items = list(islice(rest, 2))
        waiting = chain(first_items, rest)
        if len(first_items) < 2:  # a lone piece is done here sooner than it is sent
            yield from map(function, waiting)
            return
        running: deque[Future] = deque()
        try:
            most_running = _PIECES_PER_THREAD * self._wait_for_workers()
            # The result of a task, unlike scattered data, is made again if the worker that holds it
            # dies.
            shared = self._client.submit(
                bytes, cloudpickle.dumps((self._marker, versions(), function)), pure=False
            )
            as_task = task(name=_name_of(function), cache_policy=NO_CACHE, persist_result=False)
            work = as_task(_run_piece) if self._as_task_runs else _run_piece
            while True:
                for item in islice(waiting, most_running - len(running)):
                    running.append(
                        self._client.submit(work, shared, cloudpickle.dumps(item), pure=False)
                    )
                if not running:
                    return
                yield pickle.loads(self._result(running[0]))
                running.popleft()
        except KilledWorker:
            raise LiftloopError(
                "Several Dask workers died on the same piece of work, most likely for lack of "
                "memory. Give each thread 2 GB or more, and run again."
            ) from None
        except (CancelledError, CommClosedError):
            raise LiftloopError(
                "The connection to the Dask scheduler was lost. Finished rounds are safe: run "
                "again once it is back."
            ) from None
        finally:
            for future in running:
                future.release()

    def _result(self, future: Future) -> bytes:
        while True:
            try:
                return future.result(_POLL_SECONDS)
            except TimeoutError:
                if future.status == "error":
                    raise
                self._wait_for_workers()

    def _wait_for_workers(self) -> int:
        """The number of worker threads, once there is one. Dask itself would wait for ever."""
        deadline = time.monotonic() + WORKER_SECONDS
        while True:
            if self._client.status != "running":
                raise CommClosedError
            if threads := sum(self._client.nthreads().values()):
                return threads
            if time.monotonic() > deadline:
                raise LiftloopError(
                    f"The Dask cluster has had no workers for {WORKER_SECONDS} s. Start some with "
                    "`dask worker`, and run again."
                )
            log.debug("Waiting for a Dask worker")
            time.sleep(0.5)


def _name_of(function: Callable[[Any], Any]) -> str:
    """What Prefect's UI calls the pieces of a function, which may be a `partial`."""
    wrapped = getattr(function, "func", function)
    return getattr(wrapped, "__name__", type(function).__name__).strip("_")


def _run_piece(shared: bytes, item: bytes) -> bytes:
    """Does one piece on a worker.

    Work and results cross as bytes, which neither Prefect nor Dask searches, copies or unpacks.
    """
    marker, expected, function = pickle.loads(shared)
    _require_same_setup(marker, expected)  # again, as a worker may have joined since
    return cloudpickle.dumps(function(pickle.loads(item)))


def _require_same_setup(marker: Path, expected: dict[str, str]) -> None:
    for name, version in versions().items():
        if version != expected.get(name):
            raise ConfigError(
                f"A Dask worker has {name} {version}, and this run has {expected.get(name)}. Its "
                "results would not be those that the manifest describes: install the same "
                "versions everywhere, and restart the workers."
            )
    if not marker.exists():
        raise ConfigError(
            f"A Dask worker cannot see {marker.parent}. Put the project on storage that every "
            "worker mounts at the same path."
        )


def _reaches_prefect(url: str) -> bool:
    import httpx

    try:
        return httpx.get(f"{url}/health", timeout=10).is_success
    except httpx.HTTPError:
        return False
