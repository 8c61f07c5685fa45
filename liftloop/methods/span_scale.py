"""Turns readouts per row into readouts per week of campaign, with baselines per 7 days.

An effect per week is total effect over total weeks. Its interval is the readout's own, stretched by
as much as the ratio's variance differs from that of its numerator. The p-value stays, since both
are zero together.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from liftloop.methods.arrays import Floats
from liftloop.methods.pooling import Pool
from liftloop.methods.readout.rounds import Key
from liftloop.methods.span_series import Series
from liftloop.schemas.statuses import Status

_LIMITS = ["ci_low", "ci_high", "always_valid_low", "always_valid_high"]
_DIGITS = 9  # of means of spans, so that whole weeks stay whole
_ROUNDING_ERROR = 10.0**-_DIGITS
_UNEQUAL_Z = 5.0  # a status stays with a campaign for good, so it takes this many standard errors
_UNEQUAL_SHARE = 0.01  # and a gap of this share of the days


def per_week(readouts: pd.DataFrame, pools: Mapping[Key, Pool], weekly_rows: bool) -> pd.DataFrame:
    """Converts the readouts of the campaigns whose rows have spans. Ratios need no converting.

    Args:
        readouts: What `ReadoutPools.readouts` gave.
        pools: The pools of `span_series.Series`.
        weekly_rows: Whether rows hold only their own weeks, whatever their `days` say.

    Returns:
        The readouts with more columns: the mean `weeks` and `days` of a dosed row, the
        `dosed_weeks` per assigned row, the stated `reach`, the `unit_weeks` for which the treated
        saw the campaign, and the standard error as it was (`row_se`).
    """
    table = readouts.assign(
        weeks=1.0,
        days=7.0,
        dosed_weeks=np.nan,
        reach=1.0,
        unit_weeks=readouts["exposed"].astype(float),
        row_se=readouts["se"],
    )
    for key, pool in pools.items():
        if not pool.campaigns:
            continue
        scales = _read_scales(pool, weekly_rows)
        own = _rows_of(table, key, scales)
        capped = _rows_of(table, key._replace(estimand="winsorized"), scales)
        if key.estimand == "mean" and len(capped):
            table.loc[capped.index] = _converted(capped, _for_capped(scales, own, capped))
        table.loc[own.index] = _converted(own, scales)
    return table


def flagged(statuses: pd.Series, applies: pd.Series, status: Status) -> pd.Series:
    """Sets a status where it applies, unless another already says that the estimate is off."""
    return statuses.mask(applies & statuses.isin(["ok", "skewed_outcome"]), status)


def _rows_of(table: pd.DataFrame, key: Key, scales: pd.DataFrame) -> pd.DataFrame:
    has_key = (table[list(Key._fields)] == list(key)).all(axis=1)
    return table[has_key & table["campaign_id"].isin(scales.index)]


def _for_capped(scales: pd.DataFrame, own: pd.DataFrame, capped: pd.DataFrame) -> pd.DataFrame:
    """The uncapped outcome's scales, with the share of its baseline that the cap leaves."""
    left = capped.set_index("campaign_id")["baseline"] / own.set_index("campaign_id")["baseline"]
    return scales.assign(baseline=scales["baseline"] * left.fillna(1.0))


def _converted(rows: pd.DataFrame, scales: pd.DataFrame) -> pd.DataFrame:
    scales = scales.loc[rows["campaign_id"]].set_axis(rows.index)
    weeks = scales["weeks"].where(scales["weeks"] > _ROUNDING_ERROR)
    estimate = rows["estimate"] / weeks
    stretch = scales["stretch"] / weeks
    limits = {name: estimate + (rows[name] - rows["estimate"]) * stretch for name in _LIMITS}
    status = flagged(rows["status"], weeks.isna(), "follow_up_alone")
    status = flagged(status, scales["unequal"], "unequal_windows")
    return rows.assign(
        estimate=estimate,
        se=rows["se"] * stretch,
        status=status,
        **limits,
        **scales.drop(columns=["stretch", "unequal"]),
    )


def _read_scales(pool: Pool, weekly_rows: bool) -> pd.DataFrame:
    """By campaign, what `_converted` needs."""
    summaries = {series: pool.summary(int(series)) for series in Series}
    mean = {series: summary["estimate"].to_numpy() for series, summary in summaries.items()}

    def ratio(top: Series, bottom: Series) -> Floats:
        return mean[top] / np.where(mean[bottom] > _ROUNDING_ERROR, mean[bottom], np.nan)

    def residual_se(top: Series, bottom: Series) -> Floats:
        """The standard error of a ratio times its denominator, by the delta method."""
        coefficients = np.zeros((len(pool.campaigns), len(Series)))
        coefficients[:, top] = 1.0
        coefficients[:, bottom] = -np.nan_to_num(ratio(top, bottom))
        return np.sqrt(pool.summary(coefficients)["variance"].to_numpy(float))

    per_row = residual_se(Series.OUTCOME, Series.DOSED)
    stretch = residual_se(Series.OUTCOME, Series.WEEKS) / np.where(per_row > 0, per_row, np.nan)
    time, per_seven_days = (Series.BASELINE_WEEKS, 1) if weekly_rows else (Series.BASELINE_DAYS, 7)
    baseline = per_seven_days * ratio(Series.BASELINE, time)
    has_time = np.where(np.isnan(baseline), np.nan, mean[time])
    weeks = ratio(Series.WEEKS, Series.DOSED).round(_DIGITS)
    days = ratio(Series.DAYS, Series.DOSED).round(_DIGITS)
    gap_se = np.sqrt(summaries[Series.DAYS_GAP]["variance"].to_numpy())
    allowed_gap = np.maximum(_UNEQUAL_Z * gap_se, _UNEQUAL_SHARE * days)
    scales = {
        "stretch": np.nan_to_num(stretch, nan=1.0),
        "unequal": np.abs(mean[Series.DAYS_GAP]) > allowed_gap,
        "baseline": baseline,
        "baseline_se": per_seven_days * residual_se(Series.BASELINE, time) / has_time,
        "weeks": weeks,
        "days": 7 * np.maximum(weeks, 1.0) if weekly_rows else days,
        "dosed_weeks": mean[Series.WEEKS],
        "reach": ratio(Series.REACHED_WEEKS, Series.WEEKS).round(_DIGITS),
        "unit_weeks": summaries[Series.OUTCOME]["unit_weeks"].to_numpy(),
    }
    return pd.DataFrame(scales, index=pool.campaigns)
