"""Time and peak memory of whole commands, start-up and the temporary Prefect server included.

python -m benchmarks.scale 1m 10m sparse year small
"""

import argparse
import os
import resource
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import psutil

from benchmarks.scale_data import START, Shape, write
from liftloop import Project
from liftloop.warehouse.ledger import Ledger
from liftloop.warehouse.store import Store

CASES = {
    "small": Shape(5_000, campaigns=20, rounds=6),
    "year": Shape(20_000, campaigns=50, rounds=52),
    "1m": Shape(1_000_000),
    "10m": Shape(10_000_000),
    "sparse": Shape(1_000_000, campaigns=2583, sparse=True),
}


def measure(command: list[str], **options: Any) -> tuple[float, float]:
    """Seconds, and the peak resident memory of the command and its children together, in GB."""
    started, peak = time.perf_counter(), 0
    child = subprocess.Popen(command, stdout=subprocess.DEVNULL, **options)
    root = psutil.Process(child.pid)
    while child.poll() is None:
        with suppress(psutil.Error):
            peak = max(
                peak, sum(one.memory_info().rss for one in [root, *root.children(recursive=True)])
            )
        time.sleep(0.1)
    if child.returncode:
        sys.exit(f"{' '.join(command)} exited with {child.returncode}")
    return time.perf_counter() - started, peak / 1e9


def cpu_seconds() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def run_case(name: str, folder: Path, options: list[str]) -> None:
    shape = CASES[name]
    rounds = (
        ["run", "--round", START] if shape.rounds == 1 else ["backfill", "--to", shape.last_round]
    )
    cpu = cpu_seconds()
    seconds, peak = measure(
        [sys.executable, "-m", "liftloop", *rounds, "--project", str(folder), *options]
    )
    stored = (
        sum(path.stat().st_size for path in (folder / "store").rglob("*") if path.is_file()) / 1e9
    )
    print(f"{name}: {shape}")
    print(
        f"  {seconds:.1f} s ({cpu_seconds() - cpu:.1f} s of CPU), peak {peak:.2f} GB, "
        f"{stored:.2f} GB stored"
    )
    ledger = Ledger(Store(folder))
    runs = [ledger.latest(round_id) for round_id in sorted(ledger.current())]
    for label, run in (
        {"round 2": runs[1], "last round": runs[-1]}.items() if runs[1:] else [("stages", runs[0])]
    ):
        stages = ", ".join(
            f"{stage.name} {stage.seconds:.2f}" for stage in run.stages if stage.seconds >= 0.005
        )
        print(f"  {label}, {run.seconds:.2f} s: {stages}")
    if later := [run.seconds for run in runs[1:]]:
        early, late = median(later[:5]), median(later[-5:])
        print(f"  rounds after the first: median {median(later):.2f} s, slowest {max(later):.2f} s")
        print(
            f"  last round / round 2: {later[-1] / later[0]:.2f}; medians of five rounds each: "
            f"{late / early:.2f}"
        )
    query = (
        f"SELECT * FROM effects WHERE method = 'observational' AND round_id = '{shape.last_round}'"
    )
    effects = Project(folder).sql(query).set_index("campaign_id").reindex(shape.ids)
    covered = np.mean((effects["ci_low"] <= shape.effects) & (shape.effects <= effects["ci_high"]))
    print(
        f"  {(effects['status'] == 'ok').sum()} observational effects are ok; {covered:.1%} of "
        "intervals hold the truth"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="+", choices=CASES)
    parser.add_argument(
        "--folder", type=Path, help="keep the projects here, and reuse their input files"
    )
    parser.add_argument("--write-only", action="store_true", help="write the input files and stop")
    parser.add_argument(
        "--dask", metavar="ADDRESS", help="the cluster's own memory and CPU are not counted"
    )
    parser.add_argument("--no-prefect", action="store_true")
    arguments = parser.parse_args()
    options = (["--dask", arguments.dask] if arguments.dask else []) + [
        "--no-prefect"
    ] * arguments.no_prefect
    for name in arguments.cases:
        with tempfile.TemporaryDirectory() as temporary:
            folder = (arguments.folder or Path(temporary)) / name
            os.environ["PREFECT_HOME"] = temporary  # every case pays for a new Prefect database
            if not (folder / "liftloop.toml").exists():
                write(folder, CASES[name])
            if (folder / "store").exists():
                sys.exit(
                    f"{folder} has been run already. Remove its store and warehouse.duckdb first."
                )
            if not arguments.write_only:
                run_case(name, folder, options)


if __name__ == "__main__":
    main()
