import json

import numpy as np
import pandas as pd
import pytest
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

from liftloop.errors import ParameterError
from liftloop.methods.nuisance import Model, assign_folds, cross_fit, fit_model


def customers(rows, seed=0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "age": rng.normal(size=rows),
            "spent": rng.lognormal(0, 1.5, rows),
            "region": rng.choice(list("nsew"), rows),
        }
    )
    mean = (frame.age**2 + np.log(frame.spent) + (frame.region == "n")).to_numpy()
    chance = 1 / (1 + np.exp(-frame.age.to_numpy()))
    treated = rng.random(rows) < chance
    return frame, mean + 2 * treated + rng.normal(size=rows), treated, mean, chance


def test_a_unit_keeps_its_fold_and_folds_are_even():
    ids = [f"u{i}" for i in range(10_000)]
    folds = assign_folds(ids, 5, 1)
    assert (assign_folds(ids[::-1], 5, 1)[::-1] == folds).all()
    assert np.abs(np.bincount(folds) - 2000).max() < 150
    assert 0.17 < (assign_folds(ids, 5, 2) == folds).mean() < 0.23


@pytest.mark.parametrize(("learner", "error"), [("linear", 0.06), ("boosting", 0.4)])
def test_recovers_curves_categories_and_propensities(learner, error):
    frame, outcome, treated, mean, chance = customers(4000)
    fit = cross_fit(
        frame, outcome, treated, folds=np.arange(4000) % 3, learner=learner, fit_propensity=True
    )
    assert np.mean((fit.mu0 - mean)[~treated] ** 2) < error
    assert np.mean((fit.mu1 - mean - 2)[treated] ** 2) < error
    assert np.mean((fit.propensity - chance) ** 2) < error / 40


@pytest.mark.parametrize("options", [{}, {"binary": True}, {"learner": LinearRegression()}])
def test_a_folds_own_outcomes_and_arms_never_reach_its_predictions(options):
    frame, outcome, treated, *_ = customers(600)
    outcome, folds = (outcome > 2).astype(float), np.arange(600) % 4
    held = folds == 1
    before = cross_fit(
        frame, outcome, treated, folds=folds, fit_propensity=True, **options
    ).to_pandas()
    after = cross_fit(
        frame,
        np.where(held, 1 - outcome, outcome),
        treated ^ held,
        folds=folds,
        fit_propensity=True,
        **options,
    ).to_pandas()
    np.testing.assert_allclose(after[held], before[held], atol=1e-9)
    assert not np.allclose(after[~held], before[~held], atol=1e-3)


def test_a_pipeline_gets_the_frame_itself():
    frame, outcome, treated, *_ = customers(500)
    pipeline = make_pipeline(
        make_column_transformer((OneHotEncoder(drop="first"), ["region"])), LinearRegression()
    )
    folds = np.arange(500) % 2
    fit = cross_fit(
        frame, outcome, treated, folds=folds, learner=pipeline, fit_propensity=True,
        propensity_learner=LogisticRegression(),
    )  # fmt: skip
    north = (frame.region == "n").to_numpy()
    np.testing.assert_allclose(
        fit.mu1[north & (folds == 0)], outcome[north & treated & (folds == 1)].mean()
    )


@pytest.mark.parametrize("learner", ["linear", "boosting"])
def test_without_covariates_predictions_are_weighted_means_of_the_other_folds(learner):
    frame, outcome, treated, *_ = customers(200)
    folds, weights = np.arange(200) % 2, np.linspace(1, 3, 200)
    fit = cross_fit(
        frame[[]],
        outcome,
        treated,
        folds=folds,
        learner=learner,
        weights=weights,
        fit_propensity=True,
    )
    train = treated & (folds == 1)
    np.testing.assert_allclose(
        fit.mu1[folds == 0], np.average(outcome[train], weights=weights[train])
    )
    np.testing.assert_allclose(fit.propensity[folds == 0], treated[folds == 1].mean())


@pytest.mark.parametrize("rows", [0, 1, 2, 5, 12])
@pytest.mark.parametrize("binary", [False, True])
def test_tiny_samples_and_empty_arms_give_finite_predictions(rows, binary):
    frame, outcome, *_ = customers(rows)
    fit = cross_fit(
        frame,
        outcome > 1,
        np.ones(rows),
        folds=np.arange(rows) % 5,
        binary=binary,
        fit_propensity=True,
    )
    assert np.isfinite(fit.to_pandas().to_numpy()).all()
    np.testing.assert_allclose(fit.mu0, fit.mu1)


def test_a_wild_covariate_value_harms_no_prediction():
    frame, outcome, treated, mean, _ = customers(1000)
    frame.loc[3, "spent"], frame.loc[4, "age"], frame.loc[5, "age"] = 1e12, -1e9, np.inf
    fit = cross_fit(frame, outcome, treated, folds=np.arange(1000) % 5)
    assert np.mean((fit.mu0 - mean)[6:] ** 2) < 0.3
    assert np.abs(fit.mu0).max() < np.abs(outcome).max() + 1e-9


def test_noise_covariates_cost_a_small_sample_little():
    rng = np.random.default_rng(1)
    frame, outcome = pd.DataFrame(rng.lognormal(size=(200, 30))), rng.normal(size=200)
    fit = cross_fit(frame, outcome, np.arange(200) % 2, folds=np.arange(200) % 5)
    assert np.mean(fit.mu0**2 + fit.mu1**2) / 2 < 0.1


def test_units_of_measurement_do_not_matter():
    frame, outcome, *_ = customers(800)
    rescaled = frame.assign(age=frame.age * 1e6 + 1e9, spent=frame.spent / 1e6)
    expected = fit_model(frame, outcome).predict(frame)
    found = fit_model(rescaled, outcome * 1e4 + 1e9, weights=np.full(800, 1e-3)).predict(rescaled)
    np.testing.assert_allclose((found - 1e9) / 1e4, expected, atol=1e-6)


@pytest.mark.parametrize("binary", [False, True])
def test_a_model_survives_json_and_meets_gaps_and_new_categories(binary):
    frame, outcome, *_ = customers(2000)
    frame.loc[outcome > 5, ["age", "region"]] = None
    model = fit_model(frame, outcome > 5 if binary else outcome, binary=binary)
    stored = Model.from_dict(json.loads(json.dumps(model.to_dict(), allow_nan=False)))
    later = pd.DataFrame({"region": ["mars", None], "spent": [1.0, 1.0], "age": [0.0, None]})
    np.testing.assert_array_equal(stored.predict(later), model.predict(later))
    assert np.diff(stored.predict(later))[0] > 0.8
    with pytest.raises(ParameterError, match="'spent' is missing"):
        stored.predict(later.drop(columns="spent"))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"outcome": [1, np.nan, 2]}, "outcome must be finite, but is nan at position 1"),
        ({"treated": [0, 2, 1]}, "treated must hold only 0 and 1"),
        ({"folds": 5}, "as assign_folds does"),
        ({"learner": "boostng"}, "Did you mean 'boosting'"),
        ({"weights": [1, -1, 1]}, "weights must be at least 0"),
        ({"binary": True}, "between 0 and 1"),
    ],
)
def test_bad_arguments_are_named(change, message):
    arguments = {"outcome": [1, 2, 3], "treated": [0, 1, 1], "folds": [0, 1, 0], **change}
    with pytest.raises(ParameterError, match=message):
        cross_fit(pd.DataFrame({"x": [1, 2, 3]}), **arguments)
