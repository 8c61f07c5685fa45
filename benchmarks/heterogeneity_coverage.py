"""Bias and coverage of the projected line, with good and with distorted covariates."""

import argparse

import numpy as np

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
    together = np.corrcoef(estimates[:, 1], errors[:, 1])[0, 1]
    print(
        f"{estimator}, {'distorted' if distorted else 'true'} covariates, {runs} runs: "
        f"bias {estimates.mean(0) - truth}, "
        f"deviation {estimates.std(0)}, mean error {errors.mean(0)}, coverage {covered.mean(0)}, "
        f"correlation of the slope and its error {together:.2f}",
        flush=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=500)
    args = parser.parse_args()
    np.set_printoptions(precision=3, suppress=True)
    print(f"true intercept and slope: {true_line()}")
    for distorted in (False, True):
        simulate(args.runs, distorted, "efficient")
        simulate(args.runs // 5, distorted, "moment")


if __name__ == "__main__":
    main()
