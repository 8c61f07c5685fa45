"""Turns the ASOS snapshots into dated, cumulative estimates.

Usage: python prepare.py asos_experiments.csv.gz
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

START = pd.Timestamp("2025-01-06")  # the Monday of 2025-W02


def prepare(snapshots: pd.DataFrame) -> pd.DataFrame:
    """Each day's last snapshot, by experiment, variant and metric, as a difference in means.

    The data holds no calendar dates, so six experiments are taken to start each week, in the order
    of their ids.
    """
    rows = snapshots.dropna().sort_values("time_since_start")
    week = pd.factorize(rows["experiment_id"], sort=True)[0] // 6
    days = 7 * week + np.ceil(rows["time_since_start"].round(6)).clip(lower=1) - 1
    rows = rows.assign(
        day=(START + pd.to_timedelta(days, unit="D")).dt.date,
        difference=rows["mean_t"] - rows["mean_c"],
        se=np.sqrt(rows["variance_t"] / rows["count_t"] + rows["variance_c"] / rows["count_c"]),
    )
    keys = ["experiment_id", "variant_id", "metric_id", "day"]
    return rows.drop_duplicates(keys, keep="last").sort_values(keys)[[*keys, "difference", "se"]]


if __name__ == "__main__":
    output = Path(__file__).parent / "data" / "estimates.csv"
    output.parent.mkdir(exist_ok=True)
    prepare(pd.read_csv(sys.argv[1], dtype={"experiment_id": str})).to_csv(output, index=False)
