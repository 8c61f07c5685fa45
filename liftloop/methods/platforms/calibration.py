"""Experiments in the forms that marketing-mix models take for calibration."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np
import pandas as pd
from scipy.special import ndtr

from liftloop.errors import ParameterError, did_you_mean
from liftloop.methods.intervals import Z95
from liftloop.methods.results import Result

Model = Literal["robyn", "meridian", "pymc-marketing"]

# A study of less of its channel's spend is of a part. Robyn's own check has the same limit.
_WHOLE_CHANNEL = 0.9
_CAMPAIGN_SPREAD = 0.5  # of campaigns' returns around their channel's, as a share of it
_ROBYN_SEPARATORS = r"[+,;\s]+"  # it reads these as lists of channels


@dataclass(frozen=True, repr=False, eq=False)
class Calibration(Result):
    """Experiments as one marketing-mix model takes them.

    Attributes:
        rows: A row per experiment, with the model's own names for the columns.
        notes: What was left out, and what to know before using the rest.
    """

    rows: pd.DataFrame
    notes: list[str]

    def to_pandas(self) -> pd.DataFrame:
        """Lists the experiments.

        Returns:
            `rows`.
        """
        return self.rows


def calibrate(
    studies: pd.DataFrame, model: str, *, metric: str, is_count: bool, period_days: int = 7
) -> Calibration:
    """Converts studies to a model's columns and units.

    Args:
        studies: `name`, for notes; `channels`, a tuple; `start` and `end`, both included; `total`,
            `se` and `spend`; and `channel_spend`, that of its channels on its days, or NaN.
        model: `robyn`, `meridian` or `pymc-marketing`.
        metric: The name of the outcome in Robyn.
        is_count: Whether the outcome is a number of conversions, and not their value.
        period_days: The length of a period in pymc-marketing.
    """
    if model not in get_args(Model):
        hint = did_you_mean(model, get_args(Model))
        raise ParameterError(f"The model must be robyn, meridian or pymc-marketing.{hint}")
    if not period_days >= 1:
        raise ParameterError(f"period_days must be at least 1, not {period_days}.")
    share = (studies["spend"] / studies["channel_spend"]).clip(upper=1)
    studies = studies.assign(share=share, is_part=~(share >= _WHOLE_CHANNEL))
    if model == "robyn":
        return _for_robyn(studies, metric)

    is_mixed = studies["channels"].map(len) > 1
    notes = _notes(studies[is_mixed], lambda _: "is left out, as it spans several channels")
    studies = studies[~is_mixed]
    if model == "meridian":
        converted = _for_meridian(studies, is_count)
    else:
        converted = _for_pymc(studies, period_days)
    return Calibration(rows=converted.rows, notes=notes + converted.notes)


def _for_robyn(studies: pd.DataFrame, metric: str) -> Calibration:
    """Robyn holds a channel's whole effect on those days to `liftAbs`, so a part will not do."""
    notes = _notes(
        studies[studies["is_part"]],
        lambda study: f"is left out: {_part(study)}, and Robyn would take its lift for all of it",
    )
    studies = studies[~studies["is_part"]]
    names = studies["channels"].explode().astype("str")
    names = names.str.replace(_ROBYN_SEPARATORS, "_", regex=True)
    rows = pd.DataFrame(
        {
            "channel": names.groupby(level=0).agg("+".join),
            "liftStartDate": _day(studies["start"]),
            "liftEndDate": _day(studies["end"]),
            "liftAbs": studies["total"],
            "spend": studies["spend"],
            "confidence": 1 - 2 * ndtr(-(studies["total"] / studies["se"]).abs()),
            "metric": metric,
            "calibration_scope": "immediate",
        },
        studies.index,
    )
    return Calibration(rows=rows.reset_index(drop=True), notes=notes)


def _for_meridian(studies: pd.DataFrame, is_count: bool) -> Calibration:
    """The arguments of `CalibrationBuilder.with_incrementality_experiment_result`.

    Meridian multiplies a study's variance by 1 + its adjustments. That for a part of a channel adds
    how far the rest may differ.
    """
    mean_square = studies["total"] ** 2 + studies["se"] ** 2
    untested = (1 - studies["share"].fillna(0.0)).where(studies["is_part"], 0.0)
    rows = pd.DataFrame(
        {
            "channel_name": _only_channel(studies),
            "point_estimates": studies["total"] / studies["spend"],
            "standard_errors": studies["se"] / studies["spend"],
            "experiment_kpi_types": "non-revenue" if is_count else "revenue",
            "experiment_total_spends": studies["spend"],
            "experiment_start_dates": _day(studies["start"]),
            "experiment_end_dates": _day(studies["end"]),
            "standard_error_adjustments": (
                (_CAMPAIGN_SPREAD * untested / studies["se"]) ** 2 * mean_square
            ),
        }
    )
    notes = _notes(
        studies[studies["is_part"]],
        lambda study: f"has a standard error adjustment, as {_part(study)}",
    )
    notes += _notes(
        studies[studies["total"] + Z95 * studies["se"] < 0],
        lambda _: "is clearly negative, which Meridian refuses. Take its row out, and expect less",
    )
    return Calibration(rows=rows.reset_index(drop=True), notes=notes)


def _for_pymc(studies: pd.DataFrame, period_days: int) -> Calibration:
    """Averages per period. A study is the step from the rest of its channel's spend to all."""
    periods = ((studies["end"] - studies["start"]).dt.days + 1) / period_days
    rest = (studies["channel_spend"] - studies["spend"]).where(studies["is_part"], 0.0)
    rows = pd.DataFrame(
        {
            "channel": _only_channel(studies),
            "x": rest / periods,
            "delta_x": studies["spend"] / periods,
            "delta_y": studies["total"] / periods,
            "sigma": studies["se"] / periods,
        }
    )
    notes = _notes(studies[rest.isna()], lambda study: f"is left out, as {_part(study)}")
    notes += _notes(
        studies[rest > 0],
        lambda study: f"is a step on top of the rest of its channel, as {_part(study)}",
    )
    notes += _notes(
        studies[(studies["total"] <= 0) & rest.notna()],
        lambda _: "found no gain, which only a pymc-marketing with a Normal likelihood accepts",
    )
    return Calibration(rows=rows[rest.notna()].reset_index(drop=True), notes=notes)


def _part(study: pd.Series) -> str:
    if np.isnan(study["share"]):
        return "its share of its channel's spend is unknown"
    return f"it covers {study['share']:.0%} of the spend of {' and '.join(study['channels'])}"


def _notes(studies: pd.DataFrame, remark: Callable[[pd.Series], str]) -> list[str]:
    return [f"{study['name']} {remark(study)}." for _, study in studies.iterrows()]


def _only_channel(studies: pd.DataFrame) -> pd.Series:
    return studies["channels"].map(lambda channels: channels[0])


def _day(days: pd.Series) -> pd.Series:
    return days.dt.strftime("%Y-%m-%d")
