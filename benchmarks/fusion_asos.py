"""ASOS's experiments without logs: the first half of each one's users predicts the later half.

Effects are relative lifts, fused metric by metric. Variants of one experiment share its control.
Errors are mean squared, and include the later half's own noise.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

from liftloop.methods.fusion import Evidence, fuse
from liftloop.methods.intervals import Z95

_SHARES = (0.3, 0.7)  # of the users; a test without a snapshot between these is left out


def halves(snapshots):
    """One variant's lift at the snapshot nearest half of its users, and in the rest of its sums."""
    last = snapshots.loc[snapshots["time_since_start"].idxmax()]
    share = snapshots["count_c"] / last["count_c"]
    nearest = (share - 0.5).abs().idxmin()
    first = snapshots.loc[nearest]
    if not _SHARES[0] <= share[nearest] <= _SHARES[1]:
        return None
    later, later_variance = {}, 0.0
    for arm in "ct":
        count, mean = f"count_{arm}", f"mean_{arm}"
        users = last[count] - first[count]
        later[arm] = (last[count] * last[mean] - first[count] * first[mean]) / users
        later_variance += last[f"variance_{arm}"] / users
    control, treated = (first[f"variance_{a}"] / first[f"count_{a}"] for a in "ct")
    return {
        "experiment": first["mean_t"] / first["mean_c"] - 1,
        "experiment_se": np.sqrt(control + treated) / first["mean_c"],
        "control_se": np.sqrt(control) / first["mean_c"],
        "later": later["t"] / later["c"] - 1,
        "later_se": np.sqrt(later_variance) / later["c"],
    }


def one_metric(snapshots):
    rows = [
        {"campaign_id": f"{test} {variant}", "test": test, **split}
        for (test, variant), one in snapshots.groupby(["experiment_id", "variant_id"])
        if (split := halves(one))
    ]
    frame = pd.DataFrame(rows).sort_values("campaign_id")
    pairs = frame.merge(frame, on="test", suffixes=("_a", "_b"))
    pairs["covariance"] = pairs["control_se_a"] * pairs["control_se_b"]
    pairs = pairs.rename(columns={"campaign_id_a": "campaign_a", "campaign_id_b": "campaign_b"})
    fused = fuse(Evidence.from_frame(frame, covariance=pairs))
    miss = fused.estimate - frame["later"]
    own_miss = frame["experiment"] - frame["later"]
    own_margin = Z95 * np.hypot(frame["experiment_se"], frame["later_se"])
    return {
        "tests": len(frame),
        "fused over own error": np.mean(miss**2) / np.mean(own_miss**2),
        "own covered": np.mean(np.abs(own_miss) <= own_margin),
        "covered": np.mean(np.abs(miss) <= Z95 * np.hypot(fused.se, frame["later_se"])),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="The folder of the public data.")
    data = pd.read_csv(parser.parse_args().data / "asos_experiments.csv.gz").dropna()
    rows = {f"metric {metric}": one_metric(one) for metric, one in data.groupby("metric_id")}
    print(pd.DataFrame(rows).T.round(3).to_string())


if __name__ == "__main__":
    main()
