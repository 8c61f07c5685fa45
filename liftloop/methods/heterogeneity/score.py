"""The empirical score: a function of a row's predicted responses, by which rows are ordered."""

from collections.abc import Callable

import numpy as np

from liftloop.errors import ParameterError
from liftloop.methods.arguments import as_numbers_or_constant
from liftloop.methods.arrays import Floats
from liftloop.methods.trial import ARMS

ScoreFunction = Callable[[Floats, Floats], Floats]
"""Maps the predicted responses under control and under treatment to the score."""

SCORES: dict[str, ScoreFunction] = {
    "difference": lambda control, treated: treated - control,
    "treated": lambda control, treated: treated,
    "control": lambda control, treated: control,
}

# A central difference steps by this share of the prediction's size. A zero stands in as small.
_RELATIVE_STEP = 1e-5
_SIZE_OF_ZERO = 1e-3


def score_and_correction(
    function: ScoreFunction, predicted: Floats, response: Floats, inverse_chance: Floats
) -> tuple[Floats, Floats]:
    """Computes each row's score, and the correction for its error.

    Args:
        function: The score function (f).
        predicted: The predicted response (m_a), by arm and row.
        response: The observed response (M), by row or by arm and row.
        inverse_chance: One over the chance of the row's own arm (w_a), by arm and row.

    Returns:
        The score s = f(m0, m1), and the correction Σ_a (∂f/∂m_a) w_a (M − m_a), whose mean given
        the covariates is the score's error.
    """
    rows = predicted.shape[1]
    residuals = inverse_chance * (response - predicted)
    try:
        with np.errstate(all="ignore"):
            score = as_numbers_or_constant("score", function(*predicted), rows)
            correction = np.zeros(rows)
            for arm in ARMS:
                correction += _derivative(function, predicted, arm) * residuals[arm]
    except ParameterError as error:
        raise ParameterError(
            "score must map two arrays, the predicted responses under control and under "
            "treatment, to one finite, differentiable value a row."
        ) from error
    return score, correction


def _derivative(function: ScoreFunction, predicted: Floats, arm: int) -> Floats:
    """The score's derivative in one arm's predicted response, by a central difference."""
    size = np.where(predicted[arm] == 0, _SIZE_OF_ZERO, np.abs(predicted[arm]))
    step = np.zeros_like(predicted)
    step[arm] = _RELATIVE_STEP * size
    rise = function(*(predicted + step)) - function(*(predicted - step))
    derivative: Floats = as_numbers_or_constant("score", rise, len(size)) / (2 * step[arm])
    return derivative
