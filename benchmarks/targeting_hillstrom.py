"""Held-out policy value on Hillstrom's e-mail experiment, against EconML's uplift learners.

Needs econml.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from econml.dr import DRLearner
from econml.grf import CausalForest
from econml.metalearners import SLearner, TLearner, XLearner
from sklearn.dummy import DummyClassifier
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import RidgeCV

from liftloop.methods.targeting import fit_targeting

COVARIATES = ["recency", "history", "mens", "womens", "zip_code", "newbie", "channel"]
TASKS = [  # free e-mail, and a cost near the average effect, where only targeting can earn anything
    ("Mens E-Mail", "spend", (0.0, 0.75)),
    ("Womens E-Mail", "spend", (0.0, 0.4)),
    ("Mens E-Mail", "visit", (0.075,)),
    ("Womens E-Mail", "visit", (0.045,)),
]


def peer_effects(
    x: np.ndarray, y: np.ndarray, z: np.ndarray, test: np.ndarray, seed: int
) -> dict[str, np.ndarray]:
    def trees() -> HistGradientBoostingRegressor:
        return HistGradientBoostingRegressor(
            max_iter=30, max_depth=3, min_samples_leaf=200, random_state=seed
        )

    ridge = RidgeCV(np.logspace(0, 6, 13))
    learners = {
        "S-learner": SLearner(overall_model=trees()),
        "T-learner": TLearner(models=trees()),
        "X-learner": XLearner(models=trees(), propensity_model=DummyClassifier()),
        "DR-learner": DRLearner(
            model_propensity=DummyClassifier(),
            model_regression=ridge,
            model_final=ridge,
            random_state=seed,
        ),
    }
    effects = {}
    for name, learner in learners.items():
        learner.fit(y, z, X=x)
        effects[name] = learner.effect(test)
    forest = CausalForest(n_estimators=60, min_samples_leaf=200, n_jobs=1, random_state=seed).fit(
        x, z, y
    )
    return {**effects, "causal forest": forest.predict(test).ravel()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--data", type=Path, required=True, help="the folder that holds hillstrom.csv.gz"
    )
    parser.add_argument("--splits", type=int, default=15)
    args = parser.parse_args()
    table = pd.read_csv(args.data / "hillstrom.csv.gz")
    for campaign, outcome, costs in TASKS:
        rows = table[table.segment.isin([campaign, "No E-Mail"])]
        frame, y, z = (
            rows[COVARIATES],
            rows[outcome].to_numpy(float),
            (rows.segment == campaign).to_numpy(int),
        )
        x = pd.get_dummies(frame, dtype=float).to_numpy()
        x = (x - x.mean(0)) / x.std(0)
        gains: dict[float, list[dict[str, float]]] = {cost: [] for cost in costs}
        for split in range(args.splits):
            test = np.random.default_rng(split).random(len(y)) < 0.3
            peers = peer_effects(x[~test], y[~test], z[~test], x[test], split)
            share, level = z[test].mean(), y[~test].mean()
            effect = (y[test] - level) * (z[test] / share - (1 - z[test]) / (1 - share))
            for cost in costs:
                policy = fit_targeting(
                    frame[~test], y[~test], z[~test], cost=cost, seed=split
                ).policy
                treat = {name: predicted > cost for name, predicted in peers.items()}
                treat["liftloop"] = policy.score(frame[test]).treat.to_numpy()
                treat["liftloop plug_in"] = policy.score(
                    frame[test], rule="plug_in"
                ).treat.to_numpy()
                gains[cost].append(
                    {name: np.mean(d * (effect - cost)) for name, d in treat.items()}
                )
        for cost, found in gains.items():
            results = pd.DataFrame(found)
            best = results[list(peers)].mean().idxmax()
            lead = results["liftloop"] - results[best]
            # Splits share rows: Nadeau and Bengio's correction of the variance.
            error = lead.std() * np.sqrt(1 / args.splits + 0.3 / 0.7)
            print(f"\n{campaign}, {outcome}, cost {cost}: gain per customer over no e-mail")
            print(results.mean().round(4).to_string())
            print(f"liftloop less {best}: {lead.mean():.4f} ± {error:.4f}", flush=True)


if __name__ == "__main__":
    main()
