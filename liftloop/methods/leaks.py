"""Finds covariates that were worked out from the outcome, or exist only where there is one.

However well the past predicts, it has exceptions. These tests allow almost none, so they need no
knowledge of arms, and hold for logs too.
"""

import math

import numpy as np
import pandas as pd

from liftloop.methods.arrays import Flags, Floats

_MOST_EXCEPTIONS = 0.001  # as a share of the rows that could be one
_MOST_ODD_NON_BUYERS = 0.01  # as a share of them. They are also at most a tenth of such buyers
_CHANCE = 1e-6
_FEWEST_NON_BUYERS = 20
_LEAST_SHARE_OF_BUYERS = 0.1  # that a covariate must give away to matter
_FEWEST_LEVELS = 10  # with fewer, groups of customers may really lie apart


def how_it_leaks(covariate: pd.Series, outcome: Floats) -> str | None:
    """Says how a covariate gives the outcome away, or gives None if it does not."""
    codes, _ = pd.factorize(covariate, use_na_sentinel=False)
    if _marks_buyers(codes, outcome != 0):
        return "it has one value wherever the outcome is 0, and others only where it is not"
    if pd.api.types.is_float_dtype(covariate) and _follows_order(covariate.to_numpy(), outcome):
        return "it rises or falls exactly as the outcome does"
    return None


def may_decide_arms(covariate: pd.Series, outcome: Floats, treated: Flags) -> bool:
    """Whether the buyers that a covariate gives away are treated at another rate than the rest.

    Subscribers always pay, so being one looks like a leak. If they were also treated at a rate of
    their own, leaving that covariate out is as wrong as keeping a true leak.
    """
    from scipy.stats import fisher_exact  # slow to import, and most rounds have no leak

    codes, _ = pd.factorize(covariate, use_na_sentinel=False)
    bought = outcome != 0
    if bought.all():
        return False
    given_away = codes != np.bincount(codes[~bought]).argmax()
    counts = np.bincount(2 * given_away[bought] + treated[bought], minlength=4).reshape(2, 2)
    return bool(fisher_exact(counts).pvalue < _CHANCE)


def _marks_buyers(codes: np.ndarray, bought: Flags) -> bool:
    """Whether non-buyers share one value, and many buyers have another."""
    non_buyers = int((~bought).sum())
    if non_buyers < _FEWEST_NON_BUYERS or not bought.any():
        return False
    differs = codes != np.bincount(codes[~bought]).argmax()
    exceptions = int((differs & ~bought).sum())
    given_away = int((differs & bought).sum())
    return (
        exceptions <= _MOST_ODD_NON_BUYERS * min(non_buyers, 10 * given_away)
        and given_away >= _LEAST_SHARE_OF_BUYERS * bought.sum()
        and given_away * math.log(bought.mean()) < math.log(_CHANCE)
    )


def _follows_order(values: Floats, outcome: Floats) -> bool:
    """Whether the values are a rising or falling function of the outcome, with many levels."""
    known = ~np.isnan(values)
    values = values[known][np.argsort(outcome[known], kind="stable")]
    steps = np.diff(values)
    is_tied = np.diff(np.sort(outcome[known])) == 0
    rises, falls = (int((sign * steps[~is_tied] > 0).sum()) for sign in (1, -1))
    exceptions = min(rises, falls) + np.count_nonzero(steps[is_tied])
    is_exact = bool(exceptions <= _MOST_EXCEPTIONS * (rises + falls))
    return is_exact and max(rises, falls) >= _FEWEST_LEVELS
