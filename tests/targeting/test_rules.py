import json

import numpy as np
import pandas as pd
import pytest

from benchmarks.targeting_designs import buyers, noise, rare_buyers
from liftloop.errors import ParameterError
from liftloop.methods.targeting import Policy, fit_targeting
from liftloop.methods.targeting.budget import Queue
from liftloop.methods.targeting.rules import pseudo_strata, reward_matrix


@pytest.fixture(scope="module")
def population():
    return buyers(100_000, 99)


@pytest.fixture(scope="module")
def fitted():
    return fit_targeting(*buyers(20_000, 1).data, separable=["a"])


def earned(policy, population, cost=0.0, **options):
    return np.mean(
        policy.score(population.covariates, cost, **options).treat * (population.effect - cost)
    )


def test_theorem_1_with_the_true_models_earns_the_papers_ratio(population):
    rows = np.arange(len(population.outcome))
    label = pseudo_strata(
        reward_matrix(population.chances, population.means, 0 * rows), population.chances
    )
    treat = (population.means[1] - population.means[0])[label, rows] >= 0
    assert population.revenue(treat) / population.revenue(population.probability) == pytest.approx(
        1.316, abs=0.006
    )


@pytest.mark.parametrize("confounding", [0.0, 1.0])
def test_rules_earn_nearly_the_optimum_on_the_papers_design(population, confounding):
    sample = buyers(20_000, 2, confounding=confounding)
    options = {
        "separable": ["a"],
        "method": "em",
        "outcome_model": "exponential",
        "probability": "estimate",
    }
    policy = fit_targeting(*sample.data, purchase=sample.purchase, **options).policy
    best = np.maximum(population.effect, 0).mean()
    assert earned(policy, population) > 0.99 * best
    assert earned(policy, population, rule="direct_linear") > 0.98 * best
    paper = policy.score(population.covariates, rule="pseudo_strata").treat
    assert population.revenue(paper) / population.revenue(population.probability) > 1.30


def test_held_out_values_and_curve_match_the_truth(fitted, population):
    assert earned(fitted.policy, population) > 0.99 * np.maximum(population.effect, 0).mean()
    for row in fitted.rules.itertuples():
        truth = earned(
            fitted.policy, population, rule=None if row.rule == "recommended" else row.rule
        )
        assert abs(row.gain - truth) <= 3 * row.se
    order = np.argsort(
        -fitted.policy.score(population.covariates, rule="plug_in").expected_gain.to_numpy()
    )
    truth = np.r_[0, population.effect[order].cumsum()][:: len(order) // 20] / len(order)
    assert (np.abs(fitted.curve.gain - truth) <= 3 * fitted.curve.se).all()
    assert fitted.curve.gain.iloc[-1] == pytest.approx(
        fitted.rules.set_index("rule").gain["treat_all"]
    )


def test_noise_earns_no_claim_and_no_inflated_value():
    fits = [fit_targeting(*noise(1500, seed), seed=seed) for seed in range(60)]
    told = pd.DataFrame([fit.rules.iloc[0] for fit in fits])
    assert (told.targeting_gain > 1.96 * told.targeting_se).sum() <= 3
    assert told.gain.mean() < 2 * told.gain.sem()
    assert np.mean([fit.rules.gain.max() for fit in fits]) > 3 * told.gain.sem()
    assert ((told.ci_low <= 0) & (told.ci_high >= 0)).mean() > 0.9


def test_with_rare_buyers_the_best_guess_is_followed_and_not_oversold():
    population = rare_buyers("a third respond", 5000, 10**6)
    found = []
    for seed in range(4):
        sample = rare_buyers("a third respond", 30_000, seed)
        fit = fit_targeting(*sample.data, cost=sample.cost, folds=3, seed=seed)
        told = fit.rules.iloc[0]
        truth = population.earned(fit.policy)
        assert abs(told.gain - truth) < 3 * told.se
        shown = told.targeting_gain > 1.96 * told.targeting_se
        unproven = fit.policy.rule == "plug_in" and not shown
        found.append((truth, population.earned(fit.policy, "plug_in"), unproven))
    recommended, plug_in, unproven = np.mean(found, axis=0)
    assert recommended > 0.8 * plug_in > 0
    assert unproven > 0


def test_a_blanket_rule_follows_the_cost():
    data = noise(8000, 1, effect=3.0)
    assert fit_targeting(*data, cost=1).policy.rule == "treat_all"
    dear, forced = fit_targeting(*data, cost=6), fit_targeting(*data, cost=3, rule="plug_in")
    assert (dear.policy.rule, dear.rules.gain[0], dear.rules.se[0]) == ("treat_none", 0, 0)
    assert (forced.policy.rule, forced.rules.gain[0]) == ("plug_in", forced.rules.gain[1])


def test_unequal_probabilities_outside_the_covariates_do_not_pose_as_an_effect():
    rng = np.random.default_rng(1)
    late, x = rng.random(10_000) < 0.5, pd.DataFrame({"x": rng.normal(size=10_000)})
    chance = np.where(late, 0.8, 0.2)
    treated = rng.random(10_000) < chance
    outcome = (rng.random(10_000) < 0.1 + 0.5 * late * (x.x > 0)) * 10.0
    assert fit_targeting(x, outcome, treated, cost=0.5).rules.gain[0] > 0.3
    fit = fit_targeting(x, outcome, treated, probability=chance, cost=0.5)
    assert fit.policy.rule == "treat_none"
    assert fit.policy.score(x, rule="plug_in").treat.mean() < 0.1


def test_repeating_a_units_rows_adds_no_evidence():
    x, y, z = noise(2000, 3, effect=1.0)
    rows = np.tile(np.arange(2000), 4)
    once, repeated = (
        fit_targeting(x, y, z),
        fit_targeting(x.iloc[rows], y[rows], z[rows], unit_ids=rows),
    )
    assert repeated.policy.rule.startswith("treat_")
    assert repeated.rules.se.iloc[-2] == pytest.approx(once.rules.se.iloc[-2], rel=0.05)


def test_the_unit_of_money_does_not_matter():
    x, y, z = buyers(3000, 4).data
    dollars, cents = fit_targeting(x, y, z, cost=1), fit_targeting(x, 100 * y, z, cost=100)
    assert cents.rules.gain.to_numpy() == pytest.approx(
        100 * dollars.rules.gain.to_numpy(), rel=1e-3
    )


def test_per_unit_costs_and_limits(population):
    rng = np.random.default_rng(1)
    data, own, cost = (
        buyers(10_000, 5).data,
        rng.uniform(0, 4, 10_000),
        rng.uniform(0, 4, len(population.outcome)),
    )
    policy = fit_targeting(*data, cost=own).policy
    assert earned(policy, population, cost) > 0.97 * np.maximum(population.effect - cost, 0).mean()
    with pytest.raises(ParameterError, match="needs cost"):
        policy.score(population.covariates)

    limited = fit_targeting(*data, cost=own, budget_per_unit=0.1)
    assert np.mean(limited.policy.score(population.covariates, cost).treat * cost) == pytest.approx(
        0.1, abs=1e-4
    )
    assert (
        abs(limited.rules.gain[0] - earned(limited.policy, population, cost))
        < 3 * limited.rules.se[0]
    )
    capped = fit_targeting(*data, max_share=0.1)
    assert capped.rules.treated_share.max() <= 0.1 + 1e-6
    assert (
        earned(capped.policy, population)
        > 0.97 * np.sort(population.effect)[-10_000:].sum() / 100_000
    )


@pytest.mark.parametrize("batches", [1, 7, 100])
def test_a_budget_serves_the_same_units_however_they_are_batched(batches):
    rng = np.random.default_rng(1)
    gain, cost = rng.integers(1, 6, 1000).astype(float), rng.choice([0.5, 1.0, 8.0], 1000)
    lots = rng.permutation(1000).astype(np.uint64)
    order = sorted(range(1000), key=lambda row: (-gain[row] / cost[row], lots[row]))
    queue = Queue(budget=700, contacts=None)
    for rows in np.array_split(np.arange(1000), batches):
        queue.offer(gain[rows], cost[rows], lots[rows])
    assert set(np.flatnonzero(queue.admits(gain, cost, lots))) == set(
        np.array(order)[cost[order].cumsum() <= 700]
    )


def test_a_policy_survives_json_and_scores_gaps_and_new_levels():
    x, y, z = noise(2000, 1, effect=1.0)
    policy = fit_targeting(x, y, z, log_odds_ratio=np.inf).policy
    new = x.head(50).assign(region="east", a=np.nan)
    restored = Policy.from_dict(json.loads(json.dumps(policy.to_dict(), allow_nan=False)))
    pd.testing.assert_frame_equal(restored.score(new), policy.score(new))
    assert np.isfinite(restored.score(new).expected_gain).all()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "models", [{}, {"method": "em", "outcome_model": "exponential", "separable": ["a"]}]
)
def test_degenerate_rows_get_a_status(models):
    x, y, z = noise(600, 1)
    assert fit_targeting(x, y, z & False, **models).status == "empty_arm"
    assert fit_targeting(x[:60], y[:60], z[:60], **models).policy is None
    nobody = fit_targeting(x, 0 * y, z, **models)
    assert (nobody.status, nobody.policy.rule) == ("few_buyers", "treat_none")
    assert (
        fit_targeting(x.assign(**dict.fromkeys(x, 1.0)), y, z, **models).status == "no_covariates"
    )
    assert fit_targeting(x, 10 + x.b * z, z, **models).rules.targeting_gain[0] > 0.3
    assert fit_targeting(x, x.b * z - 10, z, **models).policy.rule == "uplift"
