"""A bounded random sample of past experiment rows, from which the next trees are learnt.

Every row has a random `key`, and each campaign keeps the rows with its lowest keys. Merging two
such samples then gives a random sample of all the rows behind both, however many rounds pass.
"""

import numpy as np
import pandas as pd

from liftloop.methods.arrays import Codes, Floats
from liftloop.methods.trees.sums import HOLDOUT, TREATED, Integers

_EMPTY_ARM_WEIGHT = 1e-300  # keeps an arm without rows from dividing by zero


def treatment_probability(design: pd.DataFrame) -> Floats:
    """Each row's chance of treatment: as given, or else the share treated in its stratum.

    Args:
        design: All the rows of some campaigns, with `campaign_id` and `treated`, and with `stratum`
            and `probability` where those are known.
    """
    strata = ["campaign_id", "stratum"] if "stratum" in design else ["campaign_id"]
    probability = design.groupby(strata, dropna=False)["treated"].transform("mean")
    if "probability" in design:
        probability = design["probability"].fillna(probability)
    return np.asarray(probability.to_numpy(np.float64))


def sample_rows(campaign: pd.Series, probability: Floats, keys: Integers, budget: int) -> Codes:
    """Chooses at most `budget` rows, among those that could have been in either arm.

    Args:
        campaign: Each row's campaign.
        probability: Each row's chance of treatment.
        keys: Each row's random key.
        budget: The most rows over all campaigns.

    Returns:
        The positions of the chosen rows, campaign by campaign and in the order of their keys.
    """
    codes, _ = pd.factorize(campaign)
    randomised = np.flatnonzero((probability > 0) & (probability < 1))
    return randomised[_lowest_keys(codes[randomised], keys[randomised], budget)]


def merge_samples(old: pd.DataFrame | None, new: pd.DataFrame, budget: int) -> pd.DataFrame:
    """Makes one sample of at most `budget` rows from two, each with `campaign_id` and `key`.

    It has the columns of `new`. A covariate that has changed between text and number starts afresh.
    """
    both = new
    if old is not None:
        alike = [
            name for name in new if name in old and _is_float(old[name]) == _is_float(new[name])
        ]
        both = pd.concat([old[alike], new], ignore_index=True)[new.columns]
    codes, _ = pd.factorize(both["campaign_id"], sort=True)
    rows = _lowest_keys(codes, both["key"].to_numpy(), budget)
    return both.take(rows).reset_index(drop=True)


def outcome_spread(sample: pd.DataFrame) -> pd.DataFrame:
    """Summarises each campaign's outcomes, for sizing its next test.

    Args:
        sample: Rows with `campaign_id`, `treated`, `outcome` and `probability`.

    Returns:
        For each campaign whose outcome varies in both arms: `campaign_id`, its `rows`, the
        holdout's mean (`baseline`) and standard deviation (`sd`), and `treated_sd`.
    """
    codes, campaigns = pd.factorize(sample["campaign_id"])
    treated = sample["treated"].to_numpy()
    outcome = sample["outcome"].to_numpy()
    weight = 1 / np.where(treated, sample["probability"], 1 - sample["probability"])
    cell = 2 * codes + treated
    cells = 2 * len(campaigns)

    def sum_by_campaign_and_arm(values: Floats) -> Floats:
        return np.asarray(np.bincount(cell, values, minlength=cells), np.float64).reshape(-1, 2)

    counts = np.bincount(cell, minlength=cells).reshape(-1, 2)
    total_weight = np.maximum(sum_by_campaign_and_arm(weight), _EMPTY_ARM_WEIGHT)
    means = sum_by_campaign_and_arm(weight * outcome) / total_weight
    deviation = outcome - means.ravel()[cell]
    variances = sum_by_campaign_and_arm(weight * deviation**2) / total_weight
    sd = np.sqrt(variances * counts / np.maximum(counts - 1, 1))
    spread = pd.DataFrame(
        {
            "campaign_id": campaigns,
            "rows": counts.sum(axis=1),
            "baseline": means[:, HOLDOUT],
            "sd": sd[:, HOLDOUT],
            "treated_sd": sd[:, TREATED],
        }
    )
    return spread[sd.min(axis=1) > 0]


def _is_float(column: pd.Series) -> bool:
    return bool(column.dtype.kind == "f")


def _lowest_keys(campaign: Codes, keys: Integers, budget: int) -> Codes:
    """The rows with each campaign's lowest keys, campaign by campaign and in the keys' order."""
    sizes = np.bincount(campaign)
    cap = _rows_per_campaign(sizes, budget)
    rows_by_campaign = np.split(np.argsort(campaign, kind="stable"), np.cumsum(sizes)[:-1])
    kept = []
    for rows in rows_by_campaign:
        if len(rows) > cap:
            rows = rows[np.argpartition(keys[rows], cap)[:cap]]
        kept.append(rows[np.argsort(keys[rows], kind="stable")])
    return np.concatenate(kept)


def _rows_per_campaign(sizes: Integers, budget: int) -> int:
    """The most rows that a campaign keeps. Small ones keep all, and the rest get equal numbers."""
    rows_left = budget
    campaigns_left = len(sizes)
    for size in sorted(sizes.tolist()):
        equal_part = rows_left // campaigns_left
        if equal_part < size:
            return equal_part
        rows_left -= size
        campaigns_left -= 1
    return budget
