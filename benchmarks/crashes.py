"""Interrupts a round at many points, and checks that the project survives each.

After each interruption the project must verify, show the last good round, and finish on a rerun
with the results of an uninterrupted run. Kills are SIGKILL at file operations: spread evenly before
the commit, and closely from it on. A full disk is a limit on file size, or with --disk a real small
file system, filled to leave too little.
"""

import argparse
import itertools
import multiprocessing
import os
import resource
import shutil
import signal
import sys
import tempfile
from collections import Counter
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from liftloop import LiftloopError, Project
from liftloop.schemas import catalog
from liftloop.simulate import RetailMarketplace, write_project

FIRST, SECOND = "2026-W01", "2026-W02"


def attempt(folder: Path, prepare: Callable[[Path], None]) -> None:
    prepare(folder)
    try:
        Project(folder, prefect=False).run(SECOND)
    except (OSError, LiftloopError):
        os._exit(1)


def watch(folder: Path, on_operation: Callable[[bool], object]) -> None:
    """Calls back before each file operation in the project.

    It says whether the manifest's rename has been reached.
    """
    committing = False

    def hook(event: str, arguments: tuple[object, ...]) -> None:
        nonlocal committing
        if event in ("open", "os.rename", "os.remove") and str(arguments[0]).startswith(
            str(folder)
        ):
            committing |= event == "os.rename" and "manifests" in str(arguments[1])
            on_operation(committing)

    sys.addaudithook(hook)


def kill_at(point: int, from_commit: bool, folder: Path) -> None:
    seen = itertools.count()
    watch(
        folder,
        lambda late: (
            late >= from_commit and next(seen) == point and os.kill(os.getpid(), signal.SIGKILL)
        ),
    )


def count_into(tally: Path, folder: Path) -> None:
    file = tally.open("ab", buffering=0)
    watch(folder, lambda late: file.write(b"1" if late else b"0"))


def limit_files(size: int, _: Path) -> None:
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, size))


def leave_free(size: int, folder: Path) -> None:
    (folder / "ballast").write_bytes(bytes(shutil.disk_usage(folder).free - size))


def in_child(folder: Path, prepare: Callable[[Path], None]) -> int | None:
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["liftloop.flows.sequence", "great_expectations"])
    child = context.Process(target=attempt, args=(folder, prepare))
    child.start()
    child.join()
    return child.exitcode


def contents(project: Project) -> dict[str, str]:
    return {name: project.sql(f'FROM "{name}" ORDER BY ALL').to_csv() for name in catalog.tables()}


def used(folder: Path) -> int:
    return sum(path.stat().st_blocks * 512 for path in folder.rglob("*"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=60)
    parser.add_argument("--full", type=int, default=10)
    parser.add_argument(
        "--disk", type=Path, help="an empty file system of 20 to 100 MB, which this fills up"
    )
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        base, whole, tally = (Path(name).resolve() / part for part in ("base", "whole", "tally"))
        write_project(base, RetailMarketplace(4, 1500), start=FIRST, rounds=2, tests=1)
        Project(base, prefect=False).backfill(last=FIRST)
        assert in_child(shutil.copytree(base, whole), partial(count_into, tally)) == 0
        before, after = contents(Project(base)), contents(Project(whole))
        operations, late = tally.read_text(), options.kills // 3
        steps = np.arange(late)  # the first few operations from the commit on are each a point
        points = [
            (point, False)
            for point in np.linspace(0, operations.count("0") - 1, options.kills - late)
        ]
        points += [
            (point, True)
            for point in np.maximum(
                steps, (steps / max(late - 1, 1)) ** 8 * (operations.count("1") - 1)
            )
        ]
        trials = [
            ("killed", partial(kill_at, int(point), from_commit)) for point, from_commit in points
        ]
        if options.disk:
            sizes = np.geomspace(
                4096,
                used(whole) - used(base) + (whole / "warehouse.duckdb").stat().st_size // 2,
                options.full,
            )
            trials += [("disk full", partial(leave_free, int(size))) for size in sizes]
        else:
            sizes = np.geomspace(
                2000, (whole / "warehouse.duckdb").stat().st_size // 2, options.full
            )
            trials += [("disk full", partial(limit_files, int(size))) for size in sizes]
        shown: Counter[str] = Counter()
        for kind, prepare in trials:
            with tempfile.TemporaryDirectory(dir=options.disk) as parent:
                project = Project(shutil.copytree(base, Path(parent, "project")), prefect=False)
                code = in_child(project.path, prepare)
                assert code == (-signal.SIGKILL if kind == "killed" else 1), (prepare, code)
                assert project.verify()["ok"], (prepare, project.verify())
                (project.path / "ballast").unlink(missing_ok=True)
                found = contents(project)
                assert found in (before, after), prepare
                shown[f"{kind} {'after' if found == after else 'before'} the commit"] += 1
                project.run(SECOND)
                assert contents(project) == after and project.verify()["ok"], prepare
    print(
        f"{shown.total()} of {len(trials)} recovered, "
        f"over {len(operations)} file operations: {dict(shown)}"
    )


if __name__ == "__main__":
    main()
