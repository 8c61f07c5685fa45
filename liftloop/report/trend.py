"""The running record of headline effects, which each round extends and hands to the next."""

import pandas as pd

from liftloop.report.campaigns import HEADLINE_METHODS

_COLUMNS = ["round_id", "campaign_id", "estimate", "ci_low", "ci_high", "status"]
_MOST_ROUNDS, _FEWEST_ROUNDS, _MOST_POINTS = 52, 6, 12_000
_HONEST_INTERVAL = ("ok", "extrapolated")


def extend_trends(
    round_id: str,
    effects: pd.DataFrame,
    trend: pd.DataFrame | None,
    uncertainty: pd.DataFrame | None,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Adds a round to the effects of recent rounds, and to the quartiles of their margins of error in all rounds.

    The more campaigns there are, the fewer rounds of effects are kept, so that the page stays small.
    """
    order = effects["method"].map({method: rank for rank, method in enumerate(HEADLINE_METHODS)})
    best = (
        effects.assign(order=order, round_id=round_id)
        .dropna(subset="order")
        .sort_values(["campaign_id", "order"])
    )
    best = best.drop_duplicates("campaign_id").dropna(subset="estimate")[_COLUMNS]
    trend = pd.concat([trend, best], ignore_index=True)
    kept = min(max(_MOST_POINTS // max(len(best), 1), _FEWEST_ROUNDS), _MOST_ROUNDS)
    trend = trend[trend["round_id"].isin(sorted(trend["round_id"].unique())[-kept:])]

    margins = ((best["ci_high"] - best["ci_low"]) / 2)[best["status"].isin(_HONEST_INTERVAL)]
    low, middle, high = margins.quantile([0.25, 0.5, 0.75])
    latest = pd.DataFrame(
        [{"round_id": round_id, "estimate": middle, "ci_low": low, "ci_high": high}]
    )
    return trend, pd.concat([uncertainty, latest.dropna()], ignore_index=True)
