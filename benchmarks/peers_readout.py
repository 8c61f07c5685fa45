"""The contenders for reading out experiments. Run them with `python -m benchmarks.peers`.

Each gets every experiment in memory, in the form it takes, and gives an estimate and its interval:
the difference in means, then the same adjusted for one covariate. The time is the median of three
passes over all experiments.
"""

import time
from argparse import Namespace
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

Read = Callable[[Any], tuple[float, float]]


def experiments(options: Namespace) -> Iterator[dict[str, np.ndarray]]:
    rng = np.random.default_rng(1)
    for _ in range(options.campaigns):
        before, variant = rng.gamma(2.0, size=options.rows), rng.integers(2, size=options.rows)
        yield {
            "variant": variant,
            "before": before,
            "y": rng.gamma(1 + before) * (1 + 0.02 * variant),
        }


def liftloop(options: Namespace) -> dict[str, Any]:
    from liftloop.methods.readout import adjusted, difference

    def plain(data: pd.DataFrame) -> tuple[float, float]:
        effect = difference(data["y"], data["variant"])
        return effect.estimate, effect.se

    def with_covariate(data: pd.DataFrame) -> tuple[float, float]:
        effect = adjusted(data["y"], data["variant"], data[["before"]])
        return effect.estimate, effect.se

    return _time([pd.DataFrame(columns) for columns in experiments(options)], plain, with_covariate)


def tea_tasting_pandas(options: Namespace) -> dict[str, Any]:
    return _tea_tasting(options, pd.DataFrame)


def tea_tasting_arrow(options: Namespace) -> dict[str, Any]:
    import pyarrow as pa

    pa.set_cpu_count(options.threads)
    return _tea_tasting(options, pa.table)


def tea_tasting_polars(options: Namespace) -> dict[str, Any]:
    import polars as pl

    return _tea_tasting(options, pl.DataFrame)


def _tea_tasting(options: Namespace, table: Callable[[Any], Any]) -> dict[str, Any]:
    import tea_tasting as tt

    def reader(metric: Any) -> Read:
        def read(data: Any) -> tuple[float, float]:
            found = tt.Experiment(y=metric).analyze(data)["y"]
            return found.effect_size, found.effect_size / found.statistic

        return read

    tables = [table(columns) for columns in experiments(options)]
    return _time(tables, reader(tt.Mean("y")), reader(tt.Mean("y", "before")))


def _time(tables: list[Any], plain: Read, adjusted: Read) -> dict[str, Any]:
    results = {}
    for job, read in (("plain", plain), ("adjusted", adjusted)):
        read(tables[0])
        times = []
        for _ in range(3):
            start = time.perf_counter()
            estimate, se = zip(*map(read, tables), strict=True)
            times.append(time.perf_counter() - start)
        results[job] = {"seconds": np.median(times), "estimate": estimate, "se": se}
    return results
