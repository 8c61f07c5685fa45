"""Ingest's speed and memory on wide logs, and the cost of a late round.

python -m benchmarks.ingest_scale --rows 1000000 10000000
"""

import argparse
import subprocess
import sys
import tempfile
import time
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq

from liftloop.schemas.config import Config, parse_config
from liftloop.schemas.rounds import shift_round
from liftloop.stamps import RACY_SECONDS
from liftloop.tasks.ingest.reading import ingest
from liftloop.warehouse.store import Store

START, MONDAY = "2026-W02", date(2026, 1, 5)
COVARIATES, CAMPAIGNS, CHUNK_ROWS = 17, 100, 100_000


def config(path: str) -> Config:
    covariates = [f"x{number}" for number in range(COVARIATES - 1)] + ["region"]
    roles = {
        "unit": "id",
        "date": "day",
        "outcome": "revenue",
        "covariates": covariates,
        "exposures": "ad_*",
    }
    return parse_config({"project": {"start": START}, "observations": roles | {"path": path}})


def logs(rows: int, monday: date) -> pa.Table:
    """120 columns: an id, a day, an outcome, 17 covariates and 100 exposures."""
    rng = np.random.default_rng(1)
    columns = {
        "id": pa.array(np.arange(rows)).cast(pa.string()),
        "day": np.datetime64(monday) + rng.integers(7, size=rows),
        "revenue": (rng.exponential(40, rows) * (rng.random(rows) < 0.1)).round(2),
        "region": rng.choice(["north", "south", "east", "west"], rows),
    }
    columns |= {f"x{number}": rng.normal(size=rows).round(4) for number in range(COVARIATES - 1)}
    return pa.table(
        columns
        | {f"ad_{number}": (rng.random(rows) < 0.2).astype(np.int8) for number in range(CAMPAIGNS)}
    )


def write(path: Path, rows: int) -> None:
    chunk = logs(CHUNK_ROWS, MONDAY)
    with (pq.ParquetWriter if path.suffix == ".parquet" else pa.csv.CSVWriter)(
        path, chunk.schema
    ) as writer:
        for first in range(0, rows, CHUNK_ROWS):
            writer.write_table(
                chunk.set_column(0, "id", pa.array(np.arange(CHUNK_ROWS) + first).cast(pa.string()))
            )


def measure(path: Path) -> None:
    """Run in a process of its own, so that the peak memory is ingest's."""
    wall, cpu = time.perf_counter(), time.process_time()
    rows = ingest("observations", config(path.name), START, Store(path.parent)).slice.rows
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    peak = int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1e6
    size = path.stat().st_size / 1e9
    print(
        f"{path.suffix[1:]:8} {rows:>11,} rows {size:5.2f} GB: "
        f"{wall:6.1f} s, {cpu:6.1f} s CPU, peak {peak:.2f} GB"
    )


def weekly(folder: Path) -> None:
    """A glob that gains a file of 20,000 rows each week.

    Only rounds 2 and 52 are timed, the best of five.
    """
    for week in range(52):
        pq.write_table(logs(20_000, MONDAY + timedelta(weeks=week)), folder / f"{week:02d}.parquet")
        if week in (1, 51):
            time.sleep(RACY_SECONDS)
            ingest("observations", config("*.parquet"), START, Store(folder))
            times = []
            for _ in range(5):
                for entry in (folder / "store" / "cache" / "ingest").iterdir():
                    if shift_round(START, week) in entry.read_text():
                        entry.unlink()
                started = time.process_time()
                ingest("observations", config("*.parquet"), shift_round(START, week), Store(folder))
                times.append(time.process_time() - started)
            print(f"round {week + 1}: {min(times):.3f} s CPU")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, nargs="*", default=[1_000_000])
    parser.add_argument("--formats", nargs="*", default=["parquet", "csv"])
    parser.add_argument("--measure", type=Path, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.measure:
        return measure(arguments.measure)
    for suffix in arguments.formats:
        for rows in arguments.rows:
            with tempfile.TemporaryDirectory() as folder:
                write(path := Path(folder, f"logs.{suffix}"), rows)
                subprocess.run(
                    [sys.executable, "-m", "benchmarks.ingest_scale", "--measure", path], check=True
                )
    with tempfile.TemporaryDirectory() as folder:
        weekly(Path(folder))


if __name__ == "__main__":
    main()
