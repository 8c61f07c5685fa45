import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize
from scipy.special import expit, softmax

from benchmarks.targeting_designs import STRATUM_MEANS, buyers, noise, true_stratum_means
from liftloop.errors import ParameterError
from liftloop.methods.arms import fit_arms
from liftloop.methods.targeting import estimate_strata, strata_probabilities
from liftloop.methods.targeting.multinomial import fit_em

PAPER = {"method": "em", "outcome_model": "exponential", "separable": ["a"]}


def by_quantity(result):
    return result.table.set_index(["stratum", "quantity"])


@settings(deadline=None, derandomize=True)
@given(st.floats(0.01, 0.99), st.floats(0.01, 0.99), st.floats(-8, 8))
def test_closed_form_has_the_margins_and_the_odds_ratio(control, treated, odds):
    never, persuadable, discouraged, always = strata_probabilities(control, treated, odds)
    assert always + discouraged == pytest.approx(control)
    assert always + persuadable == pytest.approx(treated)
    assert np.log(never * always / (persuadable * discouraged)) == pytest.approx(odds, abs=1e-5)


def test_closed_form_at_known_points():
    assert strata_probabilities(0.3, 0.4, np.log(3))[3] == pytest.approx(0.175736, abs=1e-6)
    assert strata_probabilities(0.3, 0.4, np.inf) == pytest.approx([0.6, 0.1, 0, 0.3])
    assert strata_probabilities(0, 0, np.inf) == pytest.approx([1, 0, 0, 0])


@pytest.mark.parametrize("odds", [0.0, 2.0, np.inf])
def test_em_reaches_the_maximum_that_a_general_optimiser_finds(odds):
    sample = buyers(3000, 1, 2.0)
    design = np.column_stack([np.ones(3000), sample.covariates])

    def loss(beta):
        s0, s1 = beta.reshape(2, 3) @ design.T
        logits = (
            [0 * s0, s1, s0 - 1e3, s0 + s1] if odds == np.inf else [0 * s0, s1, s0, s0 + s1 + odds]
        )
        chances = softmax(logits, axis=0)
        buys = chances[3] + np.where(sample.treated, chances[1], chances[2])
        return (
            -np.log(np.where(sample.purchase, buys, 1 - buys)).sum()
            + (beta.reshape(2, 3)[:, 1:] ** 2).sum() / 2
        )

    found = fit_em(design, sample.purchase, sample.treated, None, odds).coefficients.ravel()
    assert loss(found) == pytest.approx(minimize(loss, np.zeros(6)).fun, abs=0.01)


def test_arms_share_slopes_only_when_the_data_allow():
    rng = np.random.default_rng(1)
    design, treated = (
        np.column_stack([np.ones(8000), rng.normal(size=(8000, 10))]),
        rng.random(8000) < 0.5,
    )

    def contrast(difference):
        bought = rng.random(8000) < expit(design[:, 1] + treated * difference * design[:, 2])
        return np.diff(
            fit_arms(design, bought.astype(float), treated, None, binary=True).coefficients, axis=0
        )[0, 1:]

    unshrunk_variance = 2 / (4000 * 0.2)
    assert np.mean([contrast(0.0) ** 2 for _ in range(20)]) < unshrunk_variance / 4
    assert contrast(1.0) == pytest.approx(np.eye(10)[1], abs=4 * np.sqrt(unshrunk_variance))


@pytest.mark.parametrize(("odds", "confounding"), [(0.0, 0.0), (0.25, 1.0)])
def test_recovers_the_papers_shares_and_means(odds, confounding):
    sample = buyers(40_000, 2, odds, confounding)
    options = {"log_odds_ratio": odds, "separable_effect": "shared", "draws": 20}
    table = by_quantity(estimate_strata(*sample.data, purchase=sample.purchase, **PAPER, **options))
    means = table.loc[STRATUM_MEANS]
    assert (means.status == "ok").all()
    assert (np.abs(means.estimate - true_stratum_means(odds)) < 3 * means.se).all()
    assert means.se.max() < 1.2
    assert table.xs("share", level=1).estimate.to_numpy() == pytest.approx(
        sample.chances.mean(1), abs=0.01
    )


def test_linear_model_recovers_slopes_that_differ_by_stratum():
    sample, rng = buyers(20_000, 3), np.random.default_rng(3)
    a, c = sample.covariates.to_numpy().T
    stratum = (rng.random(len(a)) > sample.chances.cumsum(0)[:3]).sum(0)
    means = np.array(
        [[0 * a, 0 * a, 9 + 1.5 * a - c, 12 + a + c], [0 * a, 10 - a + c, 0 * a, 14 + a + 0.5 * c]]
    )
    mean = means[sample.treated.astype(int), stratum, np.arange(len(a))]
    outcome = np.where(mean != 0, mean + rng.normal(size=len(a)), 0)
    options = {"separable": ["a"], "outcome_model": "linear", "method": "em", "draws": 30}
    found = by_quantity(estimate_strata(sample.covariates, outcome, sample.treated, **options)).loc[
        STRATUM_MEANS
    ]
    truth = ((means * sample.chances).sum(2) / sample.chances.sum(1))[[1, 1, 0, 0], [3, 1, 3, 2]]
    assert (np.abs(found.estimate - truth) < 3 * found.se).all()
    assert found.se.max() < 1


def test_weak_identification_is_flagged():
    table = by_quantity(
        estimate_strata(*noise(20_000, 1), separable=["b"], outcome_model="linear", draws=20)
    )
    assert set(table.loc[STRATUM_MEANS].status) == {"weak_identification"}
    assert set(table.xs("share", level=1).status) == {"ok"}
    # In the paper's own design, the always buyers' exp(A) is a multiple of the others' exp(C):
    # no data can part them.
    sample = buyers(20_000, 1)
    free = by_quantity(estimate_strata(*sample.data, purchase=sample.purchase, **PAPER, draws=10))
    assert free.loc[("always_buyers", "effect"), "status"] == "weak_identification"


def test_sweep_moves_shares_toward_monotonicity_and_matches_single_fits():
    data = noise(6000, 2, effect=2.0)
    sweep = estimate_strata(*data, log_odds_ratio=[0, 2, np.inf], draws=10).table
    always = sweep.query("stratum == 'always_buyers' and quantity == 'share'").estimate
    assert always.is_monotonic_increasing
    assert always.iloc[-1] == pytest.approx((data[1] > 0)[~data[2]].mean(), abs=0.01)
    alone = estimate_strata(*data, log_odds_ratio=2, draws=10).table
    pd.testing.assert_frame_equal(sweep[sweep.log_odds_ratio == 2].reset_index(drop=True), alone)
    monotone = sweep[sweep.log_odds_ratio == np.inf].set_index(["stratum", "quantity"])
    assert monotone.loc[("discouraged_buyers", "effect"), "status"] == "rare_stratum"
    assert monotone.loc[("always_buyers", "control_mean"), "estimate"] == pytest.approx(20, rel=0.1)


def test_bootstrap_error_of_a_share_matches_its_spread_with_repeated_units():
    found = []
    for seed in range(40):
        x, y, z = noise(1500, seed, effect=1.0)
        rows = np.tile(np.arange(1500), 3)
        found.append(
            estimate_strata(x.iloc[rows, :1], y[rows], z[rows], unit_ids=rows, draws=15).table.iloc[
                1
            ]
        )
    shares = pd.DataFrame(found)
    assert shares.se.mean() / shares.estimate.std() == pytest.approx(1, abs=0.3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"separable": ["regoin"]}, "Did you mean 'region'"),
        ({"log_odds_ratio": np.nan}, "log_odds_ratio"),
        ({"outcome_model": "exponential"}, "separable"),
        ({"purchase": np.full(300, 2)}, "only 0 and 1"),
        ({"probability": 1.0}, "strictly between"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ParameterError, match=message):
        estimate_strata(*noise(300, 1), **options)
