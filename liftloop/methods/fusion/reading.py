"""Reads and checks the frames that a caller gives to `Evidence.from_frame`."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from liftloop.errors import ParameterError, did_you_mean
from liftloop.methods.arrays import Flags, Floats

_ROUNDING = 1e-6  # by which a correlation may exceed 1


class SideArrays(NamedTuple):
    """The observational or the experimental estimates, with NaN for a campaign that has none."""

    estimate: Floats
    variance: Floats
    units: Floats


def require_columns(frame: pd.DataFrame, argument: str, columns: Sequence[str]) -> None:
    """Refuses a frame that lacks one of `columns`. The message calls the frame `argument`."""
    for name in columns:
        if name not in frame.columns:
            raise ParameterError(
                f"{argument} has no column {name!r}.{did_you_mean(name, map(str, frame.columns))}"
            )


def indexed_by_campaign(frame: pd.DataFrame) -> pd.DataFrame:
    """Indexes and sorts the frame by `campaign_id`, which must name each campaign once."""
    if frame.empty:
        raise ParameterError("frame has no rows: give one per campaign.")
    if frame["campaign_id"].isna().any():
        raise ParameterError("Column 'campaign_id' has an empty cell: every row needs an id.")
    frame = frame.set_axis(pd.Index(frame["campaign_id"].astype("str"))).sort_index()
    if frame.index.has_duplicates:
        repeated = frame.index[frame.index.duplicated()][0]
        raise ParameterError(
            f"Campaign {repeated!r} has more than one row: pool its estimates first."
        )
    return frame


def read_side(frame: pd.DataFrame, side: str) -> SideArrays:
    """Reads the columns `<side>`, `<side>_se` and `<side>_units`, all of which may be absent."""
    if side in frame:
        require_columns(frame, "frame", [f"{side}_se"])
    estimate = _read_numbers(frame, side)
    se = _read_numbers(frame, f"{side}_se")
    units = _read_numbers(frame, f"{side}_units")

    given = ~np.isnan(estimate)
    bad_se = given & ~(np.isfinite(se) & (se > 0))
    bad_units = given & ((units <= 0) | np.isinf(units))
    _refuse_rows(frame, np.isinf(estimate), f"{side!r} must be finite")
    _refuse_rows(frame, bad_se, f"'{side}_se' must be finite and above 0 beside an estimate")
    _refuse_rows(frame, bad_units, f"'{side}_units' must be finite and above 0")
    return SideArrays(
        estimate=estimate,
        variance=np.where(given, se**2, np.nan),
        units=np.where(given, units, np.nan),
    )


def read_weights(frame: pd.DataFrame, column: str | None) -> Floats:
    """Reads each campaign's weight, which is 1 without a `column` or where a cell is empty."""
    if not column:
        return np.ones(len(frame))
    weights = np.nan_to_num(_read_numbers(frame, column), nan=1.0, posinf=np.inf)
    bad = ~np.isfinite(weights) | (weights < 0)
    _refuse_rows(frame, bad, f"{column!r} must be finite and at least 0")
    if not weights.any():
        raise ParameterError(
            f"Column {column!r} is 0 for every campaign: at least one must matter."
        )
    return weights


def read_covariance(
    pairs: pd.DataFrame | None, campaigns: pd.Index, variance: Floats
) -> sparse.csr_array:
    """Reads the covariances between experiments as a symmetric matrix with a zero diagonal.

    Args:
        pairs: `campaign_a`, `campaign_b` and `covariance`. Of a repeated pair, the first counts.
        campaigns: The ids, in the order of the matrix.
        variance: Each experiment's variance. Pairs with a campaign that has NaN are left out.
    """
    shape = (len(campaigns), len(campaigns))
    if pairs is None or pairs.empty:
        return sparse.csr_array(shape)
    require_columns(pairs, "covariance", ["campaign_a", "campaign_b", "covariance"])
    ids = pairs[["campaign_a", "campaign_b"]].astype("str")
    positions = np.column_stack([campaigns.get_indexer(ids[column]) for column in ids])
    if (positions < 0).any():
        unknown = ids.to_numpy()[positions < 0][0]
        raise ParameterError(f"covariance names campaign {unknown!r}, which is not in frame.")

    positions, first_mention = np.unique(np.sort(positions, axis=1), axis=0, return_index=True)
    rows, columns = positions.T
    values = pairs["covariance"].to_numpy(float)[first_mention]
    largest_possible = np.sqrt(variance[rows] * variance[columns])
    keep = (rows != columns) & ~np.isnan(largest_possible)
    impossible = keep & ~(np.abs(values) <= largest_possible * (1 + _ROUNDING))
    if impossible.any():
        campaign_a, campaign_b = campaigns[positions[impossible][0]]
        raise ParameterError(
            f"The covariance of {campaign_a!r} and {campaign_b!r} must be at most the product of "
            "their standard errors."
        )
    upper = sparse.csr_array((values[keep], (rows[keep], columns[keep])), shape=shape)
    return upper + upper.T


def _read_numbers(frame: pd.DataFrame, name: str) -> Floats:
    if name not in frame:
        return np.full(len(frame), np.nan)
    numbers = pd.to_numeric(frame[name], errors="coerce")
    unreadable = numbers.isna() & frame[name].notna()
    _refuse_rows(frame, unreadable.to_numpy(), f"{name!r} must be a number")
    return np.asarray(numbers.to_numpy(float, na_value=np.nan))


def _refuse_rows(frame: pd.DataFrame, bad: Flags, rule: str) -> None:
    if bad.any():
        raise ParameterError(f"Column {rule}, but is not for campaign {frame.index[bad][0]!r}.")
