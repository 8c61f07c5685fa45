"""Tables 1-3 of the stratification-trees paper: interval length and coverage over two waves.

As in the paper, there are 5,000 units in all, the pilot is block-randomised in 8 ad-hoc strata, and
the pilot and the main wave are pooled. Each pilot is fitted with the paper's limit of 8 strata and
with the default of 16. Lengths are percent changes from no stratification; standard errors, over
pilots, are in brackets.
"""

import argparse

import numpy as np
import pandas as pd

from benchmarks.trees_models import MODELS, Model
from liftloop.methods.trees import (
    StratifiedEffect,
    Tree,
    assign,
    fit_tree,
    pool_waves,
    stratified_effect,
)
from liftloop.methods.trees.nodes import Branch, Node, Split, Stratum

TOTAL = 5000
PILOTS = (100, 500, 1500)
PAPER_CV_TREE = {1: (-9.6, -14.1, -13.8), 2: (-7.8, -14.0, -12.5), 3: (-1.4, -2.8, -3.9)}
STRATA = (8, 16)


def ad_hoc(model: Model, rng: np.random.Generator) -> Tree:
    """Eight strata, made by halving a random stratum along a random covariate."""

    def grow(low: np.ndarray, high: np.ndarray, splits: int) -> Node:
        if splits == 0:
            return Stratum(0.5, 1 / 8)
        column, on_yes = (
            rng.integers(len(low)),
            rng.integers(splits),
        )  # a random leaf each time divides them evenly
        middle, chosen = (low[column] + high[column]) / 2, np.arange(len(low)) == column
        yes = grow(low, np.where(chosen, middle, high), on_yes)
        return Branch(
            Split(f"x{column + 1}", middle),
            yes,
            grow(np.where(chosen, middle, low), high, splits - 1 - on_yes),
        )

    return Tree(grow(np.zeros(len(model.weights)), np.ones(len(model.weights)), 7))


def wave(
    tree: Tree, covariates: pd.DataFrame, outcomes: np.ndarray, rng: np.random.Generator
) -> tuple[StratifiedEffect, tuple]:
    arms = assign(tree, covariates, np.arange(len(covariates)), seed=int(rng.integers(2**31)))
    outcome = np.where(arms["treated"], outcomes[1], outcomes[0])
    return stratified_effect(outcome, arms["treated"], arms["stratum"]), (
        covariates,
        outcome,
        arms["treated"],
    )


def run(model: Model, pilot: int, waves: int, rng: np.random.Generator) -> pd.Series:
    """One pilot and its trees, averaged over several main waves."""
    covariates = model.covariates(pilot, rng)
    outcomes = model.outcomes(covariates, rng)
    first, data = wave(ad_hoc(model, rng), covariates, outcomes, rng)
    seed = int(rng.integers(2**31))
    trees = {
        strata: fit_tree(*data, units=TOTAL - pilot, strata=strata, seed=seed) for strata in STRATA
    }
    found = []
    for _ in range(waves):
        later = model.covariates(TOTAL - pilot, rng)
        later_outcomes = model.outcomes(later, rng)
        plain, _ = wave(
            Tree.unstratified(),
            pd.concat([covariates, later]),
            np.hstack([outcomes, later_outcomes]),
            rng,
        )
        found.append({})
        for strata, tree in trees.items():
            pooled = pool_waves(first, wave(tree, later, later_outcomes, rng)[0])
            found[-1][f"length_{strata}"] = 100 * (pooled.se / plain.se - 1)
            found[-1][f"coverage_{strata}"] = 100.0 * (
                pooled.ci_low < model.effect < pooled.ci_high
            )
    return pd.DataFrame(found).mean()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=300, help="pilots per cell")
    parser.add_argument("--waves", type=int, default=10, help="main waves per pilot")
    options = parser.parse_args()
    cells = []
    for number, model in MODELS.items():
        for pilot, paper in zip(PILOTS, PAPER_CV_TREE[number], strict=True):
            rngs = (np.random.default_rng([number, pilot, index]) for index in range(options.runs))
            found = pd.DataFrame(run(model, pilot, options.waves, rng) for rng in rngs)
            cells.append({"paper": paper, **found.mean()})
            figures = ", ".join(
                f"{name} {column.mean():.1f} ({column.sem():.2f})" for name, column in found.items()
            )
            print(f"model {number}, pilot {pilot}: paper {paper}, {figures}", flush=True)
    print(pd.DataFrame(cells).mean().round(2).to_string())


if __name__ == "__main__":
    main()
