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
    """A function like the built-in `map`, which yields results in order: from here, or from the cluster at `address`.

    A piece may be run twice, if its worker dies, so it must do nothing but store artifacts and return a result.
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
    """A piece per core, each with one thread for linear algebra. A lone piece has them all."""
    waiting = iter(items)
    first = list(islice(waiting, _threads()))
    if len(first) < 2:
        yield from map(function, chain(first, waiting))
        return
    from threadpoolctl import ThreadpoolController

    libraries, waiting, running = (
        ThreadpoolController(),
        chain(first, waiting),
        deque[Future[Any]](),
    )
    # OpenMP's limit belongs to the thread that sets it, and that of BLAS to the process.
    pool = ThreadPoolExecutor(
        len(first), initializer=lambda: libraries.select(user_api="openmp").limit(limits=1)
    )
    with libraries.limit(limits=1, user_api="blas"):
        try:
            while True:
                running.extend(
                    pool.submit(function, item)
                    for item in islice(waiting, len(first) + 1 - len(running))
                )
                if not running:
                    return
                yield running.popleft().result()
        finally:
            pool.shutdown(cancel_futures=True)


def _threads() -> int:
    if (asked := os.environ.get("OMP_NUM_THREADS", "")).isdecimal() and int(asked):
        return int(asked)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _MAX_THREADS)
