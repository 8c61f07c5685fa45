"""Measures the store after 26 and after 52 rounds under `[retention]`.

The rounds are small, so the caps on the carried samples are lowered to match.
"""

import argparse
import tempfile
from pathlib import Path

from liftloop import Project
from liftloop.schemas.rounds import shift_round
from liftloop.simulate import RetailMarketplace, write_project
from liftloop.warehouse.holdings import holdings
from liftloop.warehouse.ledger import Ledger
from liftloop.warehouse.store import Store

START = "2025-W01"
SAMPLES = "[design]\npilot_rows = 5000\n[heterogeneity]\nmax_rows = 5000\n"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--customers", type=int, default=25_000)
    parser.add_argument("--weeks", type=int, default=13)
    options = parser.parse_args()
    sizes = []
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name, "project")
        market = RetailMarketplace(3, options.customers)
        write_project(folder, market, start=START, rounds=52, tests=1)
        with (folder / "liftloop.toml").open("a") as config:
            config.write(f"\n{SAMPLES}[retention]\nweeks = {options.weeks}\n")
        project = Project(folder, prefect=False)
        for rounds in (26, 52):
            project.run(shift_round(START, rounds - 1))
            held = holdings(Ledger(Store(folder)))
            sizes.append(held["bytes"])
            print(
                f"{rounds} rounds: {held['bytes'] / 1e6:.1f} MB, with {held['source_rows']:,} "
                f"source rows from {held['rows_from']} on",
                flush=True,
            )
        assert project.verify()["ok"]
    print(f"ratio {sizes[1] / sizes[0]:.2f}")


if __name__ == "__main__":
    main()
