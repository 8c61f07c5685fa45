"""The running record of headline effects, which each round extends and hands to the next."""

from typing import NamedTuple

import pandas as pd

from liftloop.report.campaigns import HEADLINE_METHODS
from liftloop.schemas.statuses import Status

_COLUMNS = ["round_id", "campaign_id", "estimate", "ci_low", "ci_high", "status"]

# The more campaigns there are, the fewer rounds of effects are kept, so that the page stays small.
_MOST_POINTS = 12_000
_MOST_ROUNDS = 52
_FEWEST_ROUNDS = 6

# The statuses under which an interval's width says how uncertain an effect is.
_HONEST_INTERVAL: tuple[Status, ...] = ("ok", "extrapolated")


class Trends(NamedTuple):
    """What a round hands to the next.

    Attributes:
        trend: Each campaign's headline effect in recent rounds.
        uncertainty: The margins of error in every round: their median as `estimate`, and their
            lower and upper quartile as `ci_low` and `ci_high`.
    """

    trend: pd.DataFrame
    uncertainty: pd.DataFrame


def extend_trends(
    round_id: str,
    effects: pd.DataFrame,
    trend: pd.DataFrame | None,
    uncertainty: pd.DataFrame | None,
) -> Trends:
    """Adds a round to the record.

    Args:
        round_id: The round.
        effects: Its table `effects`.
        trend: That of the round before's `Trends`, if there is one.
        uncertainty: Likewise.
    """
    headlines = _headline_effects(round_id, effects)
    trend = pd.concat([trend, headlines], ignore_index=True)
    uncertainty = pd.concat(
        [uncertainty, _margin_quartiles(round_id, headlines)], ignore_index=True
    )
    return Trends(trend=_recent_rounds(trend, campaigns=len(headlines)), uncertainty=uncertainty)


def _headline_effects(round_id: str, effects: pd.DataFrame) -> pd.DataFrame:
    """Each campaign's headline row, unless that has no estimate."""
    preference = {method: rank for rank, method in enumerate(HEADLINE_METHODS)}
    ranked = effects.assign(preference=effects["method"].map(preference), round_id=round_id)
    ranked = ranked.dropna(subset="preference").sort_values(["campaign_id", "preference"])
    return ranked.drop_duplicates("campaign_id").dropna(subset="estimate")[_COLUMNS]


def _recent_rounds(trend: pd.DataFrame, campaigns: int) -> pd.DataFrame:
    rounds_that_fit = _MOST_POINTS // max(campaigns, 1)
    rounds_kept = min(max(rounds_that_fit, _FEWEST_ROUNDS), _MOST_ROUNDS)
    rounds = sorted(trend["round_id"].unique())
    return trend[trend["round_id"].isin(rounds[-rounds_kept:])]


def _margin_quartiles(round_id: str, headlines: pd.DataFrame) -> pd.DataFrame:
    """The round's row of `uncertainty`, or no row if no interval is honest."""
    honest = headlines[headlines["status"].isin(_HONEST_INTERVAL)]
    margins = (honest["ci_high"] - honest["ci_low"]) / 2
    lower, median, upper = margins.quantile([0.25, 0.5, 0.75])
    row = {"round_id": round_id, "estimate": median, "ci_low": lower, "ci_high": upper}
    return pd.DataFrame([row]).dropna()
