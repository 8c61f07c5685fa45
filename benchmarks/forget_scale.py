"""Times `forget` on a large store.

To be built quickly, its rounds only ingest and validate logs. That stores every row twice, as in
any project, and the stages that are left out would add only summaries. The same customers come
every week, so that every artifact with rows must be rewritten.
"""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from liftloop import Project
from liftloop.flows import sequence
from liftloop.schemas.rounds import shift_round

START = "2026-W01"
CONFIG = f"""
[project]
start = "{START}"
[observations]
path = "{{round}}.parquet"
unit = "customer"
outcome = "revenue"
covariates = ["age", "basket"]
exposures = "ad_*"
"""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--customers", type=int, default=1_000_000)
    parser.add_argument("--rounds", type=int, default=10)
    parser.add_argument("--ids", type=int, default=1_000)
    options = parser.parse_args()
    count = options.customers
    rng = np.random.default_rng(0)
    ids = pc.binary_join_element_wise("C", pa.array(rng.permutation(count)).cast(pa.string()), "-")
    sequence.STAGES = sequence.STAGES[:1]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "liftloop.toml").write_text(CONFIG)
        for week in range(options.rounds):
            logs = {
                "customer": ids,
                "revenue": rng.exponential(20, count).round(2),
                "age": rng.integers(18, 80, count),
                "basket": rng.exponential(50, count).round(2),
                **{f"ad_{campaign}": rng.random(count) < 0.2 for campaign in "abc"},
            }
            pq.write_table(pa.table(logs), folder / f"{shift_round(START, week)}.parquet")
        project = Project(folder, prefect=False)
        project.backfill(last=shift_round(START, options.rounds - 1))

        chosen = ids.take(rng.choice(count, options.ids, replace=False)).to_pylist()
        wall, cpu = time.perf_counter(), time.process_time()
        result = project.forget(chosen)
        wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
        assert result["rows"] == 2 * options.rounds * options.ids and project.verify()["ok"]
    print(
        f"{options.ids:,} ids among {count * options.rounds:,} source rows: {result['rows']:,} "
        f"rows of {result['artifacts']} artifacts in {wall:.0f} s, with {cpu:.0f} s of CPU"
    )


if __name__ == "__main__":
    main()
