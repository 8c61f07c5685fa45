"""Times the demo, and then the commands that only read, on its project."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

COMMANDS = (
    ["--help"],
    ["status"],
    ["show"],
    ["sql", "FROM effects"],
    ["export", "effects"],
    ["audit", "diff"],
    ["audit", "verify"],
)


def seconds(arguments: list[str], folder: Path) -> float:
    started = time.perf_counter()
    subprocess.run(
        [sys.executable, "-m", "liftloop", *arguments], cwd=folder, check=True, capture_output=True
    )
    return time.perf_counter() - started


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        print(f"demo: {seconds(['demo'], Path(name)):.0f} s")
        for command in COMMANDS:
            times = [seconds(command, Path(name, "liftloop-demo")) for _ in range(5)]
            print(f"{' '.join(command)}: {median(times):.2f} s")
