"""The slope on Job Corps, with liftloop's learner and with those of Cheng, Wang and Zhang.

The paper fits each arm on its own and estimates the propensity. Its models are either plain
regressions, or a SuperLearner of those and a random forest with ten folds. Here every set of
predictions goes through the paper's estimating equation, one split at a time.
"""

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.optimize import nnls
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import cross_val_predict

from liftloop.methods.heterogeneity import estimate_heterogeneity
from liftloop.methods.heterogeneity.response import ResponseModel
from liftloop.methods.nuisance import assign_folds, cross_fit
from liftloop.methods.nuisance.basis import CovariateBasis
from liftloop.methods.trial import Trial, is_binary

FOLDS = 10
PUBLISHED = 72.7

# Takes training covariates, their target, and the covariates to predict from.
Learner = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]


class Chance(LogisticRegression):
    def predict(self, x: np.ndarray) -> np.ndarray:
        return self.predict_proba(x)[:, 1]


def plain_model(target: np.ndarray) -> Chance | LinearRegression:
    return Chance(C=1e4, solver="newton-cholesky") if is_binary(target) else LinearRegression()


def regression(x: np.ndarray, target: np.ndarray, new: np.ndarray) -> np.ndarray:
    return plain_model(target).fit(x, target).predict(new)


def super_learner(trees: int, x: np.ndarray, target: np.ndarray, new: np.ndarray) -> np.ndarray:
    """Mixes a regression and a forest by non-negative least squares on held-out predictions.

    The forest's are out of bag, which saves the inner folds.
    """
    shape = {"max_features": "sqrt"}
    if not is_binary(target):
        shape = {"max_features": 1 / 3, "min_samples_split": 6}
    forest = RandomForestRegressor(trees, oob_score=True, random_state=0, **shape).fit(x, target)
    held_out = [cross_val_predict(plain_model(target), x, target), forest.oob_prediction_]
    weights, _ = nnls(np.column_stack(held_out), target)
    return weights @ [regression(x, target, new), forest.predict(new)] / weights.sum()


def out_of_fold(
    learner: Learner, x: np.ndarray, target: np.ndarray, group: np.ndarray, folds: np.ndarray
) -> np.ndarray:
    predicted = np.empty(len(target))
    for fold in range(FOLDS):
        train = group & (folds != fold)
        predicted[folds == fold] = learner(x[train], target[train], x[folds == fold])
    return predicted


def solve(
    table: pd.DataFrame, chance: np.ndarray, response: np.ndarray, outcome: np.ndarray
) -> dict[str, float]:
    """The efficient slope and its parts, from predictions that are by arm and row."""
    treated = table.assignment.to_numpy()
    contrast = np.stack([(treated - 1) / (1 - chance), treated / chance])
    correction = (contrast * (table.trainy1.to_numpy() - response)).sum(axis=0)
    effect = outcome[1] - outcome[0]
    robust = effect + (contrast * (table.earny4.to_numpy() - outcome)).sum(axis=0)
    score = response[1] - response[0]
    score = score - score.mean() - correction.mean()
    covariance = score * (robust - robust.mean()) + (effect - robust.mean()) * correction
    variance = score * (score + 2 * correction)
    slope = covariance.mean() / variance.mean()
    return {
        "slope": slope,
        "se": (covariance - slope * variance).std() / abs(variance.mean()) / len(score) ** 0.5,
        "numerator": covariance.mean(),
        "net_variance": variance.mean(),
        "score_variance": score.var(),
    }


def one_split(table: pd.DataFrame, seed: int, trees: int | None) -> dict[str, dict[str, float]]:
    """Every pairing of a response model with an outcome model, on one draw of the folds."""
    covariates = table.loc[:, "female":"alcoholmis"]
    x = ((covariates - covariates.mean()) / covariates.std()).to_numpy()
    treated = table.assignment.to_numpy() == 1
    uptake, earnings = table.trainy1.to_numpy(float), table.earny4.to_numpy()
    folds = assign_folds(np.arange(len(table)), FOLDS, seed)
    chance = out_of_fold(regression, x, treated.astype(float), np.ones(len(x), bool), folds)

    trial = Trial.from_arguments(covariates, earnings, treated)
    ridge = cross_fit(covariates, earnings, treated, folds=folds)
    design = CovariateBasis.fit(covariates).transform(covariates)
    joint = ResponseModel(trial, uptake, "linear", design, None)
    responses = {"linear": joint.cross_fit(folds).predicted}
    outcomes = {"linear": np.stack([ridge.mu0, ridge.mu1])}
    learners: dict[str, Learner] = {"regression": regression}
    if trees:
        learners["super"] = partial(super_learner, trees)
    for name, learner in learners.items():
        for fitted, target in ((responses, uptake), (outcomes, earnings)):
            arms = [out_of_fold(learner, x, target, arm, folds) for arm in (~treated, treated)]
            fitted[name] = np.stack(arms)
    return {
        f"response {first}, outcome {second}": solve(table, chance, response, outcome)
        for first, response in responses.items()
        for second, outcome in outcomes.items()
    }


def default_slopes(table: pd.DataFrame) -> None:
    data = (table.loc[:, "female":"alcoholmis"], table.earny4, table.assignment, table.trainy1)
    slopes = pd.DataFrame(
        [estimate_heterogeneity(*data, repeats=20, seed=seed).terms.iloc[1] for seed in range(10)]
    )
    print(f"liftloop over 10 seeds, 20 repeats each; the paper has {PUBLISHED}")
    summary = slopes[["estimate", "se", "ci_low", "ci_high"]].agg(["mean", "std", "min", "max"])
    print(summary.round(1), flush=True)


def other_learners(table: pd.DataFrame, splits: int, forest_splits: int, trees: int) -> None:
    found = pd.concat(
        pd.DataFrame(one_split(table, seed, trees if seed < forest_splits else None)).T
        for seed in range(splits)
    ).groupby(level=0)
    slopes = found["slope"].agg(["count", "min", "max"])
    print("Medians over splits, then the number and the range of the slopes")
    print(found.median().join(slopes).round(4).to_string())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder of job_corps.csv")
    parser.add_argument("--splits", type=int, default=20)
    parser.add_argument("--forest-splits", type=int, default=5)
    parser.add_argument("--trees", type=int, default=100)
    args = parser.parse_args()
    table = pd.read_csv(args.data / "job_corps.csv")
    default_slopes(table)
    other_learners(table, args.splits, args.forest_splits, args.trees)


if __name__ == "__main__":
    main()
