"""Each unit's chance of being a never, persuadable, discouraged or always buyer."""

import numpy as np
from numpy.typing import ArrayLike

from liftloop.errors import ParameterError
from liftloop.methods.arrays import Floats

STRATA = ("never_buyers", "persuadable_buyers", "discouraged_buyers", "always_buyers")
"""The paper's G = 00, 01, 10 and 11, in the order that every array here uses."""
NEVER = 0
PERSUADABLE = 1
DISCOURAGED = 2
ALWAYS = 3

OTHER_BUYERS = (DISCOURAGED, PERSUADABLE)
"""By arm: the stratum that buys beside the always buyers."""

MONOTONE = np.inf
"""The log odds ratio that stands for monotonicity: the campaign puts nobody off."""

MAX_LOG_ODDS_RATIO = 20.0

TINY = 1e-12
"""A floor for chances and their totals, so that they can be divided by."""


def check_log_odds_ratio(value: float) -> None:
    """Refuses a log odds ratio that is neither a number in range nor `MONOTONE`."""
    is_number = isinstance(value, int | float | np.number)
    if not (is_number and (abs(value) <= MAX_LOG_ODDS_RATIO or value == MONOTONE)):
        raise ParameterError(
            f"log_odds_ratio must be between -20 and 20, or inf for monotonicity, not {value!r}."
        )


def strata_probabilities(
    control: ArrayLike, treated: ArrayLike, log_odds_ratio: float = 0.0
) -> Floats:
    """Turns the chances of buying in each arm into the chances of the four strata.

    Args:
        control: The chance of buying without the campaign (e0).
        treated: The chance of buying with it (e1).
        log_odds_ratio: How the two purchases go together (η = log θ): 0 is independence, and
            `inf` monotonicity.

    Returns:
        The chances of never, persuadable, discouraged and always buyers, along the first axis.
        The other axes are those of `control` and `treated`.
    """
    check_log_odds_ratio(log_odds_ratio)
    if_control, if_treated = np.broadcast_arrays(
        np.asarray(control, np.float64), np.asarray(treated, np.float64)
    )
    for chance in (if_control, if_treated):
        if not ((chance >= 0) & (chance <= 1)).all():
            raise ParameterError("control and treated must be probabilities between 0 and 1.")
    return closed_form_chances(if_control, if_treated, log_odds_ratio)


def closed_form_chances(control: Floats, treated: Floats, log_odds_ratio: float) -> Floats:
    """Does the work of `strata_probabilities`, for arguments that are known to be valid.

    The always buyers' chance is a root of the quadratic equation that the odds ratio sets:
    never · always = θ · persuadable · discouraged.
    """
    if log_odds_ratio < 0:
        # Swapping "buys" and "does not buy" in one arm inverts the odds ratio, and avoids
        # cancellation.
        swapped = closed_form_chances(control, 1 - treated, -log_odds_ratio)
        return swapped[[PERSUADABLE, NEVER, ALWAYS, DISCOURAGED]]

    if log_odds_ratio == 0:  # the usual case, in which the equation is linear
        no_control, no_treated = 1 - control, 1 - treated
        return np.stack(
            [no_control * no_treated, no_control * treated, control * no_treated, control * treated]
        )

    inverse_ratio = np.exp(-log_odds_ratio)
    linear_term = inverse_ratio + (1 - inverse_ratio) * (control + treated)
    discriminant = (
        inverse_ratio**2
        + 2 * inverse_ratio * (1 - inverse_ratio) * (control + treated - 2 * control * treated)
        + ((1 - inverse_ratio) * (control - treated)) ** 2
    )
    always = 2 * control * treated / np.maximum(linear_term + np.sqrt(discriminant), 1e-300)
    never = 1 - control - treated + always
    persuadable = treated - always
    discouraged = control - always
    return np.maximum(np.stack([never, persuadable, discouraged, always]), 0)
