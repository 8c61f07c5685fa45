"""Whether fusion helps on the data at hand: hide each experiment in turn and predict it."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import bdtr

from liftloop.methods.fusion.basis import Floats
from liftloop.methods.fusion.evidence import Z95
from liftloop.methods.fusion.fused import Fused, fuse
from liftloop.methods.fusion.shrinkage import shrink_held_out
from liftloop.methods.results import Result
from liftloop.methods.threads import single_threaded

FEWEST_TESTS = 5  # for a verdict
_REFIT_ALL = 20  # up to this many tests, each is hidden by fitting again; beyond it, by reweighting the one fit
_REFIT_MOST = 3
_FEW_NODES = 3.0


@dataclass(frozen=True, repr=False, eq=False)
class Trust(Result):
    """How far each method was from experiments that it had not seen. Errors are mean absolute distances."""

    tests: int
    observational_error: float
    shrinkage_error: float
    fused_error: float
    coverage: float
    """The share of experiments inside the 95% interval of `fused`, widened by the experiment's own error."""
    held_out: pd.DataFrame
    """One row per tested campaign: its experiment, the three predictions and whether the interval held."""

    @property
    def helping(self) -> bool | None:
        """Whether `fused` came closer than the logs alone. None with too few tests to say."""
        return self.fused_error < self.observational_error if self.tests >= FEWEST_TESTS else None

    @property
    def calibrated(self) -> bool | None:
        """Whether the intervals held as often as chance allows 95% ones to. None with too few tests to say."""
        held = round(self.coverage * self.tests) if self.tests else 0
        return (
            bool(self.coverage >= 0.92 or bdtr(held, self.tests, 0.95) > 0.025)
            if self.tests >= FEWEST_TESTS
            else None
        )


@single_threaded
def check_trust(fused: Fused) -> Trust:
    """Hide each tested campaign's experiment in turn, and compare it with the logs, `shrink` and `fuse`."""
    evidence = fused.evidence
    rows = np.flatnonzero(evidence.paired)
    experiment = evidence.experiment[rows]
    predicted, variance = _fused_held_out(fused)
    predictions = {
        "observational": evidence.observational[rows],
        "shrinkage": shrink_held_out(evidence) if len(rows) else np.empty(0),
        "fused": predicted,
    }
    held_out = pd.DataFrame(
        {
            "campaign_id": evidence.campaigns[rows],
            "experiment": experiment,
            "experiment_se": np.sqrt(evidence.experiment_variance[rows]),
            **predictions,
            "fused_se": np.sqrt(np.maximum(variance - evidence.experiment_variance[rows], 0)),
            "covered": np.abs(predicted - experiment) <= Z95 * np.sqrt(variance),
        }
    )
    raw, shrinkage, ours = (
        float((held_out[name] - experiment).abs().mean()) for name in predictions
    )
    return Trust(len(rows), raw, shrinkage, ours, float(held_out["covered"].mean()), held_out)


def _fused_held_out(fused: Fused) -> tuple[Floats, Floats]:
    evidence = fused.evidence
    rows = np.flatnonzero(evidence.paired)
    if fused._model is None or not len(rows):
        return np.empty(0), np.empty(0)
    predicted, variance, nodes = fused._model.held_out()
    # Reweighting fails for a campaign so wild that it alone decided the hyperparameters.
    doubtful = [
        index
        for index in np.argsort(nodes)[:_REFIT_MOST]
        if nodes[index] < min(_FEW_NODES, np.median(nodes) / 3)
    ]
    for index in range(len(rows)) if len(rows) <= _REFIT_ALL else doubtful:
        row = rows[index]
        again = fuse(evidence.hiding(row), observational_feature=fused.observational_feature)
        predicted[index], variance[index] = (
            again.estimate[row],
            again.se[row] ** 2 + evidence.experiment_variance[row],
        )
    return predicted, variance
