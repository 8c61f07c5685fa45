"""What is believed about each campaign's weekly profit, spend × (margin × return − 1)."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
from scipy.special import ndtr

from liftloop.errors import ParameterError
from liftloop.methods.arguments import Better, sign_of
from liftloop.methods.arrays import Flags, Floats
from liftloop.methods.fusion.fused import Fused
from liftloop.methods.fusion.joint import effect_covariance
from liftloop.methods.fusion.portfolio import common_correlation
from liftloop.methods.fusion.reading import indexed_by_campaign, require_columns
from liftloop.methods.fusion.returns import scaled
from liftloop.methods.intervals import Z95
from liftloop.methods.results import Result
from liftloop.methods.selection.constraints import positions_of

_FEWEST_FOR_A_SHAPE = 20  # campaigns. The skewness of fewer returns is mostly chance
_SKEW_GAIN = 1.5  # as errors blur them, estimates are less skewed than returns. Set by simulation
_MAX_SKEW = 3.0
_MAX_BELIEF_SKEW = 1.5


@dataclass(frozen=True, repr=False, eq=False)
class Prospects(Result):
    """Each campaign's weekly profit. Build it with `from_frame`.

    The arrays follow `fused.evidence.campaigns`, with NaN for what a campaign lacks.

    Attributes:
        fused: The effects behind the profits.
        spend: The weekly spend, of the campaigns that have both a spend and a margin above zero.
        audience: The units among which a campaign runs in a week.
        weeks_left: For how long it will go on running; infinite if it has no end.
        profit: The expected weekly profit.
        ci_low: The lower end of its 95% interval.
        ci_high: The upper end.
        status: That of the return on spend.
    """

    fused: Fused
    spend: Floats
    audience: Floats
    weeks_left: Floats
    profit: Floats
    ci_low: Floats
    ci_high: Floats
    status: np.ndarray

    @classmethod
    def from_frame(
        cls,
        fused: Fused,
        frame: pd.DataFrame,
        *,
        returns: pd.DataFrame | None = None,
        better: Better = "higher",
    ) -> Self:
        """Turns effects into money.

        Args:
            fused: The result of `fuse`.
            frame: A row per campaign, with `campaign_id`, its weekly `spend`, and the units that
                it reaches in a week, `exposed`. Optional are `margin`, the profit per unit of the
                outcome (default 1); the weekly `audience` from which its tests are drawn (default:
                `exposed`); and the `weeks_left` until it ends.
            returns: Rows of the table `returns` for `return_on_ad_spend`, to use in place of
                effect × `exposed` / `spend`.
            better: With "lower", `margin` is the profit on each unit of the outcome that a
                campaign prevents.

        Returns:
            The prospects.
        """
        evidence = fused.evidence
        require_columns(frame, "frame", ["campaign_id", "spend", "exposed"])
        given = indexed_by_campaign(frame)
        positions_of(evidence, "frame", list(given.index))  # refuses an unknown campaign
        given = given.reindex(evidence.campaigns)
        spend, exposed = _amounts(given, "spend"), _amounts(given, "exposed")
        margin = pd.Series(given.get("margin", 1.0), given.index).astype(float)
        spend = spend.where((spend > 0) & (margin > 0) & np.isfinite(margin))
        if returns is None:
            returns = scaled(fused.to_pandas().set_axis(given.index), exposed / spend)
        else:
            returns = returns.set_index("campaign_id")
        returns = returns.reindex(given.index)
        numbers = returns[["estimate", "ci_low", "ci_high"]].astype(float)
        if sign_of(better) < 0:
            numbers = -numbers.rename(columns={"ci_low": "ci_high", "ci_high": "ci_low"})
        profits = (numbers.mul(margin, axis=0) - 1).mul(spend, axis=0)
        status = returns["status"].astype(object).fillna("no_evidence")
        is_known = np.isfinite(profits).all(axis=1)
        profits = profits.where(is_known)
        return cls(
            fused=fused,
            spend=spend.to_numpy(),
            audience=_amounts(given, "audience").fillna(exposed).to_numpy(),
            weeks_left=_amounts(given, "weeks_left").fillna(np.inf).to_numpy(),
            profit=profits["estimate"].to_numpy(),
            ci_low=profits["ci_low"].to_numpy(),
            ci_high=profits["ci_high"].to_numpy(),
            status=status.mask(~is_known & (status == "ok"), "no_evidence").to_numpy(),
        )

    @property
    def has_spend(self) -> Flags:
        """Which campaigns there is a decision to make about."""
        return np.asarray(~np.isnan(self.spend))

    @property
    def is_trusted(self) -> Flags:
        """Which profits are known and have no status."""
        return np.asarray(self.status == "ok")

    @property
    def sd(self) -> Floats:
        """The profit's standard deviation, from the side of its interval that faces break-even."""
        margin = np.where(self.profit > 0, self.profit - self.ci_low, self.ci_high - self.profit)
        return np.asarray(np.maximum(margin / Z95, np.finfo(float).eps * self.spend))

    @cached_property
    def chance_profitable(self) -> Floats:
        """The chance that the profit is above zero.

        A skewed belief has its median a sixth of its skewness below its mean, in standard
        deviations. That shift fades toward the tails, where the chance follows the interval.
        """
        z = self.profit / self.sd
        return np.asarray(ndtr(z - self._skewness() / 6 * np.exp(-np.square(z) / 2)))

    def _skewness(self) -> Floats:
        """That of the belief about each profit.

        Where a few campaigns return far more than the rest, an uncertain one is more likely a
        little worse than expected, and less likely much better. So a belief takes on the skewness
        of all campaigns' returns, as far as its own error is as wide as their spread.
        """
        trusted = self.is_trusted
        returns = (self.profit / self.spend)[trusted]
        if len(returns) < _FEWEST_FOR_A_SHAPE or not np.ptp(returns) > 0:
            return np.zeros(len(self.spend))
        own_share = np.maximum(1 - np.square(self.common_correlation()).sum(axis=1), 0)
        own_sd = np.sqrt(own_share) * self.sd / self.spend
        spread = np.sqrt(returns.var() + np.square(own_sd[trusted]).mean())
        of_returns = np.mean((returns - returns.mean()) ** 3) / returns.std() ** 3
        inherited = _SKEW_GAIN * np.clip(of_returns, -_MAX_SKEW, _MAX_SKEW) * own_sd / spread
        return np.asarray(np.clip(inherited, -_MAX_BELIEF_SKEW, _MAX_BELIEF_SKEW))

    def common_correlation(self) -> Floats:
        """Loadings R such that RRᵀ holds the correlations between the campaigns' errors."""
        rows = np.arange(len(self.spend))
        return np.nan_to_num(common_correlation(effect_covariance(self.fused), rows))

    def to_pandas(self) -> pd.DataFrame:
        """Lists the campaigns that have a spend.

        Returns:
            `campaign_id`, `spend`, `chance_profitable`, `expected_profit`, `ci_low`, `ci_high` and
            `status`.
        """
        frame = pd.DataFrame(
            {
                "campaign_id": self.fused.evidence.campaigns,
                "spend": self.spend,
                "chance_profitable": self.chance_profitable,
                "expected_profit": self.profit,
                "ci_low": self.ci_low,
                "ci_high": self.ci_high,
                "status": pd.array(self.status, dtype="str"),
            }
        )
        return frame[self.has_spend].reset_index(drop=True)


def _amounts(given: pd.DataFrame, column: str) -> pd.Series:
    """A column of numbers that are empty, or finite and at least 0."""
    values = pd.Series(given.get(column, np.nan), given.index).astype(float)
    bad = (values < 0) | np.isinf(values)
    if bad.any():
        raise ParameterError(
            f"The {column} of campaign {bad.idxmax()!r} must be finite and at least 0."
        )
    return values
