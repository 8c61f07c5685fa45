"""Where the pieces of a heavy stage run."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from importlib.util import find_spec
from itertools import chain, islice
from typing import Any

from liftloop.errors import ConfigError
from liftloop.warehouse.store import Store

Mapper = Callable[[Callable[[Any], Any], Iterable[Any]], Iterator[Any]]

_MAX_THREADS = 8  # each holds a piece in memory, and more would queue for the interpreter


@contextmanager
def mapper(address: str | None, store: Store) -> Iterator[Mapper]:
    """Gives a function like the built-in `map`, which yields results in order.

    A piece is run twice if its worker dies, so it must do nothing but store artifacts and return
    a result.

    Args:
        address: A Dask scheduler. Without one, pieces run in threads of this process.
        store: The project's store, which the cluster's workers must be able to see.
    """
    if not address:
        yield map_in_threads
        return
    if not find_spec("prefect_dask"):
        raise ConfigError(
            "Running on Dask needs an extra. Install it, here and on the cluster: liftloop[dask]."
        )
    from liftloop.tasks.engine.dask import connect

    with connect(address, store) as cluster:
        yield cluster.map


def is_local(fan_out: Mapper) -> bool:
    """Whether a mapper has only this machine."""
    return fan_out in (map, map_in_threads)


def map_in_threads(function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
    """Maps with a piece per core, each on one thread for linear algebra. A lone piece has all."""
    rest = iter(items)
    first_items = list(islice(rest, _available_threads()))
    waiting = chain(first_items, rest)
    threads = len(first_items)
    if threads < 2:
        yield from map(function, waiting)
        return
    from threadpoolctl import ThreadpoolController

    libraries = ThreadpoolController()
    # OpenMP's limit belongs to the thread that sets it, and that of BLAS to the process.
    pool = ThreadPoolExecutor(
        threads, initializer=lambda: libraries.select(user_api="openmp").limit(limits=1)
    )
    most_running = threads + 1  # one more is queued, so that no thread waits for the caller
    running: deque[Future[Any]] = deque()
    with libraries.limit(limits=1, user_api="blas"):
        try:
            while True:
                for item in islice(waiting, most_running - len(running)):
                    running.append(pool.submit(function, item))
                if not running:
                    return
                yield running.popleft().result()
        finally:
            pool.shutdown(cancel_futures=True)


def _available_threads() -> int:
    asked = os.environ.get("OMP_NUM_THREADS", "")
    if asked.isdecimal() and int(asked) > 0:
        return int(asked)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _MAX_THREADS)
