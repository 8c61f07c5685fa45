from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

from benchmarks.latent_filter import simulate
from liftloop.errors import ParameterError
from liftloop.methods.latent import LatentModel, fit_latent, likelihood, newton, parameters
from liftloop.methods.latent.diagnostics import enough_buyers, normal_amounts
from liftloop.methods.latent.optimum import search
from liftloop.methods.latent.sample import weighted_sample

CLEAR = LatentModel(0.2, 0.08, 4.7, 4.5, 2.5, 0.6)


def draw(model, treated, rng):
    """Log spend."""
    kind, noise = rng.random(len(treated)), rng.normal(size=len(treated))
    always = (
        np.where(treated, model.always_mean_treated, model.always_mean_control) + model.sd * noise
    )
    added = treated * (model.added_mean + (model.added_sd or model.sd) * noise)
    return np.abs(
        np.select([kind < model.always_buyers, kind > 1 - model.added_buyers], [always, added])
    )


def experiment(model=CLEAR, units=6000, seed=0):
    treated = np.arange(units) % 2 == 0
    return draw(model, treated, np.random.default_rng(seed)), treated


def plain_log_likelihoods(theta, y, treated):
    always, added, treated_mean, control_mean, added_mean, treated_sd, control_sd, added_sd = theta
    mixture = always * stats.norm.pdf(y, treated_mean, treated_sd) + added * stats.norm.pdf(
        y, added_mean, added_sd
    )
    buyer = np.where(treated, mixture, always * stats.norm.pdf(y, control_mean, control_sd))
    return np.log(np.where(y > 0, buyer, 1 - always - added * treated))


def sample_of(y, treated):
    return weighted_sample(y, treated, np.ones(len(y)), np.ones(len(y)))


def test_the_authors_fit_is_reproduced(public_data):
    data = pd.read_csv(public_data("latent_strat_simulated_reference.csv"))
    fit = fit_latent(data.y, data.z, logged=True)
    assert (round(fit.log_likelihood, 3), round(fit.estimate, 5), round(fit.se, 6)) == (
        -7008.303,
        0.40323,
        0.013019,
    )


def test_hillstrom_gets_the_better_optimum_and_names_the_pile(public_data):
    data = pd.read_csv(public_data("hillstrom.csv.gz")).query("segment != 'Womens E-Mail'")
    y, treated = np.log1p(data.spend.to_numpy()), (data.segment == "Mens E-Mail").to_numpy()
    fit = fit_latent(data.spend, treated)
    bought = y > 0
    zeros = np.array([(~bought & treated).sum(), (~bought & ~treated).sum()])

    def loss(free):
        theta = [*free[:2] / 100, *free[2:], free[5], free[5]]
        nothing = zeros @ plain_log_likelihoods(theta, np.zeros(2), np.array([True, False]))
        return -plain_log_likelihoods(theta, y[bought], treated[bought]).sum() - nothing

    starts = ([0.5, 0.7, 5, 4.4, 4, 0.7], [0.5, 0.7, 4, 4.4, 5, 0.7])
    optima = sorted(-optimize.minimize(loss, start, bounds=[(0.1, 9)] * 6).fun for start in starts)
    assert optima[1] - optima[0] > 1
    assert fit.log_likelihood == pytest.approx(optima[1], abs=1e-3)
    assert fit.status == "price_pile"
    assert "29.99" in fit.checks[1].detail


def test_derivatives_match_numerical_ones():
    y, treated = experiment(units=400)
    sample, theta = sample_of(y, treated), np.array([0.25, 0.05, 4.4, 4.6, 2.9, 0.7, 0.5, 0.9])

    def slope(function, at):
        return np.array(
            [(function(at + step) - function(at - step)) / 2e-5 for step in 1e-5 * np.eye(8)]
        )

    def total(at):
        return plain_log_likelihoods(at, y, treated).sum()

    scores, _, information = likelihood.derivatives(theta[None], sample, sample.weight[None])
    assert likelihood.log_densities(theta[None], sample)[0] @ sample.weight == pytest.approx(
        total(theta)
    )
    np.testing.assert_allclose(scores[0] @ sample.weight, slope(total, theta), rtol=1e-6)
    np.testing.assert_allclose(
        -information[0], slope(lambda at: slope(total, at), theta), rtol=1e-4, atol=2e-3
    )
    np.testing.assert_allclose(
        parameters.effect_gradient(theta), slope(parameters.effect, theta), atol=1e-8
    )


def test_ios_is_the_leave_one_out_sum():
    best = search(sample_of(*experiment(units=2000))).shared
    sample = best.sample
    without = replace(sample, weight=sample.weight - np.eye(len(sample.weight)))
    refitted, _ = newton.maximise(best.parameters, without, parameters.SHARED)
    held_out = likelihood.log_densities(refitted, sample).diagonal()
    assert best.ios() == pytest.approx(best.log_likelihood - sample.weight @ held_out, rel=0.04)


def test_errors_agree_with_each_other_and_with_the_model():
    fit = fit_latent(*experiment(units=40_000), logged=True, bootstrap_draws=600)
    promised = CLEAR.unit_sd()
    assert (fit.sandwich_se, fit.bootstrap_se, promised.latent / 100) == pytest.approx(
        [fit.se] * 3, rel=0.08
    )
    assert (fit.difference_se, fit.oracle_se) == pytest.approx(
        [promised.difference / 100, promised.oracle / 100], 0.03
    )
    assert fit.oracle_se < fit.se <= fit.separate_se < fit.difference_se


def test_the_oracle_matches_a_simulation_that_sees_the_strata():
    rng = np.random.default_rng(2)
    treated, control = (rng.multinomial(size, [0.2, 0.08, 0.72], 20_000) for size in (8000, 2000))
    always, added, _ = (treated + control).T / 10_000
    noise = (
        CLEAR.sd
        * rng.normal(size=(3, 20_000))
        / np.sqrt([treated[:, 0], control[:, 0], treated[:, 1]])
    )
    effects = always * (0.2 + noise[0] - noise[1]) + added * (2.5 + noise[2])
    assert CLEAR.unit_sd(0.8).oracle * np.sqrt(1 / 8000 + 1 / 2000) == pytest.approx(
        effects.std(), rel=0.02
    )


def test_unequal_shares_cover():
    rng, covered = np.random.default_rng(1), []
    stratum = np.arange(6000) % 2
    for _ in range(150):
        treated = rng.random(6000) < np.where(stratum, 0.8, 0.3)
        y = np.where(
            stratum,
            draw(replace(CLEAR, always_buyers=0.3), treated, rng),
            draw(CLEAR, treated, rng),
        )
        fit = fit_latent(y, treated, stratum=stratum, logged=True, ios_draws=0)
        covered.append(fit.ci_low < CLEAR.effect + 0.05 * 0.2 < fit.ci_high)
    assert np.mean(covered) >= 0.91


def test_copies_of_a_unit_add_nothing():
    y, treated = experiment()
    once = fit_latent(y, treated, logged=True)
    thrice = fit_latent(
        np.tile(y, 3), np.tile(treated, 3), cluster=np.tile(np.arange(6000), 3), logged=True
    )
    assert (thrice.estimate, thrice.se, thrice.ios) == pytest.approx(
        (once.estimate, once.se, once.ios), rel=1e-3
    )


def test_the_shape_check_is_jarque_beras():
    y, treated = experiment()
    assert (
        f"p = {stats.jarque_bera(y[~treated & (y > 0)]).pvalue:.2g}"
        in normal_amounts(sample_of(y, treated)).detail
    )


def test_statuses():
    y, treated = experiment(units=20_000)

    def failed(values, arms=treated):
        fit = fit_latent(values, arms, logged=True)
        names = [check.name for check in fit.checks if not check.passed]
        assert fit.status == next((name for name in names if name != "no_added_buyers"), "ok")
        return names

    assert failed(y) == []
    assert failed(np.where(np.arange(20_000) == 3, -1, y)) == ["negative_spend"]
    assert failed(0 * y) == failed(y[:200], treated[:200]) == ["few_buyers"]
    assert failed(y > 0) == ["price_pile"]
    assert "no_added_buyers" in failed(y, ~treated)
    assert {"unequal_variances", "far_from_separate"} <= set(
        failed(experiment(replace(CLEAR, added_sd=1.1), 20_000)[0])
    )
    assert {"not_normal", "misspecified"} <= set(
        failed(y * np.where(np.arange(20_000) % 100 == 1, 1.6, 1))
    )
    assert "far_from_difference" in failed(
        np.where(~treated & (np.arange(20_000) % 100 < 5), 4.5, y)
    )
    # Either of two humps, of 550 and 450 treated buyers, could be the 500 who buy under control.
    means = np.repeat([5, 3, 0, 4.5, 0], [550, 450, 9000, 500, 9500])
    humps = means + 0.3 * (means > 0) * np.random.default_rng(0).normal(size=20_000)
    assert failed(humps, np.arange(20_000) < 10_000)[0] == "rival_optima"
    assert fit_latent(y, np.ones(20_000)).status == "empty_arm"
    assert fit_latent(y, treated, probability=0.6, logged=True).status == "sample_ratio_mismatch"


@pytest.mark.parametrize("design", ["no effect", "5% more buyers"])
def test_ok_does_not_select_on_the_effect(design):
    found = simulate(design, seeds=100, ios_draws=0)
    assert found["ok"] > 0.9
    assert abs(found["mean if ok"] - found["truth"]) < 3 * found["its error"]
    assert found["coverage if ok"] > 0.95 - 3 * np.sqrt(0.95 * 0.05 / 100)


def test_a_campaign_that_loses_buyers_gets_the_plain_difference():
    y, treated = experiment(replace(CLEAR, added_mean=4.7), 20_000)
    fit = fit_latent(y, ~treated, logged=True)
    assert (fit.status, fit.model_weight) == ("ok", 0)
    assert (fit.estimate, fit.se) == pytest.approx((fit.difference, fit.difference_se))
    assert fit.ci_high < 0


def test_the_weight_follows_the_likelihood_ratio():
    y, treated = experiment(replace(CLEAR, added_buyers=0.01, added_mean=4.7))
    fit = fit_latent(y, treated, logged=True, ios_draws=0)
    amounts = [y[arm & (y > 0)] for arm in (treated, ~treated)]
    without = stats.bernoulli.logpmf(y > 0, np.mean(y > 0)).sum() + sum(
        stats.norm.logpdf(values, values.mean(), values.std()).sum() for values in amounts
    )
    assert 0 < fit.model_weight < 1
    assert fit.model_weight == pytest.approx(np.sqrt(2 * (fit.log_likelihood - without)) / 2 - 1)


def test_enough_buyers_does_not_ask_which_arm_they_are_in():
    def passes(treated_buyers, control_buyers):
        place = np.arange(1000)
        bought = np.r_[place < treated_buyers, place < control_buyers]
        return enough_buyers(sample_of(1.0 * bought, np.arange(2000) < 1000)).passed

    assert [passes(60, 42), passes(51, 51), passes(42, 60)] == [True] * 3
    assert not passes(49, 49)
    assert not passes(200, 3)


def test_bad_arguments_are_named():
    with pytest.raises(ParameterError, match="ios_draws must be 0 or"):
        fit_latent(*experiment(), ios_draws=5)
    with pytest.raises(ParameterError, match="add up to less than 1"):
        replace(CLEAR, added_buyers=0.9)
