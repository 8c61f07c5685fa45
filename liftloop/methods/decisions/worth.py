"""What a test is worth: the wrong choices between keeping and cutting that it will prevent.

Each profit is measured in its own standard deviations. Tests will move its expectation by some
variance V, and are then worth `value_of_learning` at √V a week. Those variances add up over tests,
so a second test gets no credit for what the first will show.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from liftloop.errors import ParameterError
from liftloop.methods.arguments import require_share
from liftloop.methods.arrays import Floats
from liftloop.methods.decisions.prospects import Prospects
from liftloop.methods.power.profit import value_of_learning
from liftloop.methods.power.sizing import FEWEST_UNITS
from liftloop.methods.selection.variances import unit_variances

_SIZES = np.geomspace(1 / 32, 1, 6)  # that are tried, as shares of the largest
_SHARES_TRIED = 5
_FEWEST_SOUND_UNITS = 1000  # unless the largest size is smaller. Skewed outcomes mislead in fewer
_USUAL_UNITS = 10_000  # of a test or an audience whose size is unknown
_BLIND_NOISE = 0.25  # the variance of the largest test, where the effect's own is unknown
_UNMOVED = 1e-12  # the variance by which no test moves a profit
_USUAL_STEP = 0.2  # the share of a common error's variance that one test removes


@dataclass(frozen=True, kw_only=True)
class HoldoutTerms:
    """Which tests can be run, and for how long their results count.

    Attributes:
        horizon: The weeks for which a choice stands.
        test_weeks: The weeks for which a test runs.
        most_units: The largest test. By default, a campaign's whole audience.
        min_share: The smallest share of a test that may be held out.
        max_holdout: The largest. It overrides `min_share`, and above a half counts as a half.
    """

    horizon: float = 13
    test_weeks: float = 1
    most_units: int | None = None
    min_share: float = 0.1
    max_holdout: float = 0.5

    def __post_init__(self) -> None:
        require_share("min_share", self.min_share)
        require_share("max_holdout", self.max_holdout)
        for name in ("horizon", "test_weeks", "most_units"):
            value = getattr(self, name)
            if value is not None and not 0 < value < np.inf:
                raise ParameterError(f"{name} must be a finite number above 0, not {value}.")


class Offer(NamedTuple):
    """A test of one campaign. Amounts are totals, in money.

    Attributes:
        option: Its column in the arrays of `Valuer`.
        own_gain: What it is worth for the choice about its own campaign.
        other_gain: What it is worth for the choices about the others.
        cost: Its fee, and the profit lost in the arm that is expected to be the worse.
    """

    option: int
    own_gain: float
    other_gain: float
    cost: float

    @property
    def net_gain(self) -> float:
        """Both gains, less the cost."""
        return self.own_gain + self.other_gain - self.cost


class Valuer:
    """Values tests of many sizes, after those that it has been told to count on.

    Attributes:
        units: The size of each option, with a row per campaign. The last option is the largest and
            most even test.
        holdout: The share held out in each option.
        unit_variance: Each campaign's units × the variance of its effect in an even test.
        effect_noise: The variance of the effect that each option would measure.
    """

    def __init__(self, prospects: Prospects, terms: HoldoutTerms, fees: Floats) -> None:
        audience = audience_sizes(prospects, terms)
        self.units, self.holdout = options_for(audience, terms)
        even_units = 4 * self.holdout * (1 - self.holdout) * self.units
        evidence = prospects.fused.evidence
        self.unit_variance = unit_variances(evidence, terms.most_units or _USUAL_UNITS).expected
        self.effect_noise = self.unit_variance[:, None] / even_units

        # A flagged profit is taken to lie within a standard deviation of break-even, and an unknown
        # one within its spend of it. That further doubt is the campaign's own.
        profit = np.nan_to_num(prospects.profit)
        measured_sd = np.nan_to_num(prospects.sd)
        doubt = np.where(np.isnan(prospects.profit), prospects.spend, np.abs(profit))
        sd = np.where(prospects.is_trusted, measured_sd, np.fmax(measured_sd, doubt))
        has_profit = measured_sd > 0
        shrink = np.divide(measured_sd, sd, out=np.ones(len(sd)), where=has_profit)
        self._stake = np.clip(prospects.weeks_left - terms.test_weeks, 0, terms.horizon) * sd
        self._distance = np.divide(np.abs(profit), sd, out=np.zeros(len(sd)), where=sd > 0)

        noise = self.effect_noise * np.square(shrink / prospects.fused.se)[:, None]
        blind = _BLIND_NOISE * even_units[:, -1:] / even_units
        self._noise = np.where(np.isfinite(noise), noise, blind)
        self._loadings = prospects.common_correlation() * shrink[:, None]
        self._own = np.maximum(1 - np.square(self._loadings).sum(axis=1), 0)
        self._moved = np.full(len(sd), _UNMOVED)

        worse_share = np.where(profit[:, None] > 0, self.holdout, 1 - self.holdout)
        weekly_loss = np.abs(profit / audience)[:, None] * worse_share * self.units
        self._cost = fees[:, None] + terms.test_weeks * weekly_loss

    def own_net_gains(self) -> Floats:
        """What each option is worth for its own campaign alone, less its cost."""
        variance = self._variance()[:, None]
        return np.asarray(self._gain(variance**2 / (variance + self._noise)) - self._cost)

    def rough_net_gains(self) -> Floats:
        """`own_net_gains` and the others' gains, which are taken to be linear in what they learn.

        That costs time in proportion to the campaigns, where exact gains cost their square.
        """
        common = np.square(self._loadings).sum(axis=1)
        step = _USUAL_STEP * common + _UNMOVED
        slope = self._gain(step[:, None])[:, 0] / step
        weighted = self._loadings.T @ (slope[:, None] * self._loadings)
        others = np.sum(self._loadings @ weighted * self._loadings, axis=1) - slope * common**2
        total_variance = self._variance()[:, None] + self._noise
        return np.asarray(self.own_net_gains() + others[:, None] / total_variance)

    def offer(self, row: int, option: int) -> Offer:
        """The exact worth of one option for the campaign at this position."""
        gains = self._gain(self._movements(row, option)[:, None])[:, 0]
        return Offer(
            option=option,
            own_gain=float(gains[row]),
            other_gain=float(gains.sum() - gains[row]),
            cost=float(self._cost[row, option]),
        )

    def take(self, row: int, option: int) -> None:
        """Counts on this test, and updates the errors' covariance for what it will show."""
        self._moved += self._movements(row, option)
        loadings = self._loadings[row].copy()
        common = loadings @ loadings
        independent = self._own[row] + self._noise[row, option]
        if common > 0:  # the common error shrinks along this campaign's loadings
            removed = 1 - np.sqrt(independent / (independent + common))
            self._loadings -= np.outer(self._loadings @ loadings, loadings * removed / common)
        kept = self._noise[row, option] / independent
        self._loadings[row] *= kept
        self._own[row] *= kept

    def _variance(self) -> Floats:
        return np.asarray(self._own + np.square(self._loadings).sum(axis=1))

    def _movements(self, row: int, option: int) -> Floats:
        """The variance by which a test moves each campaign's expected profit."""
        covariance = self._loadings @ self._loadings[row]
        covariance[row] += self._own[row]
        return np.asarray(covariance**2 / (covariance[row] + self._noise[row, option]))

    def _gain(self, further: Floats) -> Floats:
        """What moving each campaign's profit by the `further` variances of its row is worth."""
        distance, moved = self._distance[:, None], self._moved[:, None]
        before = value_of_learning(distance, np.sqrt(moved))
        after = value_of_learning(distance, np.sqrt(moved + further))
        return np.asarray(self._stake[:, None] * (after - before))


def audience_sizes(prospects: Prospects, terms: HoldoutTerms) -> Floats:
    """Each campaign's weekly audience. An unknown one is taken to fill the largest test."""
    is_known = prospects.audience > 0
    return np.where(is_known, prospects.audience, terms.most_units or _USUAL_UNITS)


def options_for(audience: Floats, terms: HoldoutTerms) -> tuple[Floats, Floats]:
    """The units of each campaign's options, and each option's share held out."""
    largest = np.floor(np.minimum(audience, terms.most_units or np.inf))[:, None]
    sizes = np.minimum(np.maximum((largest * _SIZES).round(), _FEWEST_SOUND_UNITS), largest)
    most_even = min(terms.max_holdout, 0.5)
    shares = np.linspace(min(terms.min_share, most_even), most_even, _SHARES_TRIED).round(10)
    units = np.maximum(sizes, FEWEST_UNITS).repeat(len(shares), axis=1)
    return units, np.tile(shares, len(_SIZES))
