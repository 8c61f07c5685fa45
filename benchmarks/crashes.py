"""Interrupts a round, an erasure and an expiry at many points, and checks the project after each.

It must then verify, show what it did before or what it will after, and finish on a rerun with the
tables and the files of an uninterrupted command. The erasure and the expiry also take the store
from format 1 to 2. Kills are SIGKILL before an operation that changes a file. A full disk is a
limit on file size, or with --disk a real small file system, filled to leave too little.

Each victim is forked from this process, which has imported and compiled everything.
"""

import argparse
import filecmp
import gc
import itertools
import json
import math
import os
import resource
import shutil
import signal
import sys
import tempfile
import time
import traceback
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from liftloop import LiftloopError, Project
from liftloop.schemas import catalog
from liftloop.simulate import RetailMarketplace, write_project
from liftloop.warehouse.database import connect
from liftloop.warehouse.erasing import unfinished_erasure
from liftloop.warehouse.ledger import Ledger
from liftloop.warehouse.store import Store

_COMMIT = ("os.rename", "manifests")
FIRST, SECOND, THIRD = "2026-W01", "2026-W02", "2026-W03"
Prepare = Callable[[Path], None]
Operation = tuple[str, str]  # an audit event, and the name of its file


@dataclass
class Scenario:
    """A command on a copy of the folder `base`, and what it leaves if nothing interrupts it."""

    name: str
    base: Path
    command: Callable[[Project], object]
    last_operation: Operation = ("os.rename", "warehouse.duckdb")

    def __post_init__(self) -> None:
        self.before = tables(self.base)
        self.whole = shutil.copytree(self.base, self.base.with_name(f"after-{self.name}"))
        tally = self.base.with_name(f"tally-{self.name}")
        assert self.in_child(self.whole, partial(count_into, tally)) == 0
        self.operations = tally.read_text()
        self.after = tables(self.whole)
        self.verified: set[tuple[object, ...]] = set()

    def in_child(self, folder: Path, prepare: Prepare) -> int:
        gc.freeze()  # or the child's collector would copy every page
        if child := os.fork():
            return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        code = 2
        try:
            prepare(folder)
            self.command(Project(folder, prefect=False))
            code = 0
        except (OSError, LiftloopError):
            code = 1
        except Exception:
            traceback.print_exc()
        finally:
            os._exit(code)

    def kills(self, count: int) -> tuple[list[Prepare], list[Prepare]]:
        """Kills spread evenly before the commit, and a third of them closely after it."""
        early, late = self.operations.count("0"), self.operations.count("1")
        late_count = min(late, max(math.ceil(count / 3), count - early))
        steps = np.arange(late_count)  # the first few operations after the commit are each a point
        late_points = np.maximum(steps, (steps / max(late_count - 1, 1)) ** 8 * (late - 1))
        early_points = np.linspace(0, early - 1, min(early, count - late_count))
        return (
            [partial(kill_at, int(point), False, _COMMIT) for point in early_points],
            [partial(kill_at, int(point), True, self.last_operation) for point in late_points],
        )

    def verify(self, project: Project, moment: str) -> None:
        """Verifies the chain and the artifacts, and the warehouse the first time that it stands so.

        That is nine tenths of the cost, and `tables` reads the warehouse in every trial.
        """
        warehouse = project.path / "warehouse.duckdb"
        aside = project.path / "aside"
        is_old = warehouse.exists() and filecmp.cmp(warehouse, self.base / warehouse.name)
        standing = (moment, len(Ledger(Store(project.path)).chain), warehouse.exists(), is_old)
        if standing in self.verified and warehouse.exists():
            warehouse.rename(aside)
        result = project.verify()
        assert result["ok"], result
        self.verified.add(standing)
        if aside.exists():
            aside.rename(warehouse)

    def check_interrupted(self, project: Project) -> bool:
        """Checks an interrupted copy. Says whether the command had come past its commit."""
        self.verify(project, "interrupted")
        (project.path / "ballast").unlink(missing_ok=True)
        ledger = Ledger(Store(project.path))
        is_committed = len(ledger.chain) > len(Ledger(Store(self.base)).chain)
        if ledger.removals.by_position:  # then older releases must be turned away
            assert json.loads(ledger.head_path.read_text())["format"] == 2
        assert tables(project.path) == (self.after if is_committed else self.before)
        return is_committed

    def run_between(self, project: Project, is_committed: bool) -> None:
        """Checks that a run finishes an erasure that is recorded, and leaves any other undone."""
        ledger = Ledger(Store(project.path))
        unfinished = unfinished_erasure(ledger)
        assert {outcome.action for outcome in project.run(SECOND)} == {"unchanged"}
        assert unfinished_erasure(ledger) == (None if is_committed else unfinished)
        erased = artifacts(self.base) - artifacts(self.whole)
        assert erased & artifacts(project.path) == (set() if is_committed else erased)

    def finish(self, project: Project) -> None:
        folder = project.path
        self.command(project)
        assert tables(folder) == self.after
        self.verify(project, "finished")
        if self.name != "round":  # which may leave files for `clean`
            assert artifacts(folder) == artifacts(self.whole)
            assert not unfinished_erasure(Ledger(Store(folder)))
            assert not [*folder.glob("store/tmp/*"), *folder.glob(".warehouse-*")]


def watch(folder: Path, on_operation: Callable[[bool, Operation], object]) -> None:
    """Calls back before each change to a file of the project, saying if the commit is past."""
    is_committed = False

    def hook(event: str, arguments: tuple) -> None:
        nonlocal is_committed
        writes = event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR)
        changes = writes or event in ("os.rename", "os.remove", "os.chmod")
        if changes and str(arguments[0]).startswith(str(folder)):
            target = Path(arguments[1 if event == "os.rename" else 0])
            operation = (event, "manifests" if target.parent.name == "manifests" else target.name)
            on_operation(is_committed, operation)
            is_committed |= operation == _COMMIT

    sys.addaudithook(hook)


def kill_at(point: int, from_commit: bool, last: Operation, folder: Path) -> None:
    """Kills at a counted operation, or at the `last` if the cache has made them fewer."""
    seen = itertools.count()

    def count(is_committed: bool, operation: Operation) -> None:
        if is_committed >= from_commit and (next(seen) == point or operation == last):
            os.kill(os.getpid(), signal.SIGKILL)

    watch(folder, count)


def count_into(tally: Path, folder: Path) -> None:
    file = tally.open("ab", buffering=0)
    watch(folder, lambda late, _: file.write(b"1" if late else b"0"))


def limit_files(size: int, _: Path) -> None:
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, size))


def leave_free(size: int, folder: Path) -> None:
    (folder / "ballast").write_bytes(bytes(shutil.disk_usage(folder).free - size))


def tables(folder: Path) -> dict[str, str]:
    with connect(Store(folder)) as db:
        return {
            name: repr(db.sql(f'FROM "{name}" ORDER BY ALL').fetchall())
            for name in catalog.tables()
        }


def artifacts(folder: Path) -> set[str]:
    return {path.name for path in folder.glob("store/artifacts/*/*")}


def used(folder: Path) -> int:
    return sum(path.stat().st_blocks * 512 for path in folder.rglob("*"))


def full_disks(scenario: Scenario, count: int, is_real: bool) -> list[Prepare]:
    half_warehouse = (scenario.whole / "warehouse.duckdb").stat().st_size // 2
    if is_real:
        most = used(scenario.whole) - used(scenario.base) + half_warehouse
        return [partial(leave_free, int(size)) for size in np.geomspace(4096, most, count)]
    return [partial(limit_files, int(size)) for size in np.geomspace(2000, half_warehouse, count)]


def erasure(issued: Path) -> Scenario:
    ids = Project(issued).sql("SELECT unit_id FROM assignments ORDER BY ALL LIMIT 40")["unit_id"]
    return Scenario(
        "erasure", issued, lambda project: project.forget(ids), ("os.remove", "erasing")
    )


def expiry(issued: Path) -> Scenario:
    base = shutil.copytree(issued, issued.with_name("three-rounds"))
    Project(base, prefect=False).run(THIRD)
    with (base / "liftloop.toml").open("a") as config:
        config.write("\n[retention]\nweeks = 2\n")
    return Scenario("expiry", base, lambda project: project.run(THIRD))


def try_all(scenario: Scenario, kills: int, full: list[Prepare], disk: Path | None) -> int:
    early, late = scenario.kills(kills)
    # A command that was killed early is interrupted again on its rerun, which saves a whole one.
    # A real disk is filled to leave too little for a first attempt, so it gets a fresh copy.
    pairs = itertools.zip_longest(early, late if disk else late + full)
    trials = [[prepare for prepare in pair if prepare] for pair in pairs]
    trials += [[prepare] for prepare in full if disk]
    shown: Counter[str] = Counter()
    started = cpu_seconds()
    for number, interruptions in enumerate(trials):
        with tempfile.TemporaryDirectory(dir=disk) as parent:
            project = Project(shutil.copytree(scenario.base, Path(parent, "copy")), prefect=False)
            try:
                for prepare in interruptions:
                    code = scenario.in_child(project.path, prepare)
                    assert code == (1 if prepare in full else -signal.SIGKILL), code
                    is_committed = scenario.check_interrupted(project)
                    kind = "disk full" if prepare in full else "killed"
                    shown[f"{kind} {'after' if is_committed else 'before'} the commit"] += 1
                if scenario.name == "erasure" and number % 4 == 0:
                    scenario.run_between(project, is_committed)
                scenario.finish(project)
            except Exception as error:
                error.add_note(f"{scenario.name}: {interruptions}")
                raise
    victims, checks = (cpu_seconds() - started) / shown.total()
    print(
        f"{scenario.name}: {shown.total()} of {sum(map(len, trials))} recovered, over "
        f"{len(scenario.operations)} file operations: {dict(shown)}. CPU for each: "
        f"{victims:.2f} s to the kill, {checks:.2f} s to check and rerun",
        flush=True,
    )
    return shown.total()


def cpu_seconds() -> np.ndarray:
    """Those of the victims, and those of this process."""
    times = os.times()
    return np.array([times.children_user + times.children_system, time.process_time()])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=6, help="of a round")
    parser.add_argument("--full", type=int, default=2, help="full disks in a round")
    parser.add_argument("--erasure-kills", type=int, default=130)
    parser.add_argument("--expiry-kills", type=int, default=70)
    parser.add_argument(
        "--disk", type=Path, help="an empty file system of 20 to 100 MB, which this fills up"
    )
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        base = Path(name).resolve() / "base"
        write_project(base, RetailMarketplace(3, 600), start=FIRST, rounds=3, tests=1)
        Project(base, prefect=False).backfill(last=FIRST)
        round_ = Scenario("round", base, lambda project: project.run(SECOND))
        full = full_disks(round_, options.full, is_real=bool(options.disk))
        total = try_all(round_, options.kills, full, options.disk) if options.kills else 0
        if options.erasure_kills:
            total += try_all(erasure(round_.whole), options.erasure_kills, [], options.disk)
        if options.expiry_kills:
            total += try_all(expiry(round_.whole), options.expiry_kills, [], options.disk)
    print(f"All {total} recovered.")


if __name__ == "__main__":
    main()
