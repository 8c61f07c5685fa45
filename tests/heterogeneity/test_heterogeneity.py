import numpy as np
import pandas as pd
import pytest
from scipy.optimize import least_squares

from benchmarks.targeting_designs import responders, true_line
from liftloop.errors import ParameterError
from liftloop.methods.heterogeneity import estimate_heterogeneity
from liftloop.methods.heterogeneity.projection import WorkingModel, project
from liftloop.methods.heterogeneity.score import SCORES, score_and_correction


@pytest.fixture(scope="module")
def sample():
    return responders(20_000, 1)


def terms(*data, **options):
    return estimate_heterogeneity(*data, **{"repeats": 1, **options}).terms.set_index("term")


@pytest.mark.parametrize(
    "model", [WorkingModel(1, False), WorkingModel(1, True), WorkingModel(2, False, 0.2, 0.5)]
)
@pytest.mark.parametrize("function", [*SCORES.values(), lambda m0, m1: np.log(m1 / m0)])
def test_influence_values_are_the_derivative_of_the_estimand(model, function):
    """On a discrete covariate the estimand is an explicit function of the rows' weights.

    Nudge each and compare.
    """
    rng = np.random.default_rng(1)
    cell = rng.integers(6, size=600)
    treated = rng.random(600) < 0.3 + cell / 15
    response = (rng.random(600) < 0.2 + cell / 15 + treated * (cell % 3) / 8).astype(float)
    outcome = 3 + cell / 3 + response + rng.normal(size=600)
    arms = np.stack([~treated, treated])

    def cell_means(values, weights):
        return np.array(
            [
                np.bincount(cell, weights * arm * values) / np.bincount(cell, weights * arm)
                for arm in arms
            ]
        )

    def estimand(weights):
        score, mean = function(*cell_means(response, weights)), cell_means(outcome, weights)[1]
        mass = np.sqrt(np.bincount(cell, weights))
        start = np.ones(model.degree + 1)
        tight = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15, "jac": "3-point"}
        return least_squares(
            lambda beta: mass * (mean - model.evaluate(score, beta).mean), start, **tight
        ).x

    ones = np.ones(600)
    inverse = arms / np.array([np.bincount(cell, arm) / np.bincount(cell) for arm in arms])[:, cell]
    score, correction = score_and_correction(
        function, cell_means(response, ones)[:, cell], response, inverse
    )
    mean = cell_means(outcome, ones)[1, cell]
    beta, influence = project(model, score, mean, mean + inverse[1] * (outcome - mean), correction)
    assert beta == pytest.approx(estimand(ones), abs=1e-6)
    for row in range(5):
        nudge = 0.02 * (np.arange(600) == row)
        derivative = (estimand(ones + nudge) - estimand(ones - nudge)) / 0.04 * 600
        assert influence[row] == pytest.approx(derivative, rel=2e-3, abs=2e-3)


def test_line_groups_and_strata_match_the_truth(sample):
    result = estimate_heterogeneity(
        *sample.data, probability=sample.probability, monotone=True, repeats=2
    )
    score = sample.chances[1] - sample.chances[0]
    group = pd.qcut(result.score, 3, labels=False)
    strata = [
        np.average(sample.effect, weights=w)
        for w in (score, sample.chances[0], 1 - sample.chances[1])
    ]
    truth = [*true_line(), *(sample.effect[group == index].mean() for index in range(3)), *strata]
    assert set(result.terms.status) == {"ok"}
    assert (np.abs(result.terms.estimate - truth) < 3 * result.terms.se).all()
    assert (
        np.abs(result.curve.estimate - np.polyval(true_line()[::-1], result.curve.score))
        < 3 * result.curve.se
    ).all()
    profile = result.profiles.query("covariate == 'x1'")["mean"].to_numpy()
    assert profile == pytest.approx(sample.covariates.x1.groupby(group).mean().to_numpy(), abs=0.02)


def test_intervals_cover():
    covered = []
    for seed in range(100):
        sample = responders(4000, seed)
        line = terms(*sample.data, probability=sample.probability, seed=seed)[:2]
        covered.append((line.ci_low <= true_line()) & (true_line() <= line.ci_high))
    assert 0.89 <= np.mean(covered) <= 0.995


def test_poor_features_break_the_moment_estimator_only():
    sample = responders(20_000, 2, distorted=True)
    efficient, moment = (
        terms(*sample.data, probability="estimate", estimator=name, draws=10).loc["slope"]
        for name in ("efficient", "moment")
    )
    assert efficient.ci_low < true_line()[1] < efficient.ci_high
    assert moment.ci_high < true_line()[1]


def test_continuous_response_with_curved_working_models():
    rng = np.random.default_rng(1)
    x, treated = pd.DataFrame({"x": rng.uniform(-1, 1, 10_000)}), rng.random(10_000) < 0.5
    response = treated * x.x + rng.normal(0, 0.3, 10_000)
    bent = terms(
        x,
        treated * (1 + 2 * x.x**2) + rng.normal(size=10_000),
        treated,
        response,
        model="polynomial",
    )[:3]
    assert (np.abs(bent.estimate - [1, 0, 2]) < 3 * bent.se).all()
    growing = np.exp(1 + treated * (0.2 + 0.7 * x.x)) + rng.normal(size=10_000)
    rates = terms(x, growing, treated, response, model="exponential")[:4]
    assert (np.abs(rates.estimate - [1, 0, 1.2, 0.7]) < 3 * rates.se).all()
    assert (
        terms(x, -growing, treated, response, model="exponential").status.iloc[0]
        == "unstable_curve"
    )


def test_a_user_score_rescales_the_slope(sample):
    plain, doubled = (
        terms(*sample.data, score=score) for score in ("treated", lambda m0, m1: 2 * m1)
    )
    assert doubled.loc["slope", ["estimate", "se"]].tolist() == pytest.approx(
        plain.loc["slope", ["estimate", "se"]] / 2
    )


def test_an_unpredictable_response_gives_groups_but_no_slope(sample):
    response = np.random.default_rng(1).random(20_000) < 0.3 + 0.2 * sample.treated
    result = estimate_heterogeneity(
        *sample.data[:3], response, probability=sample.probability, repeats=3
    )
    assert result.terms.status.tolist() == ["weak_score"] * 2 + ["ok"] * 3
    assert result.terms.estimate[:2].isna().all()
    assert result.curve.empty


def test_repeating_a_units_rows_adds_no_evidence():
    x, *columns = responders(3000, 1).data
    rows = np.tile(np.arange(3000), 4)
    once, repeated = (
        terms(x, *columns),
        terms(x.iloc[rows], *(column[rows] for column in columns), unit_ids=rows),
    )
    assert repeated.se.to_numpy() == pytest.approx(once.se.to_numpy(), rel=0.2)


@pytest.mark.filterwarnings("error")
def test_trouble_gets_a_status():
    x, y, z, m = responders(3000, 1).data
    assert terms(x, y, z, 1 - m, monotone=True).status["moved_responders"] == "not_monotone"
    assert terms(x, y, z, m * z, monotone=True).status["always_responders"] == "rare_stratum"
    assert terms(x, y, z, m, groups=[0.3, 5]).status["group_3"] == "small_score_group"
    assert set(terms(x, y, z, 0 * m).status) == {"no_response"}
    assert set(terms(x[:40], y[:40], z[:40], m[:40]).status) == {"small_test"}
    assert set(terms(x[[]], y, z, m).status) == {"no_covariates"}
    assert set(terms(x, 0 * y, z, m).status) == {"no_variation"}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"score": "diference"}, "Did you mean 'difference'"),
        ({"score": lambda m0, m1: np.log(m0 - m1)}, "finite"),
        ({"groups": [0.5, 0.1]}, "rising"),
        ({"repeats": 0}, "at least 1"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ParameterError, match=message):
        estimate_heterogeneity(*responders(500, 1).data, **options)


def test_terms_that_rest_on_few_buyers_say_so():
    rng = np.random.default_rng(1)
    people = pd.DataFrame({"interest": rng.random(3000)})
    treated = rng.random(3000) < 0.5
    visited = rng.random(3000) < 0.1 + 0.6 * treated * people["interest"]

    def statuses(outcome):
        return terms(people, outcome * 1.0, treated, visited)["status"]

    rare = visited & (rng.random(3000) < 0.01)
    assert set(statuses(rare)) == set(statuses(~rare)) == {"few_buyers"}
    of_the_keen = statuses(rare | (visited & (people["interest"] > 0.5)))
    assert of_the_keen[of_the_keen != "ok"].to_dict() == {"group_1": "few_buyers"}
