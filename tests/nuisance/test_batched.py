import numpy as np
import pandas as pd
import pytest
from scipy import sparse, special
from sklearn.linear_model import LogisticRegression

from liftloop.methods.nuisance import batched, logistic_problems
from liftloop.methods.nuisance.kernels import to_probabilities
from liftloop.methods.nuisance.ridge import gram, logistic_penalty, solve_ridge
from liftloop.methods.nuisance.rows import PartitionedLogs, Rows
from liftloop.methods.nuisance.survey import Survey
from liftloop.methods.unit_sketches import hash_units

ROWS = 6000


@pytest.fixture(scope="module")
def logs():
    rng = np.random.default_rng(3)
    frame = pd.DataFrame(
        {
            "a": rng.normal(size=ROWS),
            "b": rng.lognormal(size=ROWS),
            "c": rng.choice(list("xyz"), ROWS),
        }
    )
    a = frame.a.to_numpy()
    log_odds = np.column_stack([a, 2 - np.log(frame.b), -4.5 + a, 12 * a])
    exposed = rng.random(log_odds.shape) < special.expit(log_odds)
    outcome = a**2 + exposed[:, 0] + rng.normal(size=ROWS)
    fold, hashes = rng.integers(3, size=ROWS), hash_units(np.arange(ROWS))
    parts = [
        Rows(frame.iloc[own], outcome[own], sparse.csr_array(exposed[own]), fold[own], hashes[own])
        for own in np.split(np.arange(ROWS), [2, 2500])
    ]
    source = PartitionedLogs.in_memory(parts)
    survey = Survey.take(source, 3)
    return source, survey, survey.basis.transform(frame), outcome, exposed, fold, parts


def test_probabilities_match_scipy():
    log_odds = np.linspace(-60, 60, 1000)[None]
    chances = log_odds.copy()
    assert to_probabilities(chances)[0] == pytest.approx(np.logaddexp(0, log_odds).sum(), rel=1e-12)
    np.testing.assert_allclose(chances, special.expit(log_odds), rtol=1e-11, atol=1e-17)


@pytest.mark.parametrize("controls", [50_000, 100])
def test_propensities_match_scikit_learn_fold_by_fold(logs, monkeypatch, controls):
    source, survey, design, _, exposed, fold, parts = logs
    monkeypatch.setattr(logistic_problems, "MIN_CONTROLS", controls)
    models = batched.fit_batched(source, survey, np.arange(4), tolerance=1e-12)
    assert models.converged.all()
    draw = np.concatenate([part.draw for part in parts])
    for campaign, seen in enumerate(exposed.T):
        rate = 0.5 if (campaign, controls) == (2, 100) else 1.0
        for held in range(3):
            train = fold != held
            penalty = logistic_penalty(
                design[train].T @ design[train], design[train & seen].sum(axis=0)
            )
            train &= seen | (draw < rate)
            peer = LogisticRegression(C=1 / penalty, solver="newton-cholesky", tol=1e-10)
            expected = peer.fit(design[train, 1:], seen[train]).decision_function(
                design[:, 1:]
            ) + np.log(rate)
            np.testing.assert_allclose(
                design @ models.log_odds[campaign, held], expected, atol=1e-3
            )


def test_the_default_tolerance_is_far_inside_the_spread_between_folds(logs):
    source, survey, design, *_ = logs
    quick, exact = (
        special.expit(
            batched.fit_batched(source, survey, np.arange(3), *tolerance).log_odds @ design.T
        )
        for tolerance in ([], [1e-9])
    )
    assert np.std(quick - exact) < 0.05 * np.std(exact - exact.mean(axis=1, keepdims=True))


def test_outcome_models_equal_fits_to_each_arms_own_rows(logs, monkeypatch):
    source, survey, design, outcome, exposed, fold, _ = logs
    monkeypatch.setattr(batched, "GRAM_BYTES", 1)
    monkeypatch.setattr(batched, "SMALL_ARM", ROWS)
    models = batched.fit_batched(source, survey, np.array([1, 2]))
    for position, larger_is_exposed in enumerate([True, False]):
        larger = (fold != 1) & (exposed[:, position + 1] == larger_is_exposed)
        smaller = (fold != 1) & ~larger
        first = solve_ridge(gram(design[larger], outcome[larger] - survey.typical_outcome, None))
        second = first + solve_ridge(
            gram(
                design[smaller], (outcome - survey.typical_outcome - design @ first)[smaller], None
            )
        )
        found = [models.mu1[position, 1], models.mu0[position, 1]]
        np.testing.assert_allclose(
            found if larger_is_exposed else found[::-1], [first, second], atol=1e-8
        )
