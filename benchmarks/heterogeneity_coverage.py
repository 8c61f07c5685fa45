"""Bias and coverage of the projected line, with good and with distorted covariates.

Also measures its spread on Job Corps.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.targeting_designs import responders, true_line
from liftloop.methods.heterogeneity import estimate_heterogeneity


def simulate(runs: int, distorted: bool, estimator: str) -> None:
    truth, found = true_line(), []
    for run in range(runs):
        sample = responders(4000, run, distorted=distorted)
        options = {
            "probability": "estimate",
            "estimator": estimator,
            "repeats": 3,
            "draws": 20,
            "seed": run,
        }
        line = estimate_heterogeneity(*sample.data, **options).terms[:2]
        found.append([line.estimate, line.se, (line.ci_low <= truth) & (truth <= line.ci_high)])
    estimates, errors, covered = np.array(found, float).transpose(1, 0, 2)
    print(
        f"{estimator}, {'distorted' if distorted else 'true'} covariates, {runs} runs: "
        f"bias {estimates.mean(0) - truth}, "
        f"deviation {estimates.std(0)}, mean error {errors.mean(0)}, coverage {covered.mean(0)}",
        flush=True,
    )


def job_corps(folder: Path) -> None:
    table = pd.read_csv(folder / "job_corps.csv")
    data = (table.loc[:, "female":"alcoholmis"], table.earny4, table.assignment, table.trainy1)
    slopes = pd.DataFrame(
        [estimate_heterogeneity(*data, repeats=20, seed=seed).terms.iloc[1] for seed in range(10)]
    )
    print("Job Corps slope over 10 seeds, 20 repeats each")
    print(
        slopes[["estimate", "se", "ci_low", "ci_high"]].agg(["mean", "std", "min", "max"]).round(1)
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=500)
    parser.add_argument("--data", type=Path, help="the folder that holds job_corps.csv")
    args = parser.parse_args()
    np.set_printoptions(precision=3, suppress=True)
    print(f"true intercept and slope: {true_line()}")
    for distorted in (False, True):
        simulate(args.runs, distorted, "efficient")
        simulate(args.runs // 5, distorted, "moment")
    if args.data:
        job_corps(args.data)


if __name__ == "__main__":
    main()
