"""What the report costs with many campaigns: in the round, on disk and in Chromium."""

import argparse
import shutil
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from statistics import median

import numpy as np
import pandas as pd
from playwright.sync_api import sync_playwright

from liftloop import Project
from liftloop.report.stored import write_report
from liftloop.warehouse.ledger import Ledger
from liftloop.warehouse.store import Store

ROUNDS = 6
CONFIG = """
[project]
start = "2026-W01"
[campaigns]
path = "campaigns.csv"
campaign = "campaign"
attributes = ["channel"]
[estimates]
path = "{round}.csv"
campaign = "campaign"
observational = "logs"
observational_se = "logs_se"
experiment = "test"
experiment_se = "test_se"
[plan]
tests = 20
"""
QUIET = (
    "--disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update"
)


def write_inputs(folder: Path, count: int) -> None:
    """Weekly estimates from biased logs for every campaign, and from a test for one in twenty."""
    rng = np.random.default_rng(1)
    channel = rng.integers(4, size=count)
    channels = np.array(["search", "social", "display", "video"])[channel]
    names = [f"{kind} campaign {number}" for number, kind in enumerate(channels, 1)]
    pd.DataFrame({"campaign": names, "channel": channels}).to_csv(
        folder / "campaigns.csv", index=False
    )
    effect, bias = rng.normal(0.5, 1, count), 0.5 * channel + rng.normal(0, 0.3, count)
    for week in range(1, ROUNDS + 1):
        test_se = np.where(rng.permutation(count) <= count // 20, 0.4, np.nan)
        columns = {
            "logs": rng.normal(effect + bias, 0.2),
            "test": effect + test_se * rng.standard_normal(count),
        }
        rows = pd.DataFrame({"campaign": names, **columns, "logs_se": 0.2, "test_se": test_se})
        rows.to_csv(folder / f"2026-W{week:02d}.csv", index=False)
    (folder / "liftloop.toml").write_text(CONFIG)


def seconds(action: Callable[[], object], repeats: int = 1) -> float:
    """The median time of an action."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        action()
        times.append(time.perf_counter() - start)
    return median(times)


def measure(folder: Path, count: int) -> dict[str, float]:
    write_inputs(folder, count)
    Project(folder, prefect=False).run(f"2026-W{ROUNDS:02d}")
    ledger = Ledger(Store(folder))
    first, last = ledger.find("2026-W01").stage("report"), ledger.find().stage("report")
    found = {
        "stage, first round (s)": first.seconds,
        "stage, last round (s)": last.seconds,
        "stored page (MB)": last.outputs["report"][0].bytes / 1e6,
        "first write (s)": seconds(lambda: write_report(folder)),
        "later writes (s)": seconds(lambda: write_report(folder), 3),
        "whole file (MB)": (folder / "report.html").stat().st_size / 1e6,
    }
    with sync_playwright() as driver:
        browser = driver.chromium.launch(
            executable_path=shutil.which("chromium"), args=QUIET.split()
        )
        page = browser.new_page()
        actions = {
            "open (s)": lambda: page.goto((folder / "report.html").as_uri()),
            "sort (s)": lambda: page.dispatch_event("#campaign-table th:nth-child(2)", "click"),
            "search (s)": lambda: page.fill(
                "#search", "video" if page.input_value("#search") != "video" else "so"
            ),
        }
        for name, action in actions.items():
            found[name] = seconds(
                lambda do=action: (
                    do(),
                    page.wait_for_selector("[aria-busy=true]", state="detached"),
                ),
                5,
            )
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--campaigns", type=int, nargs="+", default=[24, 2583])
    parser.add_argument("--keep", type=Path, help="A folder to copy the reports to.")
    arguments = parser.parse_args()
    results = {}
    for count in arguments.campaigns:
        with tempfile.TemporaryDirectory() as folder:
            results[count] = measure(Path(folder), count)
            if arguments.keep:
                shutil.copy(Path(folder) / "report.html", arguments.keep / f"report-{count}.html")
    print(pd.DataFrame(results).round(2).to_string())


if __name__ == "__main__":
    main()
