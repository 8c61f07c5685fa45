"""Whether `adjusted` and `difference` agree as they must in a randomised test.

Both are then unbiased, and the variance of their gap is about the variance that adjusting saved:
this is Hausman's test.
"""

import numpy as np
import pandas as pd

_CHANCE_Z = 3.3  # once in 1,000 tests
_SUSPECT_Z = 2.5  # once in 80
# The gap's standard error is taken to be at least this share of that of `difference`. What
# adjusting saved is too noisy to go by when it is small.
_LEAST_GAP_ERROR = 0.3
# Nothing from before treatment predicts an outcome so well that only this share of the error stays.
_TOO_EXACT = 0.05


def disagreements(plain: pd.DataFrame, adjusted: pd.DataFrame, has_suspects: bool) -> pd.Series:
    """Marks the adjusted readouts that are too far from the plain ones, or are an exact zero.

    Args:
        plain: The `estimate` and `se` of some readouts by `difference`.
        adjusted: The same by `adjusted`, row for row.
        has_suspects: Whether a covariate is named as a result would be, so that less is needed.
    """
    saved = (plain["se"] ** 2 - adjusted["se"] ** 2).clip(
        lower=(_LEAST_GAP_ERROR * plain["se"]) ** 2
    )
    z = (plain["estimate"] - adjusted["estimate"]).abs() / np.sqrt(saved.where(saved > 0))
    negligible = _TOO_EXACT * plain["se"]
    is_erased = (adjusted["se"] < negligible) & (
        adjusted["estimate"].abs() < _CHANCE_Z * negligible
    )
    return (z > (_SUSPECT_Z if has_suspects else _CHANCE_Z)) | is_erased
