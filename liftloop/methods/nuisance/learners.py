"""Gradient boosting and other scikit-learn estimators, with their preprocessing fitted on the training rows."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from liftloop.errors import ParameterError, did_you_mean
from liftloop.methods.nuisance.basis import as_numbers, fit_levels, is_numeric
from liftloop.methods.nuisance.kernels import Floats
from liftloop.methods.nuisance.model import fit_model
from liftloop.methods.seeds import derive_seed

Predictor = Callable[[pd.DataFrame], Floats]

LEARNERS = ("linear", "boosting")
MIN_BOOSTING_ROWS = 40


def choose_learners(learner: Any, propensity_learner: Any) -> tuple[Any, Any]:
    """Checks both learners. The propensity's is by default the outcome's if that is a name, and otherwise linear."""
    if propensity_learner is None:
        propensity_learner = learner if isinstance(learner, str) else "linear"
    _check_learner("learner", learner)
    _check_learner("propensity_learner", propensity_learner)
    return learner, propensity_learner


def _check_learner(name: str, learner: Any) -> None:
    """Refuses anything but a built-in learner's name or an estimator."""
    if isinstance(learner, str):
        if learner not in LEARNERS:
            raise ParameterError(
                f"{name} is {learner!r}, which is unknown.{did_you_mean(learner, LEARNERS)}"
            )
    elif isinstance(learner, type) or not (
        hasattr(learner, "fit") and hasattr(learner, "get_params")
    ):
        raise ParameterError(
            f"{name} must be 'linear', 'boosting' or a scikit-learn estimator, not {learner!r}."
        )


def fit_learner(
    learner: Any,
    covariates: pd.DataFrame,
    target: Floats,
    weights: Floats | None,
    *,
    binary: bool,
    seed: int,
) -> Predictor:
    """Fits "boosting" or a copy of an estimator. With nothing to learn from, the prediction is the mean."""
    from sklearn.base import clone, is_classifier
    from sklearn.pipeline import Pipeline

    if isinstance(learner, str):
        return _fit_boosting(covariates, target, weights, binary, seed)
    final = learner
    while isinstance(final, Pipeline):
        final = final[-1]
    # A pipeline brings its own preprocessing, and may pick columns by name.
    encode = (lambda frame: frame) if final is not learner else _encoder(covariates)
    features = encode(covariates)
    if features.shape[1] == 0 or np.ptp(target) == 0:
        mean = float(np.average(target, weights=weights))
        return lambda frame: np.full(len(frame), mean)

    estimator = clone(learner)
    unseeded = [
        key
        for key, value in estimator.get_params().items()
        if key.endswith("random_state") and value is None
    ]
    estimator.set_params(**dict.fromkeys(unseeded, derive_seed(seed, "learner") % 2**32))
    classifies = hasattr(estimator, "__sklearn_tags__") and is_classifier(estimator)
    if classifies and not (hasattr(estimator, "predict_proba") and np.isin(target, (0, 1)).all()):
        raise ParameterError(
            f"The classifier {learner!r} needs a 0/1 target and predict_proba. Use a regressor."
        )
    keyword = f"{learner.steps[-1][0]}__sample_weight" if final is not learner else "sample_weight"
    estimator.fit(features, target, **({} if weights is None else {keyword: weights}))

    def predict(frame: pd.DataFrame) -> Floats:
        found = (
            estimator.predict_proba(encode(frame))[:, 1]
            if classifies
            else estimator.predict(encode(frame))
        )
        found = np.asarray(found, np.float64).reshape(len(frame))
        return np.clip(found, 0, 1) if binary else found

    return predict


def _fit_boosting(
    covariates: pd.DataFrame, target: Floats, weights: Floats | None, binary: bool, seed: int
) -> Predictor:
    """Trees on top of the spline model. Alone they flatten smooth trends, which leaves some confounding.

    For a number they fit the spline model's residuals; for a probability they get its prediction as a covariate.
    """
    smooth = fit_model(covariates, target, binary=binary, weights=weights).predict
    if len(target) < MIN_BOOSTING_ROWS or covariates.shape[1] == 0:
        return smooth

    def extended(frame: pd.DataFrame) -> pd.DataFrame:
        return (
            frame[covariates.columns]
            .set_axis(list(map(str, range(covariates.shape[1]))), axis=1)
            .assign(smooth=smooth(frame))
        )

    features = extended(covariates)
    left = target if binary else target - features["smooth"].to_numpy()
    trees = fit_learner(
        _boosting(target, binary), features, left, weights, binary=binary, seed=seed
    )

    def predict(frame: pd.DataFrame) -> Floats:
        own = extended(frame)
        return trees(own) if binary else trees(own) + own["smooth"].to_numpy()

    return predict


def _boosting(target: Floats, binary: bool) -> Any:
    """Small trees with early stopping: overfitted propensities make doubly robust estimates erratic."""
    from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor

    classes = (
        binary and np.isin(target, (0, 1)).all() and min(target.sum(), (1 - target).sum()) >= 2
    )
    kind = HistGradientBoostingClassifier if classes else HistGradientBoostingRegressor
    return kind(
        max_iter=300,
        max_leaf_nodes=8,
        min_samples_leaf=int(np.clip(len(target) // 100, 10, 200)),
        l2_regularization=5.0,
        early_stopping=True,
        validation_fraction=0.15,
        n_iter_no_change=5,
        tol=0.0,
    )


def _encoder(training: pd.DataFrame) -> Callable[[pd.DataFrame], Any]:
    """Numbers as they are, gaps filled with the median and marked, and an indicator for each common category."""
    numeric = {name: as_numbers(column) for name, column in training.items() if is_numeric(column)}
    fills = {
        name: np.median(x[np.isfinite(x)]) for name, x in numeric.items() if np.isfinite(x).any()
    }
    gaps = [name for name in fills if not np.isfinite(numeric[name]).all()]
    levels = {
        name: fit_levels(str(name), column)
        for name, column in training.items()
        if name not in numeric
    }

    def encode(frame: pd.DataFrame) -> Floats:
        values = {name: as_numbers(frame[name]) for name in fills}
        columns = [np.where(np.isfinite(x), x, fills[name]) for name, x in values.items()]
        columns += [~np.isfinite(values[name]) for name in gaps]
        for name, term in levels.items():
            columns += list(term.read(frame[name]) == np.arange(term.width)[:, None])
        return np.array(columns, np.float64).reshape(len(columns), len(frame)).T

    return encode
