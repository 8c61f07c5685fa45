"""Compares one round run locally, on two Dask workers, and there again with a worker killed.

python -m benchmarks.scale_dask --units 500000
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.scale_data import START, Shape, write
from liftloop import Project
from liftloop.flows.environment import prepare_environment

TABLES = ("effects", "plans", "assignments", "checks", "row_counts")
LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


class Cluster:
    """A real scheduler and workers, each a process of its own on loopback."""

    def __init__(self, folder):
        self.folder, self.workers = folder, []
        file = folder / "scheduler.json"
        self.scheduler = self._start("scheduler", "--port", "0", "--scheduler-file", str(file))
        deadline = time.monotonic() + 120
        while not (file.exists() and file.read_text().endswith("}")):
            assert self.scheduler.poll() is None and time.monotonic() < deadline, (
                folder / "log"
            ).read_text()
            time.sleep(0.1)
        self.address = json.loads(file.read_text())["address"]

    def scale_up(self, count):
        from distributed import Client

        self.workers = [worker for worker in self.workers if worker.poll() is None]
        options = ("--no-nanny", "--nthreads", "1", "--local-directory", str(self.folder))
        self.workers += [
            self._start("worker", self.address, *options) for _ in range(count - len(self.workers))
        ]
        with Client(self.address, set_as_default=False) as client:
            client.wait_for_workers(count, timeout=180)

    def stop(self):
        for process in [*self.workers, self.scheduler]:
            process.kill()
            process.wait()

    def _start(self, *arguments):
        environment = os.environ | {"PREFECT_HOME": str(self.folder / "prefect")}
        with (self.folder / "log").open("a") as log:
            command = [sys.executable, "-m", "dask", *arguments, *LOOPBACK]
            return subprocess.Popen(command, stdout=log, stderr=log, env=environment)


def run(folder, cluster=None, kill_at_piece=None):
    """Runs the round. With `kill_at_piece`, a worker is killed while it holds that piece."""
    from distributed import Client

    command = [
        sys.executable,
        "-m",
        "liftloop",
        "run",
        "--round",
        START,
        "--project",
        str(folder),
        "--no-prefect",
    ]
    child = subprocess.Popen(
        command + (["--dask", cluster.address] if cluster else []), stdout=subprocess.DEVNULL
    )
    if kill_at_piece:
        victim, pieces = cluster.workers[0], set()
        with Client(cluster.address, set_as_default=False) as client:
            (address,) = (
                address for address, pid in client.run(os.getpid).items() if pid == victim.pid
            )
            while len(pieces) < kill_at_piece:
                assert child.poll() is None, "the round ended before the worker was killed"
                pieces.update(key for key in client.processing()[address] if "piece" in key)
                time.sleep(0.1)
        victim.kill()
    assert child.wait() == 0


def largest_difference(local, remote):
    """Over every number in the tables, whose other cells must be equal."""
    largest = 0.0
    for table in TABLES:
        ours, theirs = (
            Project(folder).sql(f"SELECT * FROM {table} ORDER BY ALL") for folder in (local, remote)
        )
        pd.testing.assert_frame_equal(ours, theirs, rtol=1e-6)
        gaps = (ours.select_dtypes("float") - theirs.select_dtypes("float")).abs().to_numpy(float)
        largest = max(largest, np.nanmax(gaps, initial=0))
    return largest


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--units", type=int, default=500_000)
    units = parser.parse_args().units
    prepare_environment()
    with tempfile.TemporaryDirectory() as name:
        local = Path(name, "local")
        write(local, Shape(units))
        cases = {"two workers": None, "one of them killed": 12}
        copies = {label: shutil.copytree(local, Path(name, label)) for label in cases}
        run(local)
        cluster = Cluster(Path(name))
        try:
            cluster.scale_up(2)
            for label, piece in cases.items():
                run(copies[label], cluster, piece)
                print(
                    f"{label}: largest difference from the local run "
                    f"{largest_difference(local, copies[label]):g}"
                )
        finally:
            cluster.stop()


if __name__ == "__main__":
    main()
