"""Keeps purchases that came before an exposure from reading as its effect.

Weekly logs compare whole weeks. Purchases before the exposure are then in both groups, and cancel.
That fails for an ad that is shown because of a purchase. Such an ad is found by its timing within
each unit's week, which no lasting difference between people can imitate. Of the exposures that
followed a purchase, only as many then count as chance would give.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from liftloop.methods.arrays import Codes, Flags, Floats, ratio

Times = NDArray[np.datetime64]

# A false alarm costs little, as only exposures beyond chance are dropped. A status costs more.
_TRIGGERED_Z = 2.5
_UNORDERED_Z = 3.5
# No ad makes most of those who see it buy on that day, but a purchase can cause an ad that does.
_MOST_BUYING_THAT_DAY = 0.5
# A campaign stops at a purchase if under this share of the expected buyers came before it.
_FEWEST_BUYING_FIRST = 0.25
_FEWEST_EXPECTED = 20
_SIGNS = ("early", "close", "tied")
_MOST_LABELS = 200  # of a covariate. The model takes the rarer ones as missing
_HIGHEST_CHANCE = 0.95  # so that no one unit has huge odds


@dataclass(frozen=True)
class Exposed:
    """First exposures: an entry for each unit and campaign that it saw in the week.

    Attributes:
        unit: The unit's position.
        campaign: The campaign's position.
        before: A purchase up to this instant came before the exposure.
        tied: A later one up to this instant was on the same day, and may have too.
    """

    unit: Codes
    campaign: Codes
    before: Times
    tied: Times


class Counted(NamedTuple):
    """For each exposure, whether it `counts`, and what says if a purchase would have stopped it.

    That is whether its unit `bought_first`, and the chance of that. Both are 0 unless its
    campaign's purchases are late.
    """

    counts: Flags
    bought_first: Flags
    expected_first: Floats


def timing_sums(
    exposed: Exposed, buyer: Codes, time: Times, profile: Times, campaign_count: int
) -> pd.DataFrame:
    """Sums, by campaign, the signs of purchases that caused exposures. They add up over parts.

    Each sign has mean 0 where a unit's purchases fall in the week as everyone's do. `early` counts
    purchases before the exposure, `close` how near to it those are, and `tied` those on its day.

    Args:
        exposed: The first exposures.
        buyer: The unit of each purchase of the week.
        time: Its instant.
        profile: The instants of a fair sample of the week's purchases, sorted.
        campaign_count: How many campaigns there are.

    Returns:
        Each sign, and under `<sign>_squares` its variance. `ordered` counts the exposures, and
        `tied_buyers` those with a purchase on their day.
    """
    pairs = pd.DataFrame({"unit": exposed.unit}).reset_index(names="exposure")
    pairs = pairs.merge(pd.DataFrame({"unit": buyer, "time": time}))
    exposure = pairs["exposure"].to_numpy()
    bought = pairs["time"].to_numpy()
    is_before = bought <= exposed.before[exposure]
    is_tied = ~is_before & (bought <= exposed.tied[exposure])
    share_before = _share_up_to(profile, exposed.before[exposure])
    share_tied = _share_up_to(profile, exposed.tied[exposure]) - share_before
    rank = (_share_up_to(profile, bought) + _share_up_to(profile, bought - 1)) / 2
    signs = {
        "early": is_before - share_before,
        "close": np.where(is_before, ratio(rank, share_before, otherwise=0.5) - 0.5, 0.0),
        "tied": is_tied - share_tied,
    }

    def by_exposure(values: Floats | Flags) -> Floats:
        return np.bincount(exposure, values, minlength=len(exposed.unit)).astype(float)

    columns = {"ordered": np.ones(len(exposed.unit)), "tied_buyers": by_exposure(is_tied) > 0}
    for name, values in signs.items():
        columns[name] = by_exposure(values)
        columns[f"{name}_squares"] = columns[name] ** 2
    sums = {
        name: np.bincount(exposed.campaign, values, minlength=campaign_count)
        for name, values in columns.items()
    }
    return pd.DataFrame(sums, dtype=float)


def judge_timing(sums: pd.DataFrame) -> pd.DataFrame:
    """Reads `timing_sums`.

    Returns:
        By campaign, whether it is `triggered` by purchases, whether so many fall on the day of the
        exposure that their order is `unknown`, whether those are taken to be `tied_before` it,
        and whether purchases are `late`, as they are if it works or if it stops at a purchase.
    """
    z = {name: sums[name] / np.sqrt(sums[f"{name}_squares"]) for name in _SIGNS}
    unknown = z["tied"] > _UNORDERED_Z
    tied_before = unknown & (sums["tied_buyers"] > _MOST_BUYING_THAT_DAY * sums["ordered"])
    triggered = (z["early"] > _TRIGGERED_Z) | (z["close"] > _TRIGGERED_Z) | tied_before
    return pd.DataFrame(
        {
            "triggered": triggered,
            "unknown": unknown,
            "tied_before": tied_before,
            "late": z["early"] < -_UNORDERED_Z,
        }
    )


def stops_at_purchase(bought_first: pd.Series, expected_first: pd.Series) -> pd.Series:
    """Judges the sums, by campaign, of the `Counted` fields of these names."""
    return (expected_first >= _FEWEST_EXPECTED) & (
        bought_first < _FEWEST_BUYING_FIRST * expected_first
    )


def count_exposures(
    exposed: Exposed,
    first_purchase: Times,
    covariates: pd.DataFrame,
    verdicts: pd.DataFrame,
    rng: np.random.Generator,
) -> Counted:
    """Finds the exposures that count: all but those that purchases triggered.

    A unit with a chance p of having bought by the time of its exposure, which has not, stands for
    p / (1 - p) like it that have. That many of those who did buy first are kept, at random. The
    others become controls, so that both groups have their usual share of buyers.

    Args:
        exposed: The first exposures.
        first_purchase: The instant of each unit's first purchase of the week, or NaT.
        covariates: What was known of each unit before the week.
        verdicts: What `judge_timing` gave, by the campaigns' positions.
        rng: Picks those that are kept.
    """
    tied_before = verdicts["tied_before"].to_numpy()[exposed.campaign]
    before = np.where(tied_before, exposed.tied, exposed.before)
    is_triggered = verdicts["triggered"].to_numpy()[exposed.campaign]
    is_late = verdicts["late"].to_numpy()[exposed.campaign]
    bought_first = first_purchase[exposed.unit] <= before
    is_suspect = is_triggered & bought_first
    if not (is_suspect.any() or is_late.any()):
        return Counted(~is_suspect, is_late, np.zeros(len(is_late)))

    bought = ~np.isnat(first_purchase)
    share_by_then = _share_up_to(np.sort(first_purchase[bought]), before)
    chance = _chance_of_buying(covariates, bought)[exposed.unit] * share_by_then
    chance = np.minimum(chance, _HIGHEST_CHANCE)
    expected = np.bincount(exposed.campaign, ~bought_first * chance / (1 - chance))
    kept_share = expected / np.maximum(np.bincount(exposed.campaign, bought_first), 1)
    counts = ~is_suspect | (rng.random(len(chance)) < kept_share[exposed.campaign])
    return Counted(counts, is_late & bought_first, is_late * chance)


def _share_up_to(sorted_times: Times, instants: Times) -> Floats:
    return np.searchsorted(sorted_times, instants, side="right") / max(len(sorted_times), 1)


def _chance_of_buying(covariates: pd.DataFrame, bought: Flags) -> Floats:
    """Each unit's chance of a purchase in the week, from small boosted trees."""
    from sklearn.ensemble import HistGradientBoostingClassifier

    varying = covariates.loc[:, covariates.nunique() > 1]
    if varying.empty or bought.all():
        return np.full(len(bought), bought.mean())
    for name in varying.select_dtypes(exclude="number"):
        usual = varying[name].value_counts().index[:_MOST_LABELS]
        varying[name] = varying[name].where(varying[name].isin(usual)).astype("category")
    model = HistGradientBoostingClassifier(
        max_iter=50, max_depth=3, min_samples_leaf=50, early_stopping=False, random_state=0
    )
    return np.asarray(model.fit(varying, bought).predict_proba(varying)[:, 1])
