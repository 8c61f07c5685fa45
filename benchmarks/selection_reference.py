"""Tests needed to match the round-20 error of `shrinkage` with `random` (reference scenario)."""

import argparse
from functools import partial

import numpy as np
import pandas as pd

from liftloop.methods.selection import Comparison, compare_strategies
from liftloop.simulate.reference import ReferenceScenario


def one_seed(world, seed):
    """`value` is also run with a first round of its own choosing, in batches of five throughout."""
    run = partial(compare_strategies, world, seeds=1, seed=seed)
    chosen = run(
        strategies=["value"], estimators=["fused"], random_start=False, first_tests=5, rounds=7
    )
    parts = [
        run(strategies=["random", "thompson", "ucb", "d-optimal"], estimators=["shrinkage"]).curves,
        run(strategies=["random", "value"], estimators=["fused"]).curves,
        chosen.curves.assign(strategy="value, chosen start"),
    ]
    return pd.concat(parts, ignore_index=True)


def summary(curves, errors):
    mean = curves.assign(
        error=errors.mean(axis=0), error_se=errors.std(axis=0, ddof=1) / len(errors) ** 0.5
    )
    table = Comparison(mean, replayed=False).to_pandas().set_index(["estimator", "strategy"])
    return table.assign(
        round_5=mean[mean["tests"] == 35].set_index(["estimator", "strategy"])["error"]
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=100)
    seeds, rng = parser.parse_args().seeds, np.random.default_rng(0)
    for unexplained in (0.0, 0.25):
        runs = [
            one_seed(partial(ReferenceScenario, unexplained=unexplained), seed)
            for seed in range(seeds)
        ]
        errors = np.array([run["error"] for run in runs])
        again = [summary(runs[0], rng.choice(errors, seeds))["tests_saved"] for _ in range(100)]
        table = summary(runs[0], errors).assign(saved_se=pd.concat(again, axis=1).std(axis=1))
        print(f"s = {unexplained}\n{table.round(4).to_string()}", flush=True)


if __name__ == "__main__":
    main()
