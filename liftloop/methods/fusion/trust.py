"""Whether fusion helps on the data at hand: hide each experiment in turn and predict it."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import bdtr

from liftloop.methods.arguments import Better, sign_of
from liftloop.methods.arrays import Floats
from liftloop.methods.fusion.bias_model import HeldOutTests
from liftloop.methods.fusion.fused import Fused, fuse
from liftloop.methods.fusion.shrinkage import shrink_held_out
from liftloop.methods.intervals import Z95
from liftloop.methods.results import Result
from liftloop.methods.threads import single_threaded

FEWEST_TESTS = 5  # for a verdict

_NOMINAL_COVERAGE = 0.95
_CLOSE_COVERAGE = 0.92  # passes however many tests there are
_SIGNIFICANCE = 0.025  # a lower coverage passes if chance gives it more often than this

# The top campaigns are this share of the tested ones, within these limits.
_TOP_SHARE = 0.25
_FEWEST_TOP = 3
_MOST_TOP = 10

# With few tests, each is hidden by fitting again. With more, it is hidden by reweighting the one
# fit, and only those that are left with few effective nodes are fitted again.
_REFIT_ALL_UP_TO = 20
_MAX_REFITS = 3
_FEW_NODES = 3.0
_TIMES_FEWER_NODES = 3  # than the median test has


@dataclass(frozen=True, repr=False, eq=False)
class Trust(Result):
    """How far each method was from experiments that it had not seen.

    Attributes:
        tests: How many experiments were hidden in turn.
        observational_error: The mean absolute distance of the logs' estimates from them.
        shrinkage_error: The same for `shrink`.
        fused_error: The same for `fuse`.
        coverage: The share of experiments inside the 95% interval of `fuse`, widened by the
            experiment's own error.
        held_out: One row per tested campaign: its experiment, the three predictions and whether the
            interval held.
        top_campaigns: How many of those count as the top: a quarter, from 3 to 10. They are ranked
            by what `fuse` predicts without their experiments, so a lucky one gains no rank.
        top_claim: The mean of those predictions.
        top_delivered: The mean of their experiments.
        top_se: The standard error of the difference.
    """

    tests: int
    observational_error: float
    shrinkage_error: float
    fused_error: float
    coverage: float
    held_out: pd.DataFrame
    top_campaigns: int = 0
    top_claim: float = np.nan
    top_delivered: float = np.nan
    top_se: float = np.nan
    _sign: int = 1  # of the direction in which the top lies

    @property
    def helping(self) -> bool | None:
        """Whether `fuse` came closer than the logs alone. None with too few tests to say."""
        if self.tests < FEWEST_TESTS:
            return None
        return self.fused_error < self.observational_error

    @property
    def calibrated(self) -> bool | None:
        """Whether the intervals held as often as 95% ones may. None with too few tests to say."""
        if self.tests < FEWEST_TESTS:
            return None
        covered = round(self.coverage * self.tests)
        chance_of_so_few = bdtr(covered, self.tests, _NOMINAL_COVERAGE)
        return bool(self.coverage >= _CLOSE_COVERAGE or chance_of_so_few > _SIGNIFICANCE)

    @property
    def top_holds(self) -> bool | None:
        """Whether the top campaigns met their claim, within chance. None with too few tests."""
        if self.tests < FEWEST_TESTS:
            return None
        shortfall = self._sign * (self.top_claim - self.top_delivered)
        return bool(shortfall <= Z95 * self.top_se)


class _TopClaim(NamedTuple):
    """The fields of `Trust` that are about its top campaigns."""

    top_campaigns: int
    top_claim: float
    top_delivered: float
    top_se: float


@single_threaded
def check_trust(fused: Fused, *, better: Better = "higher") -> Trust:
    """Hides each experiment in turn, and compares it with the logs, `shrink` and `fuse`.

    Args:
        fused: The result of `fuse`. Only its campaigns with both estimates are compared.
        better: Whether the top campaigns are those with the "higher" or the "lower" effects.

    Returns:
        Each method's error, how often the fused intervals held, and what the top campaigns claim.
    """
    sign = sign_of(better)
    evidence = fused.evidence
    rows = np.flatnonzero(evidence.paired)
    hidden = _fused_held_out(fused)
    held_out = pd.DataFrame(
        {
            "campaign_id": evidence.campaigns[rows],
            "experiment": evidence.experiment[rows],
            "experiment_se": np.sqrt(evidence.experiment_variance[rows]),
            "observational": evidence.observational[rows],
            "shrinkage": shrink_held_out(evidence) if len(rows) else np.empty(0),
            "fused": hidden.predicted,
        }
    )
    return summarise_held_out(
        held_out,
        hidden.variance,
        evidence.experiment_variance[rows],
        evidence.covariance[rows][:, rows],
        sign,
    )


def summarise_held_out(
    held_out: pd.DataFrame,
    variance: Floats,
    experiment_variance: Floats,
    covariance: sparse.csr_array | None = None,
    sign: int = 1,
) -> Trust:
    """Scores predictions of hidden experiments.

    Args:
        held_out: The columns of `Trust.held_out` up to `fused`.
        variance: That of each experiment's distance from `fused`.
        experiment_variance: The experiment's own part of it.
        covariance: That between the experiments, with a zero diagonal, if they share units.
        sign: 1 if the top campaigns are those with the highest effects, and else -1.
    """
    experiment = held_out["experiment"]
    held_out = held_out.assign(
        fused_se=np.sqrt(np.maximum(variance - experiment_variance, 0)),
        covered=np.abs(held_out["fused"] - experiment) <= Z95 * np.sqrt(variance),
    )

    def mean_error(method: str) -> float:
        return float((held_out[method] - experiment).abs().mean())

    return Trust(
        tests=len(held_out),
        observational_error=mean_error("observational"),
        shrinkage_error=mean_error("shrinkage"),
        fused_error=mean_error("fused"),
        coverage=float(held_out["covered"].mean()),
        held_out=held_out,
        _sign=sign,
        **_top_claim(held_out, variance, covariance, sign)._asdict(),
    )


def _top_claim(
    held_out: pd.DataFrame, variance: Floats, covariance: sparse.csr_array | None, sign: int
) -> _TopClaim:
    """Compares the best held-out predictions with their experiments."""
    if held_out.empty:
        return _TopClaim(0, np.nan, np.nan, np.nan)
    predicted = held_out["fused"].to_numpy()
    count = int(np.clip(round(_TOP_SHARE * len(held_out)), _FEWEST_TOP, _MOST_TOP))
    top = np.argsort(-sign * predicted, kind="stable")[:count]
    shared = 0.0 if covariance is None else covariance[top][:, top].sum()
    return _TopClaim(
        top_campaigns=len(top),
        top_claim=float(predicted[top].mean()),
        top_delivered=float(held_out["experiment"].to_numpy()[top].mean()),
        top_se=float(np.sqrt(variance[top].sum() + max(shared, 0.0)) / len(top)),
    )


def _fused_held_out(fused: Fused) -> HeldOutTests:
    """What `fuse` predicts for each campaign with both estimates, without its experiment."""
    evidence = fused.evidence
    rows = np.flatnonzero(evidence.paired)
    if fused._model is None or not len(rows):
        return HeldOutTests(*np.empty((len(HeldOutTests._fields), 0)))
    hidden = fused._model.held_out()
    for index in _tests_to_refit(hidden.effective_nodes):
        row = rows[index]
        # Campaigns without logs teach nothing about the bias, and would only cost time.
        without = ~evidence.observed
        without[row] = True
        refit = fuse(evidence.hiding(without), observational_feature=fused.observational_feature)
        hidden.predicted[index] = refit.estimate[row]
        hidden.variance[index] = refit.se[row] ** 2 + evidence.experiment_variance[row]
    return hidden


def _tests_to_refit(effective_nodes: Floats) -> Iterable[int]:
    """The positions of the tests for which reweighting will not do.

    It fails for a campaign so wild that it alone decided the hyperparameters.
    """
    if len(effective_nodes) <= _REFIT_ALL_UP_TO:
        return range(len(effective_nodes))
    too_few = min(_FEW_NODES, np.median(effective_nodes) / _TIMES_FEWER_NODES)
    weakest = np.argsort(effective_nodes)[:_MAX_REFITS]
    return [index for index in weakest if effective_nodes[index] < too_few]
