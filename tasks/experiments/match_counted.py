"""What `match` hands on from `counted_rows`, which have no units to join or to draw a pilot of."""

import numpy as np
import pandas as pd

from liftloop.tasks.engine.stage import StageContext


def counted_span_totals(rows: pd.DataFrame) -> pd.DataFrame:
    """What `span_totals` gives for rows of single units."""
    if "weeks" not in rows:
        rows = rows.assign(weeks=1.0, days=7.0)
    campaign = rows["campaign_id"]
    treated_count = rows["count"] * rows["treated"]  # controls have none of the campaign
    totals = {
        "units": rows["count"].groupby(campaign).sum().round().astype("int64"),
        "weeks": _mean(rows["weeks"], treated_count, campaign),
        "days": _mean(rows["days"], rows["count"], campaign),
        "most_weeks": rows["weeks"].where(rows["treated"]).groupby(campaign).max(),
    }
    return pd.DataFrame(totals).fillna(0.0).reset_index()


def write_counted_spread(ctx: StageContext, rows: pd.DataFrame | None) -> None:
    """Writes `pilot_spread` for `liftloop power`, from each campaign's latest round with rows."""
    spreads = [ctx.previous("pilot_spread"), None if rows is None else _weekly_spread(rows)]
    if any(spread is not None for spread in spreads):
        ctx.write("pilot_spread", pd.concat(spreads).drop_duplicates("campaign_id", keep="last"))


def _weekly_spread(rows: pd.DataFrame) -> pd.DataFrame:
    """By campaign whose outcome varies in both arms, its mean and deviations per week."""
    if "weeks" in rows:
        rows = rows[rows["weeks"] > 0]
        rows = rows.assign(outcome=rows["outcome"] / rows["weeks"])
    control = _arm_moments(rows[~rows["treated"]])
    treated = _arm_moments(rows[rows["treated"]])
    spread = pd.DataFrame(
        {
            "rows": control["units"] + treated["units"],
            "baseline": control["mean"],
            "sd": control["sd"],
            "treated_sd": treated["sd"],
        }
    )
    varies = (spread["sd"] > 0) & (spread["treated_sd"] > 0)
    return spread[varies].astype({"rows": "int64"}).reset_index()


def _arm_moments(rows: pd.DataFrame) -> pd.DataFrame:
    campaign = rows["campaign_id"]
    units = rows["count"].groupby(campaign).sum().round()
    mean = _mean(rows["outcome"], rows["count"], campaign)
    squares = (rows["outcome"] - mean[campaign].to_numpy()) ** 2
    variance = _mean(squares, rows["count"], campaign) * units / np.maximum(units - 1, 1)
    return pd.DataFrame({"units": units, "mean": mean, "sd": np.sqrt(variance)})


def _mean(values: pd.Series, count: pd.Series, campaign: pd.Series) -> pd.Series:
    return (values * count).groupby(campaign).sum() / count.groupby(campaign).sum()
