"""What is known about each campaign: the input of fusion and of selection."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from liftloop.errors import ParameterError, did_you_mean
from liftloop.methods.fusion.basis import Basis, Floats, spline_basis
from liftloop.methods.results import Result
from liftloop.methods.threads import single_threaded

Mask = NDArray[np.bool_]

Z95 = 1.959963984540054


@dataclass(frozen=True, repr=False, eq=False)
class Evidence(Result):
    """Each campaign's observational and experimental estimate (o and r in the paper), sorted by campaign id.

    Build it with `from_frame`. NaN marks what a campaign lacks.
    """

    campaigns: pd.Index
    observational: Floats
    observational_variance: Floats
    observational_units: Floats
    experiment: Floats
    experiment_variance: Floats
    experiment_units: Floats
    weight: Floats
    attributes: pd.DataFrame
    basis: Basis
    covariance: sparse.csr_array  # between experiments that share units; zero on the diagonal

    @classmethod
    @single_threaded
    def from_frame(
        cls,
        frame: pd.DataFrame,
        *,
        attributes: Sequence[str] = (),
        weight: str | None = None,
        covariance: pd.DataFrame | None = None,
        knots: int = 0,
    ) -> Self:
        """Read one row per campaign.

        `frame` holds `campaign_id` and either or both of the pairs `observational`, `observational_se` and
        `experiment`, `experiment_se`. The sample sizes `observational_units` and `experiment_units` are optional,
        and help selection. `attributes` names the columns that the bias may depend on: numeric, categorical or
        partly missing. `weight` names how much an error on each campaign matters (D in the paper). `covariance`
        lists `campaign_a`, `campaign_b` and `covariance` for experiments that share a control group. `knots` is
        the number of interior knots in each numeric attribute's cubic spline.
        """
        attributes = (
            [attributes] if isinstance(attributes, str) else list(dict.fromkeys(attributes))
        )
        _require(frame, "frame", ["campaign_id", *attributes, *([weight] if weight else [])])
        if knots < 0:
            raise ParameterError(f"knots must be at least 0, not {knots}.")
        if frame.empty:
            raise ParameterError("frame has no rows: give one per campaign.")
        if "observational" not in frame and "experiment" not in frame:
            raise ParameterError(
                "frame needs an 'observational' or an 'experiment' column, with its '_se' column."
            )
        if frame["campaign_id"].isna().any():
            raise ParameterError("Column 'campaign_id' has an empty cell: every row needs an id.")
        frame = frame.set_axis(pd.Index(frame["campaign_id"].astype("str"))).sort_index()
        if frame.index.has_duplicates:
            twice = frame.index[frame.index.duplicated()][0]
            raise ParameterError(
                f"Campaign {twice!r} has more than one row: pool its estimates first."
            )
        observational, experiment = (
            _estimates(frame, "observational"),
            _estimates(frame, "experiment"),
        )
        weights = (
            np.nan_to_num(_numbers(frame, weight), nan=1.0, posinf=np.inf)
            if weight
            else np.ones(len(frame))
        )
        _refuse(
            frame,
            ~np.isfinite(weights) | (weights < 0),
            f"{weight!r} must be finite and at least 0",
        )
        if not weights.any():
            raise ParameterError(
                f"Column {weight!r} is 0 for every campaign: at least one must matter."
            )
        described = frame[attributes].reset_index(drop=True)
        basis = spline_basis(described, ~np.isnan(observational[0]), knots)
        pairs = _covariance(covariance, frame.index, experiment[1])
        return cls(frame.index, *observational, *experiment, weights, described, basis, pairs)

    @property
    def observed(self) -> Mask:
        """Which campaigns have an observational estimate."""
        return ~np.isnan(self.observational)

    @property
    def tested(self) -> Mask:
        """Which campaigns have an experiment."""
        return ~np.isnan(self.experiment)

    @property
    def paired(self) -> Mask:
        """Which campaigns have both, and so show their bias (S in the paper)."""
        return self.observed & self.tested

    def hiding(self, rows: int | Mask) -> Self:
        """The evidence as it would be without the experiments at a position or in a mask."""
        keep = np.ones(len(self.campaigns))
        keep[rows] = np.nan
        return replace(
            self,
            experiment=self.experiment * keep,
            experiment_variance=self.experiment_variance * keep,
            experiment_units=self.experiment_units * keep,
        )

    def to_pandas(self) -> pd.DataFrame:
        """One row per campaign."""
        return pd.DataFrame(
            {
                "campaign_id": self.campaigns,
                "observational": self.observational,
                "observational_se": np.sqrt(self.observational_variance),
                "experiment": self.experiment,
                "experiment_se": np.sqrt(self.experiment_variance),
            }
        )


def effects_frame(
    campaigns: Sequence[str], estimate: Floats, se: Floats, status: object
) -> pd.DataFrame:
    """Estimates with their 95% intervals."""
    bounds = {"ci_low": estimate - Z95 * se, "ci_high": estimate + Z95 * se}
    return pd.DataFrame(
        {"campaign_id": campaigns, "estimate": estimate, "se": se, **bounds, "status": status}
    )


def _require(frame: pd.DataFrame, argument: str, columns: Sequence[str]) -> None:
    for name in columns:
        if name not in frame.columns:
            raise ParameterError(
                f"{argument} has no column {name!r}.{did_you_mean(name, map(str, frame.columns))}"
            )


def _refuse(frame: pd.DataFrame, bad: Mask, rule: str) -> None:
    if bad.any():
        raise ParameterError(f"Column {rule}, but is not for campaign {frame.index[bad][0]!r}.")


def _numbers(frame: pd.DataFrame, name: str) -> Floats:
    if name not in frame:
        return np.full(len(frame), np.nan)
    numbers = pd.to_numeric(frame[name], errors="coerce")
    _refuse(frame, (numbers.isna() & frame[name].notna()).to_numpy(), f"{name!r} must be a number")
    return np.asarray(numbers.to_numpy(float, na_value=np.nan))


def _estimates(frame: pd.DataFrame, kind: str) -> tuple[Floats, Floats, Floats]:
    if kind in frame:
        _require(frame, "frame", [f"{kind}_se"])
    estimate, se, units = (_numbers(frame, kind + suffix) for suffix in ("", "_se", "_units"))
    given = ~np.isnan(estimate)
    _refuse(frame, np.isinf(estimate), f"{kind!r} must be finite")
    _refuse(
        frame,
        given & ~(np.isfinite(se) & (se > 0)),
        f"'{kind}_se' must be finite and above 0 beside an estimate",
    )
    _refuse(
        frame,
        given & ((units <= 0) | np.isinf(units)),
        f"'{kind}_units' must be finite and above 0",
    )
    return estimate, np.where(given, se**2, np.nan), np.where(given, units, np.nan)


def _covariance(
    pairs: pd.DataFrame | None, campaigns: pd.Index, variance: Floats
) -> sparse.csr_array:
    shape = (len(campaigns), len(campaigns))
    if pairs is None or pairs.empty:
        return sparse.csr_array(shape)
    _require(pairs, "covariance", ["campaign_a", "campaign_b", "covariance"])
    named = pairs[["campaign_a", "campaign_b"]].astype("str")
    ends = np.column_stack([campaigns.get_indexer(named[side]) for side in named])
    if (ends < 0).any():
        raise ParameterError(
            f"covariance names campaign {named.to_numpy()[ends < 0][0]!r}, which is not in frame."
        )
    ends, first = np.unique(np.sort(ends, axis=1), axis=0, return_index=True)
    values = pairs["covariance"].to_numpy(float)[first]
    bound = np.sqrt(variance[ends].prod(axis=1))
    keep = (ends[:, 0] != ends[:, 1]) & ~np.isnan(bound)
    impossible = keep & ~(np.abs(values) <= bound * (1 + 1e-6))
    if impossible.any():
        a, b = campaigns[ends[impossible][0]]
        raise ParameterError(
            f"The covariance of {a!r} and {b!r} must be at most the product of their standard errors."
        )
    upper = sparse.csr_array((values[keep], tuple(ends[keep].T)), shape=shape)
    return upper + upper.T
