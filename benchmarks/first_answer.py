"""Times whole processes side by side: this checkout, release 0.1.0 and a tea-tasting script.

python -m benchmarks.first_answer hillstrom 1m demo

The contenders take turns, so that a change in the machine's load falls on all of them. A first pass
is not counted, as it compiles bytecode and numba's kernels. Unless a job says otherwise, each run
pays for a new Prefect database.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from statistics import median
from typing import NamedTuple

from benchmarks.scale import CASES, measure
from benchmarks.scale_data import START, write

ROOT = Path(__file__).resolve().parent.parent
RELEASE = "d5a43ee"
PEER = "tea-tasting"


class Job(NamedTuple):
    """A command of liftloop, and the contender that its time is held against.

    Attributes:
        project: The folder that each contender gets a copy of. The command runs in the copy.
        keeps: What the job takes over from the one before: `store` or `prefect`.
    """

    name: str
    arguments: list[str]
    project: Path
    against: str = "release"
    keeps: tuple[str, ...] = ()


def unpack_release(folder: Path) -> Path:
    archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, capture_output=True)
    if archive.returncode:
        sys.exit(f"This clone lacks the release, {RELEASE}. Try `git fetch --unshallow`.")
    folder.mkdir()
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    return folder


def jobs_of(case: str, project: Path, hillstrom: Path) -> Iterator[Job]:
    """Writes a case's input files, and gives its jobs in the order in which they must run."""
    project.mkdir()
    if case == "demo":
        yield Job("demo", ["demo"], project)
    elif case == "1m":
        write(project, CASES[case])
        yield Job("a million units", ["run", "--round", START], project)
    else:
        shutil.copy(ROOT / "examples/hillstrom/liftloop.toml", project)
        (project / "data").mkdir()
        shutil.copy(hillstrom, project / "data")
        run = ["run", "--round", "2026-W50"]
        yield Job("first run", run, project)
        yield Job("unchanged", run, project, against=PEER, keeps=("store", "prefect"))
        yield Job("first run, Prefect used before", run, project, keeps=("prefect",))
        yield Job("first run, --no-prefect", [*run, "--no-prefect"], project, against=PEER)


def run_job(job: Job, source: Path, place: Path) -> tuple[float, float]:
    """The seconds and the peak GB of a job, with the liftloop in `source`."""
    project, home = place / "project", place / "prefect"
    if "store" not in job.keeps:
        shutil.rmtree(project, ignore_errors=True)
        shutil.copytree(job.project, project)
    if "prefect" not in job.keeps:
        shutil.rmtree(home, ignore_errors=True)
    environment = os.environ | {"PYTHONPATH": str(source), "PREFECT_HOME": str(home)}
    environment.pop("PREFECT_API_URL", None)
    environment.pop("PYTHONDONTWRITEBYTECODE", None)  # the release comes without any
    return measure([sys.executable, "-m", "liftloop", *job.arguments], cwd=project, env=environment)


def compare(
    jobs: list[Job], sources: dict[str, Path], scratch: Path, passes: int, peer: list[str]
) -> None:
    found: dict[tuple[str, str], list[tuple[float, float]]] = {}
    for _ in range(passes):
        for job in jobs:
            for name, source in sources.items():
                found.setdefault((job.name, name), []).append(run_job(job, source, scratch / name))
            if job.against == PEER:
                found.setdefault((job.name, PEER), []).append(measure(peer))

    for job in jobs:
        print(job.name)
        medians = {}
        for name in [*sources, PEER] if job.against == PEER else sources:
            counted = found[job.name, name][1:] or found[job.name, name]
            medians[name], peak = map(median, zip(*counted, strict=True))
            print(f"  {name:12} {medians[name]:6.1f} s  {peak:5.2f} GB")
        print(f"  checkout / {job.against}: {medians['checkout'] / medians[job.against]:.2f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="+", choices=("hillstrom", "1m", "demo"))
    parser.add_argument("--repeats", type=int, default=3, help="0 counts the first pass instead")
    arguments = parser.parse_args()
    hillstrom = Path(os.environ.get("LIFTLOOP_PUBLIC_DATA", ""), "hillstrom.csv.gz").resolve()
    peer = [sys.executable, "-P", str(ROOT / "benchmarks/first_answer_peer.py"), str(hillstrom)]
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        sources = {"checkout": ROOT, "release": unpack_release(scratch / "source")}
        for case in dict.fromkeys(arguments.cases):
            if case == "hillstrom" and not hillstrom.exists():
                print(f"Skipped: set LIFTLOOP_PUBLIC_DATA to a folder that holds {hillstrom.name}.")
                continue
            jobs = list(jobs_of(case, scratch / case, hillstrom))
            compare(jobs, sources, scratch, arguments.repeats + 1, peer)


if __name__ == "__main__":
    main()
