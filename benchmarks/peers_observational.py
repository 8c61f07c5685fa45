"""The contenders for doubly robust effects. Run them with `python -m benchmarks.peers`.

All use the same five folds and the same model class: a ridge regression for each arm and a ridge
logistic regression, on liftloop's spline basis. The peers are handed that basis ready made, and
liftloop's time includes making it.
"""

import time
from argparse import Namespace
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from liftloop.methods.nuisance import assign_folds
from liftloop.methods.nuisance.basis import CovariateBasis
from liftloop.methods.observational import doubly_robust
from liftloop.methods.observational.settings import AipwSettings
from liftloop.methods.unit_sketches import hash_units

COVARIATES = 20
WARM_UP_ROWS = 5000


def make_logs(
    rows: int, campaigns: int
) -> tuple[np.ndarray, pd.DataFrame, pd.DataFrame, np.ndarray]:
    """Outcomes, exposures, covariates and folds.

    Campaigns reach 15% to 50% of units, guided by the covariates.
    """
    rng = np.random.default_rng(1)
    x = rng.normal(size=(rows, COVARIATES))
    outcome = x @ rng.normal(0, 0.3, COVARIATES) + 0.3 * x[:, 0] ** 2 + rng.normal(size=rows)
    exposures = {}
    for campaign in range(campaigns):
        seen = rng.random(rows) < expit(rng.uniform(-1.8, 0) + x @ rng.normal(0, 0.15, COVARIATES))
        outcome += rng.normal(0, 0.1) * seen
        exposures[f"c{campaign}"] = seen
    return (
        outcome,
        pd.DataFrame(exposures),
        pd.DataFrame(x).add_prefix("x"),
        assign_folds(np.arange(rows)),
    )


def liftloop(options: Namespace) -> dict[str, Any]:
    doubly_robust(*make_logs(WARM_UP_ROWS, 2)[:3])
    *data, folds = make_logs(options.rows, options.campaigns)
    times = []
    for _ in range(3):
        start = time.perf_counter()
        effects = doubly_robust(*data, folds=folds, threads=options.threads).effects
        times.append(time.perf_counter() - start)
    return {"seconds": np.median(times), **effects[["estimate", "se"]].to_dict("list")}


def doubleml(options: Namespace) -> dict[str, Any]:
    from sklearn.linear_model import LogisticRegression, Ridge

    return _one_by_one(
        options, lambda *data: _read(_irm(*data, Ridge(), LogisticRegression(), "all"))
    )


def econml(options: Namespace) -> dict[str, Any]:
    from econml.dr import LinearDRLearner
    from sklearn.base import BaseEstimator
    from sklearn.linear_model import LogisticRegression, Ridge

    class RidgeByArm(BaseEstimator):
        """EconML fits one outcome model, with the arm as its last column.

        This one is a ridge for each arm.
        """

        def fit(self, x: np.ndarray, y: np.ndarray) -> "RidgeByArm":
            self.arms_ = [Ridge().fit(x[rows], y[rows]) for rows in (x[:, -1] == 0, x[:, -1] == 1)]
            return self

        def predict(self, x: np.ndarray) -> np.ndarray:
            return np.where(x[:, -1] == 1, self.arms_[1].predict(x), self.arms_[0].predict(x))

    def fit(
        outcome: np.ndarray, seen: np.ndarray, design: np.ndarray, folds: np.ndarray
    ) -> tuple[float, float]:
        model = LinearDRLearner(
            model_regression=RidgeByArm(),
            model_propensity=LogisticRegression(),
            min_propensity=_clip(seen),
            cv=_splits(folds),
        )
        found = model.fit(outcome, seen.astype(int), W=design).intercept__inference(T=1)
        return float(found.point_estimate), float(found.stderr)

    return _one_by_one(options, fit)


def same_learners(options: Namespace) -> dict[str, Any]:
    """liftloop and DoubleML, both given the very same scikit-learn estimators."""
    from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor
    from sklearn.linear_model import LinearRegression, LogisticRegression

    trees = {"max_iter": 20, "max_leaf_nodes": 8, "random_state": 0}
    learners = {
        "linear": (LinearRegression(), LogisticRegression()),
        "boosting": (
            HistGradientBoostingRegressor(**trees),
            HistGradientBoostingClassifier(**trees),
        ),
    }
    outcome, exposures, covariates, folds = make_logs(5000, 3)
    cases = []
    for name, (regressor, classifier) in learners.items():
        for estimand in ("all", "exposed"):
            ours = doubly_robust(
                outcome, exposures, covariates, folds=folds, estimand=estimand, learner=regressor,
                propensity_learner=classifier,
            )  # fmt: skip
            theirs = [
                _irm(
                    outcome,
                    seen.to_numpy(),
                    covariates.to_numpy(),
                    folds,
                    regressor,
                    classifier,
                    estimand,
                )
                for _, seen in exposures.items()
            ]
            strengths = [
                model.sensitivity_analysis().sensitivity_params["rv"][0] for model in theirs
            ]
            gap = np.abs(ours.confounding["strength_to_erase"] - strengths).max()
            pairs = _columns([_read(model) for model in theirs])
            cases.append(
                (name, estimand, ours.effects[["estimate", "se"]].to_dict("list"), pairs, gap)
            )
    return {"cases": cases}


def _irm(
    outcome: np.ndarray,
    seen: np.ndarray,
    design: np.ndarray,
    folds: np.ndarray,
    regressor: Any,
    classifier: Any,
    estimand: str,
) -> Any:
    from doubleml import DoubleMLData, DoubleMLIRM
    from doubleml.utils import PSProcessorConfig

    model = DoubleMLIRM(
        DoubleMLData.from_arrays(design, outcome, seen.astype(float)),
        regressor,
        classifier,
        score="ATE" if estimand == "all" else "ATTE",
        ps_processor_config=PSProcessorConfig(clipping_threshold=_clip(seen)),
        draw_sample_splitting=False,
    )
    return model.set_sample_splitting(_splits(folds)).fit()


def _read(model: Any) -> tuple[float, float]:
    return float(model.coef[0]), float(model.se[0])


def _one_by_one(options: Namespace, fit: Callable[..., tuple[float, float]]) -> dict[str, Any]:
    outcome, exposures, covariates, folds = make_logs(options.rows, options.campaigns)
    sample = covariates.iloc[
        np.argsort(hash_units(np.arange(options.rows)))[:20_000]
    ]  # as liftloop samples
    design = CovariateBasis.fit(sample).transform(covariates)[:, 1:].copy()
    columns = [seen.to_numpy() for _, seen in exposures.items()][: options.peer_campaigns]
    fit(*(values[:WARM_UP_ROWS] for values in (outcome, columns[0], design, folds)))
    start = time.perf_counter()
    found = [fit(outcome, seen, design, folds) for seen in columns]
    return {"seconds": time.perf_counter() - start, **_columns(found)}


def _columns(pairs: list[tuple[float, float]]) -> dict[str, Any]:
    return dict(zip(("estimate", "se"), zip(*pairs, strict=True), strict=True))


def _splits(folds: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    return [
        (np.flatnonzero(folds != fold), np.flatnonzero(folds == fold)) for fold in np.unique(folds)
    ]


def _clip(seen: np.ndarray) -> float:
    return float(AipwSettings().clip_bounds(np.array([seen.mean()]))[0, 0])
