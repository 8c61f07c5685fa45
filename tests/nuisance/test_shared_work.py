from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import sparse, special
from sklearn.linear_model import LogisticRegression

from liftloop.methods.nuisance import batched, grams, logistic_problems, propensity
from liftloop.methods.nuisance.cholesky import cholesky_slopes
from liftloop.methods.nuisance.gram_kernel import write_grams
from liftloop.methods.nuisance.ridge import logistic_penalty, penalised_slopes
from liftloop.methods.nuisance.rows import PartitionedLogs, Rows
from liftloop.methods.nuisance.survey import Survey
from liftloop.methods.observational import doubly_robust, scoring
from liftloop.methods.unit_sketches import hash_units


@pytest.mark.parametrize("columns", [2, 8, 9, 83])
@pytest.mark.parametrize("count", [1, 2, 5, 8])
def test_grams_by_cell_equal_each_sets_own(columns, count):
    rng = np.random.default_rng(1)
    table = rng.normal(size=(700, columns))
    reach = [0.5, 0.0, 1.0, 0.01, 0.3, 0.9, 0.5, 0.2][:count]
    arms = [np.flatnonzero(rng.random(700) < share).astype(np.int32) for share in reach]
    found = np.full((count, columns, columns), np.nan)
    write_grams(table, arms, list(found))
    np.testing.assert_allclose(found, [table[rows].T @ table[rows] for rows in arms], atol=1e-10)


@pytest.mark.parametrize("width", [1, 7, 8, 30])
def test_cholesky_matches_lapack_even_where_a_system_is_singular_or_spoiled(width):
    rng = np.random.default_rng(1)
    design = rng.normal(size=(3, 2, 50, width))
    design[1, :, :, -1] = design[1, :, :, 0]
    xx = design.mT @ design
    xx[2, 0] *= -1
    problem = (xx, rng.normal(size=(3, 2, width)), np.full((3, 2), 1e-3))
    np.testing.assert_allclose(cholesky_slopes(*problem), penalised_slopes(*problem), rtol=1e-7)


@pytest.fixture(scope="module")
def logs():
    """Four broad campaigns, and one each that is sharp, rare, and skips a small region."""
    rows = 40_000
    rng = np.random.default_rng(1)
    a, b, c = rng.normal(size=(3, rows))
    region = rng.choice(list("xyz"), rows, p=[0.6, 0.398, 0.002])
    frame = pd.DataFrame({"a": a, "b": np.exp(b), "c": c, "region": region})
    broad = [0.3 * a, 0.2 * b - 0.3 * c - 0.5, 0.5 + 0.2 * a * a, 0 * a - 0.3]
    log_odds = np.column_stack([*broad, 3 * a, a - 5, 0.5 * c - 20 * (region == "z")])
    exposed = rng.random(log_odds.shape) < special.expit(log_odds)
    fold = rng.integers(4, size=rows)
    hashes = hash_units(np.arange(rows))
    part = Rows(frame, a + rng.normal(size=rows), sparse.csr_array(exposed), fold, hashes)
    source = PartitionedLogs.in_memory([part])
    return source, Survey.take(source, 4), part


def test_campaigns_that_share_cells_get_their_own_grams(logs):
    _, survey, part = logs
    found = grams.sum_grams(survey, np.arange(7), np.arange(0), part)
    for number, fold in enumerate(survey.split(part)):
        for campaign in range(7):
            rows = fold.design_and_outcome[fold.exposed_rows(campaign)]
            np.testing.assert_allclose(found[campaign, number], rows.T @ rows, atol=1e-7)


def test_probed_fits_are_close_to_exact_ones_and_others_are_checked_in_full(logs, monkeypatch):
    source, survey, part = logs
    checked = set()
    evaluate = propensity._LogisticLoss.on_other_folds

    def noting(loss, active, point):
        checked.update(campaigns[active])
        return evaluate(loss, active, point)

    monkeypatch.setattr(propensity._LogisticLoss, "on_other_folds", noting)
    campaigns = np.array([0, 1, 2, 3, 4, 6])
    models = batched.fit_batched(source, survey, campaigns)
    assert models.converged.all()
    assert 4 in checked
    assert checked < set(campaigns)

    design = survey.basis.transform(part.covariates)
    for fits, seen in zip(models.log_odds, part.exposures.toarray().T[campaigns], strict=True):
        for held, coefficients in enumerate(fits):
            x, y = design[part.fold != held], seen[part.fold != held]
            penalty = logistic_penalty(x.T @ x, x[y].sum(axis=0))
            peer = LogisticRegression(C=1 / penalty, solver="newton-cholesky", tol=1e-10)
            exact = peer.fit(x[:, 1:], y).predict_proba(x[:, 1:])[:, 1]
            gap = special.expit(x @ coefficients) - exact
            # On this scale, sampling error is one for each coefficient.
            assert np.sum(gap**2 / (exact * (1 - exact))) < 0.005 * len(coefficients)


@pytest.mark.parametrize("seed", range(4))
def test_a_rare_level_with_few_units_in_one_group_is_fitted_closely(monkeypatch, seed):
    rows = 30_000
    rng = np.random.default_rng(seed)
    a, vip, member = rng.normal(size=rows), rng.random(rows) < 0.004, rng.random(rows) < 0.03
    frame = pd.DataFrame({"a": a, "vip": vip, "member": member})
    exposed = rng.random((rows, 30)) < special.expit(0.3 * a - 1 + 4 * vip)[:, None]
    outcome = 20 * vip * a**2 + rng.normal(size=rows)
    found = doubly_robust(outcome, exposed, frame).effects

    monkeypatch.setattr(logistic_problems, "head_start", lambda *_: None)
    monkeypatch.setattr(scoring, "fit_batched", partial(batched.fit_batched, tolerance=1e-9))
    exact = doubly_robust(outcome, exposed, frame).effects
    assert (abs(found["estimate"] - exact["estimate"]) < 0.2 * exact["se"]).all()
    np.testing.assert_allclose(found["se"], exact["se"], rtol=0.15)
