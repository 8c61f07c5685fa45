"""Time and memory of turning events into rows, beside a hand-written DuckDB query.

Every unit is assigned in the first week and followed week by week. The events span that week and
the 13 before it. A second week then brings a fourteenth as many again.

python -m benchmarks.events_scale --events 5000000 50000000
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import duckdb
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from liftloop.flows.order import STAGES
from liftloop.schemas.config import load_config
from liftloop.schemas.manifest import Manifest
from liftloop.stamps import RACY_SECONDS
from liftloop.tasks.engine.runner import Options, RoundRunner
from liftloop.tasks.engine.state import find_output
from liftloop.warehouse.ledger import Ledger
from liftloop.warehouse.store import Store

MONDAY = np.datetime64("2026-03-02", "s")
WEEK = 7 * 86_400
LOOKBACK_WEEKS = 13
EVENTS_PER_UNIT = 10
BUILDING = ("validate", "events", "build_tests")
CONFIG = """
[project]
start = "2026-W10"
[events]
path = "orders/*.parquet"
unit = "customer"
date = "paid_at"
value = "amount"
[experiments]
path = "assigned.parquet"
unit = "customer"
date = "assigned_at"
arm = "arm"
control = "none"
"""
BY_HAND = """
COPY (
    SELECT a.customer, a.arm,
        coalesce(sum(amount) FILTER (paid_at >= assigned_at), 0) AS outcome,
        coalesce(min(assigned_at::DATE - paid_at::DATE) FILTER (paid_at < assigned_at), 92) AS age,
        count(amount) FILTER (paid_at < assigned_at) AS frequency,
        coalesce(sum(amount) FILTER (paid_at < assigned_at), 0) AS spend
    FROM read_parquet($assigned) AS a LEFT JOIN read_parquet($orders) AS o
        ON a.customer = o.customer AND assigned_at::DATE - paid_at::DATE <= 91
    GROUP BY ALL
) TO '{target}'
"""


def ids(numbers: np.ndarray) -> pa.Array:
    return pa.compute.binary_join_element_wise("c", pa.array(numbers).cast(pa.string()), "")


def write_week(folder: Path, week: int, events: int) -> None:
    rng = np.random.default_rng(100 + week)
    rows = events // (LOOKBACK_WEEKS + 1)
    orders = {
        "customer": ids(rng.integers(events // EVENTS_PER_UNIT, size=rows)),
        "paid_at": MONDAY + week * WEEK + np.sort(rng.integers(WEEK, size=rows)),
        "amount": rng.lognormal(3, 1, rows).round(2),
    }
    pq.write_table(pa.table(orders), folder / "orders" / f"{week + LOOKBACK_WEEKS:02d}.parquet")


def write_project(folder: Path, events: int) -> None:
    (folder / "orders").mkdir()
    (folder / "liftloop.toml").write_text(CONFIG)
    for week in range(-LOOKBACK_WEEKS, 1):
        write_week(folder, week, events)
    rng = np.random.default_rng(1)
    units = events // EVENTS_PER_UNIT
    assigned = {
        "customer": ids(np.arange(units)),
        "assigned_at": MONDAY + rng.integers(WEEK, size=units),
        "arm": pa.array(["ad", "none"]).take(rng.integers(2, size=units)),
    }
    pq.write_table(pa.table(assigned), folder / "assigned.parquet")
    time.sleep(RACY_SECONDS)


def by_hand(folder: Path) -> dict[str, float]:
    files = {"assigned": str(folder / "assigned.parquet"), "orders": str(folder / "orders/*")}
    target = folder / "by_hand.parquet"
    started = time.perf_counter()
    duckdb.execute("SET enable_progress_bar = false")
    duckdb.execute(BY_HAND.format(target=target), files)
    seconds = time.perf_counter() - started
    return {"all": seconds, "total": pq.read_table(target)["outcome"].to_numpy().sum()}


def by_liftloop(folder: Path, round_id: str) -> dict[str, float]:
    store = Store(folder)
    stages = [stage for stage in STAGES if stage.name in BUILDING]
    with Ledger.writing(store) as ledger:
        first = ledger.latest("2026-W10")
        earlier: list[Manifest] = [first] if first else []
        runner = RoundRunner(ledger, store, load_config(folder), round_id, earlier, Options())
        run = runner.run(stages, ["benchmark"])
    parts = find_output(run.stages, "experiment_rows")
    total = sum(store.get(part, ["outcome"])["outcome"].to_numpy().sum() for part in parts)
    return {stage.name: stage.seconds for stage in run.stages} | {
        "all": run.seconds,
        "total": total,
    }


def measure(folder: Path, job: str) -> dict[str, float]:
    """Runs a job in a process of its own, so that the peak memory is that job's."""
    command = [sys.executable, "-m", "benchmarks.events_scale", "--job", job, str(folder)]
    found = json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)
    times = ", ".join(
        f"{name} {found[name]:.1f} s" for name in found if name not in ("total", "GB")
    )
    print(f"  {job}: {times}; peak {found['GB']:.2f} GB", flush=True)
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--events", type=int, nargs="*", default=[5_000_000])
    parser.add_argument("--job", nargs=2, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.job:
        job, folder = arguments.job[0], Path(arguments.job[1])
        found = by_hand(folder) if job == "by_hand" else by_liftloop(folder, job)
        peak = int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1e6
        print(json.dumps(found | {"GB": peak}))
        return
    for events in arguments.events:
        print(f"{events:,} events of {events // EVENTS_PER_UNIT:,} units")
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            write_project(folder, events)
            theirs = measure(folder, "by_hand")
            ours = measure(folder, "2026-W10")
            assert np.isclose(ours["total"], theirs["total"]), "the outcomes differ"
            write_week(folder, 1, events)
            measure(folder, "2026-W11")


if __name__ == "__main__":
    main()
