"""Gradient boosting and other scikit-learn estimators, preprocessed on their training rows.

scikit-learn is slow to import and the default learner does without it, so it is imported late.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from liftloop.errors import ParameterError
from liftloop.methods.arguments import require_one_of
from liftloop.methods.arrays import Floats
from liftloop.methods.nuisance.model import fit_model
from liftloop.methods.nuisance.terms import covariate_values, fit_levels, is_numeric
from liftloop.methods.seeds import derive_seed

Predictor = Callable[[pd.DataFrame], Floats]

LEARNERS = ("linear", "boosting")
MIN_BOOSTING_ROWS = 40  # with fewer, "boosting" is the spline model alone

_MIN_CLASS_ROWS = 2  # early stopping splits each class between training and validation
_SEED_LIMIT = 2**32  # scikit-learn takes smaller seeds only


class Learners(NamedTuple):
    """The learners of the two kinds of model: each a name in `LEARNERS` or an estimator."""

    outcome: Any
    propensity: Any


def choose_learners(learner: Any, propensity_learner: Any) -> Learners:
    """Checks a caller's learners and fills in the default.

    The propensity's is by default the outcome's if that is a name, and otherwise "linear".
    """
    if propensity_learner is None:
        propensity_learner = learner if isinstance(learner, str) else "linear"
    _check_learner("learner", learner)
    _check_learner("propensity_learner", propensity_learner)
    return Learners(outcome=learner, propensity=propensity_learner)


def fit_learner(
    learner: Any,
    covariates: pd.DataFrame,
    target: Floats,
    weights: Floats | None,
    *,
    binary: bool,
    seed: int,
) -> Predictor:
    """Fits any learner but "linear".

    Args:
        learner: "boosting", or a scikit-learn estimator, of which a copy is fitted.
        covariates: The training rows.
        target: A number for each row.
        weights: Row weights, or None for equal ones.
        binary: Whether the target is a probability.
        seed: Seeds those parts of the learner that have no seed of their own.

    Returns:
        A function from covariates to predictions. With nothing to learn from, it gives the mean.
    """
    if isinstance(learner, str):
        return _fit_boosting(covariates, target, weights, binary=binary, seed=seed)
    return _fit_estimator(learner, covariates, target, weights, binary=binary, seed=seed)


def _check_learner(name: str, learner: Any) -> None:
    """Refuses anything but a built-in learner's name or an instance of an estimator."""
    if isinstance(learner, str):
        require_one_of(name, learner, LEARNERS)
        return
    has_methods = hasattr(learner, "fit") and hasattr(learner, "get_params")
    if isinstance(learner, type) or not has_methods:
        raise ParameterError(
            f"{name} must be 'linear', 'boosting' or a scikit-learn estimator, not {learner!r}."
        )


def _fit_estimator(
    learner: Any,
    covariates: pd.DataFrame,
    target: Floats,
    weights: Floats | None,
    *,
    binary: bool,
    seed: int,
) -> Predictor:
    from sklearn.base import is_classifier
    from sklearn.pipeline import Pipeline

    encode: Callable[[pd.DataFrame], Any]
    if isinstance(learner, Pipeline):
        # A pipeline brings its own preprocessing, and may pick columns by name.
        encode = _unchanged
        last_step, _ = learner.steps[-1]
        weight_keyword = f"{last_step}__sample_weight"
    else:
        encode = _fit_encoder(covariates)
        weight_keyword = "sample_weight"
    features = encode(covariates)
    if features.shape[1] == 0 or np.ptp(target) == 0:
        mean = float(np.average(target, weights=weights))
        return lambda frame: np.full(len(frame), mean)

    estimator = _seeded_copy(learner, seed)
    classifies = hasattr(estimator, "__sklearn_tags__") and is_classifier(estimator)
    if classifies and not (hasattr(estimator, "predict_proba") and _is_zero_or_one(target)):
        raise ParameterError(
            f"The classifier {learner!r} needs a 0/1 target and predict_proba. Use a regressor."
        )
    fit_options = {} if weights is None else {weight_keyword: weights}
    estimator.fit(features, target, **fit_options)

    def predict(frame: pd.DataFrame) -> Floats:
        if classifies:
            raw = estimator.predict_proba(encode(frame))[:, 1]
        else:
            raw = estimator.predict(encode(frame))
        predictions = np.asarray(raw, np.float64).reshape(len(frame))
        return np.clip(predictions, 0, 1) if binary else predictions

    return predict


def _seeded_copy(learner: Any, seed: int) -> Any:
    """An unfitted copy of an estimator, in which every `random_state` is set."""
    from sklearn.base import clone

    estimator = clone(learner)
    unseeded = [
        key
        for key, value in estimator.get_params().items()
        if key.endswith("random_state") and value is None
    ]
    random_state = derive_seed(seed, "learner") % _SEED_LIMIT
    estimator.set_params(**dict.fromkeys(unseeded, random_state))
    return estimator


def _fit_boosting(
    covariates: pd.DataFrame, target: Floats, weights: Floats | None, *, binary: bool, seed: int
) -> Predictor:
    """Fits trees on top of the spline model.

    Alone, trees flatten smooth trends, which leaves some confounding. They get the spline model's
    prediction as a covariate, and unless the target is a probability they fit its residuals.
    """
    predict_smooth = fit_model(covariates, target, binary=binary, weights=weights).predict
    if len(target) < MIN_BOOSTING_ROWS or covariates.shape[1] == 0:
        return predict_smooth

    # Covariates are numbered, so that none of them can be called "smooth".
    numbers = [str(number) for number in range(covariates.shape[1])]

    def with_smooth(frame: pd.DataFrame) -> pd.DataFrame:
        numbered = frame[covariates.columns].set_axis(numbers, axis=1)
        return numbered.assign(smooth=predict_smooth(frame))

    training = with_smooth(covariates)
    tree_target = target if binary else target - training["smooth"].to_numpy()
    predict_trees = _fit_estimator(
        _small_trees(target, binary), training, tree_target, weights, binary=binary, seed=seed
    )

    def predict(frame: pd.DataFrame) -> Floats:
        features = with_smooth(frame)
        if binary:
            return predict_trees(features)
        return predict_trees(features) + features["smooth"].to_numpy()

    return predict


def _small_trees(target: Floats, binary: bool) -> Any:
    """An unfitted booster of small trees, with early stopping.

    It is cautious because overfitted propensities make doubly robust estimates erratic.
    """
    from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor

    has_two_classes = (
        binary
        and _is_zero_or_one(target)
        and min(target.sum(), (1 - target).sum()) >= _MIN_CLASS_ROWS
    )
    booster = HistGradientBoostingClassifier if has_two_classes else HistGradientBoostingRegressor
    return booster(
        max_iter=300,
        max_leaf_nodes=8,
        min_samples_leaf=int(np.clip(len(target) // 100, 10, 200)),
        l2_regularization=5.0,
        early_stopping=True,
        validation_fraction=0.15,
        n_iter_no_change=5,
        tol=0.0,
    )


def _is_zero_or_one(target: Floats) -> bool:
    return bool(np.isin(target, (0, 1)).all())


def _unchanged(frame: pd.DataFrame) -> pd.DataFrame:
    return frame


def _fit_encoder(training: pd.DataFrame) -> Callable[[pd.DataFrame], Floats]:
    """A function that turns covariates into a matrix of numbers with no gaps.

    Numbers stay as they are, gaps are filled with the training rows' median and marked, and each
    common category gets an indicator.
    """
    medians = {}
    with_gaps = []
    categories = {}
    for name, column in training.items():
        if not is_numeric(column):
            categories[name] = fit_levels(str(name), column)
            continue
        values = covariate_values(column)
        known = np.isfinite(values)
        if known.any():
            medians[name] = np.median(values[known])
            if not known.all():
                with_gaps.append(name)

    def encode(frame: pd.DataFrame) -> Floats:
        numbers = {name: covariate_values(frame[name]) for name in medians}
        columns = [
            np.where(np.isfinite(values), values, medians[name]) for name, values in numbers.items()
        ]
        columns.extend(~np.isfinite(numbers[name]) for name in with_gaps)
        for name, levels in categories.items():
            codes = levels.read(frame[name])
            columns.extend(codes == level for level in range(levels.width))
        return np.array(columns, np.float64).reshape(len(columns), len(frame)).T

    return encode
