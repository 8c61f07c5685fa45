import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from benchmarks.targeting_designs import responders
from liftloop.methods.arms import fit_arms
from liftloop.methods.heterogeneity import estimate_heterogeneity, repeats
from liftloop.methods.heterogeneity.joint import JointModel
from liftloop.methods.nuisance.basis import CovariateBasis


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("rows", [300, 6000])
def test_folds_fitted_together_match_folds_fitted_alone(rows, weighted):
    covariates, _, treated, response = responders(rows, 1).data
    design = CovariateBasis.fit(covariates).transform(covariates)
    weights = np.random.default_rng(1).uniform(1, 5, rows) if weighted else None
    folds = np.arange(rows) % 5
    together = JointModel(design, response, treated, weights, binary=True).fit_folds(folds)
    alone = [
        fit_arms(
            design[train],
            response[train],
            treated[train],
            weights[train] if weighted else None,
            binary=True,
        ).coefficients
        for train in folds != np.arange(5)[:, None]
    ]
    found, expected = expit(together @ design.T), expit(alone @ design.T)
    assert np.std(found - expected) < 0.05 * np.std(expected - expected.mean(axis=0))


def test_the_jackknife_takes_the_scores_noise_out_of_the_slope(monkeypatch):
    """The effect is three times the score. The outcome also shares the response's noise."""

    def mean_slope():
        slopes = []
        for seed in range(30):
            rng = np.random.default_rng(seed)
            x = pd.DataFrame(rng.normal(size=(1500, 6))).add_prefix("x")
            treated = rng.random(1500) < 0.5
            moved = 0.7 * treated * x.x0
            noise = rng.normal(size=1500)
            result = estimate_heterogeneity(
                x, 3 * moved + noise, treated, moved + noise, repeats=1, seed=seed
            )
            slopes.append(result.terms.estimate[1])
        return np.mean(slopes)

    corrected = mean_slope()
    monkeypatch.setattr(repeats, "bias_rows", lambda *_: None)
    assert abs(corrected - 3) < 0.1 < mean_slope() - 3
