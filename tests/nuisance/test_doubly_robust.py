import numpy as np
import pandas as pd
import pytest
from scipy import sparse, special
from sklearn.linear_model import LinearRegression, LogisticRegression

from liftloop.errors import ParameterError
from liftloop.methods.nuisance import assign_folds
from liftloop.methods.observational import doubly_robust, effects
from liftloop.methods.observational.rounds import fit_round
from liftloop.methods.observational.settings import AipwSettings
from liftloop.methods.unit_sketches import hash_units


def logs(rows, seed=0, pull=0.8):
    """Exposure follows `a`, which raises the outcome too. The effect is 1 + a."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.normal(size=(rows, 2)), columns=["a", "b"])
    a = frame.a.to_numpy()
    seen = rng.random(rows) < special.expit(pull * a - 0.3)
    return (
        5 + 2 * a + 0.5 * frame.b.to_numpy() ** 2 + seen * (1 + a) + rng.normal(size=rows),
        seen,
        frame,
    )


@pytest.mark.parametrize("estimand", ["all", "exposed"])
def test_matches_a_plain_implementation_and_counts_what_it_clips(estimand):
    outcome, seen, frame = logs(1500, pull=2.0)
    folds, x = np.arange(1500) % 3, frame.to_numpy()
    mu0, mu1, raw = np.empty((3, 1500))
    for held in (folds == fold for fold in range(3)):
        mu0[held] = (
            LinearRegression().fit(x[~held & ~seen], outcome[~held & ~seen]).predict(x[held])
        )
        mu1[held] = LinearRegression().fit(x[~held & seen], outcome[~held & seen]).predict(x[held])
        raw[held] = LogisticRegression().fit(x[~held], seen[~held]).predict_proba(x[held])[:, 1]
    chance = np.clip(raw, 0.01 if estimand == "all" else 0, 0.99)
    if estimand == "all":
        target = np.ones(1500)
        score = mu1 - mu0 + seen * (outcome - mu1) / chance - ~seen * (outcome - mu0) / (1 - chance)
    else:
        target = seen
        score = (seen - ~seen * chance / (1 - chance)) * (outcome - mu0)
    estimate = score.sum() / target.sum()

    found = doubly_robust(
        outcome, seen, frame, estimand=estimand, folds=folds, learner=LinearRegression(),
        propensity_learner=LogisticRegression(),
    )  # fmt: skip
    effect, fit = found.effects.iloc[0], found.fits.iloc[0]
    assert effect.estimate == pytest.approx(estimate, rel=1e-9)
    assert effect.se == pytest.approx(
        np.std(score - estimate * target, ddof=1) * np.sqrt(1500) / target.sum()
    )
    assert fit.clipped_units == (target * (chance != raw)).sum() > 0
    assert (fit.propensity_min, fit.propensity_max) == pytest.approx((raw.min(), raw.max()))
    assert fit.outcome_r2 == pytest.approx(
        1 - np.mean((outcome - np.where(seen, mu1, mu0)) ** 2) / outcome.var()
    )
    assert fit.propensity_r2 == pytest.approx(1 - np.mean((seen - raw) ** 2) / seen.var())


@pytest.mark.parametrize("learner", ["linear", "boosting"])
@pytest.mark.parametrize("estimand", ["all", "exposed"])
def test_removes_confounding(learner, estimand):
    outcome, seen, frame = logs(6000)
    among = frame[seen] if estimand == "exposed" else frame
    effect = doubly_robust(
        outcome, seen, frame, learner=learner, estimand=estimand, folds=3
    ).effects.iloc[0]
    assert effect.status == "ok"
    assert abs(effect.estimate - 1 - among.a.mean()) < 3 * effect.se < 0.2
    assert effect.baseline == pytest.approx((5 + 2 * among.a + 0.5 * among.b**2).mean(), abs=0.12)


def test_intervals_cover():
    covered = []
    for seed in range(100):
        effect = doubly_robust(*logs(600, seed), folds=3).effects.iloc[0]
        covered.append(effect.ci_low < 1 < effect.ci_high)
    assert 0.89 <= np.mean(covered) < 1


@pytest.mark.parametrize("learner", ["linear", "boosting"])
def test_without_covariates_it_is_the_difference_in_means(learner):
    outcome, seen, _ = logs(4000)
    effect = doubly_robust(outcome, seen, learner=learner).effects.iloc[0]
    welch = np.sqrt(outcome[seen].var() / seen.sum() + outcome[~seen].var() / (~seen).sum())
    assert effect.estimate == pytest.approx(
        outcome[seen].mean() - outcome[~seen].mean(), abs=0.1 * welch
    )
    assert effect.se == pytest.approx(welch, rel=0.02)


def test_troubled_campaigns_get_a_status_and_leave_the_others_alone():
    outcome, seen, frame = logs(2000)
    row = np.arange(2000)
    exposures = {
        "ok": seen,
        "everyone_exposed": row >= 0,
        "nobody_exposed": row < 0,
        "small_group": row == 7,
        "small_group:all but one": row != 7,
        "small_group:a dozen": row < 12,
        "poor_overlap": frame.a > 0,
    }
    found = doubly_robust(outcome, pd.DataFrame(exposures), frame).effects
    assert found.status.tolist() == [name.split(":")[0] for name in exposures]
    assert found.estimate.notna().tolist() == [True, False, False, False, False, True, True]
    pd.testing.assert_frame_equal(
        found[:1], doubly_robust(outcome, seen, frame, campaigns=["ok"]).effects, rtol=1e-9
    )
    assert doubly_robust(outcome, row < 0, frame).effects.status[0] == "nobody_exposed"


@pytest.mark.parametrize("value", [0.0, 29.99])
def test_constant_outcomes_give_a_status_and_no_number(value):
    _, seen, frame = logs(500)
    effect = doubly_robust(np.full(500, value), seen, frame).effects.iloc[0]
    assert effect.status == "no_variation"
    assert np.isnan(effect.estimate)


def test_a_handful_of_buyers_is_flagged():
    _, seen, frame = logs(1000)
    assert (
        doubly_robust(40.0 * (np.arange(1000) < 12), seen, frame).effects.status[0] == "few_buyers"
    )


def test_a_segment_that_is_never_reached_is_flagged_unless_only_the_exposed_matter():
    outcome, seen, frame = logs(5000, pull=0)
    frame["shop"] = np.random.default_rng(1).zipf(1.5, 5000).astype(str)
    seen &= (frame.shop != "2").to_numpy()
    found = doubly_robust(outcome, seen, frame)
    assert found.effects.status[0] == "poor_overlap"
    assert (
        found.fits.clipped_share[0]
        < 0.05
        < found.fits.unmatched_share[0]
        < (frame.shop == "2").mean()
    )
    assert doubly_robust(outcome, seen, frame, estimand="exposed").effects.status[0] == "ok"


def test_a_rare_campaign_is_not_clipped_for_being_rare():
    outcome, _, frame = logs(40_000)
    seen = np.random.default_rng(1).random(40_000) < special.expit(0.5 * frame.a - 5.5)
    found = doubly_robust(outcome + seen, seen, frame)
    effect = found.effects.iloc[0]
    assert effect.status == "ok"
    assert abs(effect.estimate - 1) < 3 * effect.se
    assert found.fits.clipped_share[0] < 0.001


def test_campaigns_with_fewer_exposed_units_than_coefficients_converge_and_stay_calm():
    rng = np.random.default_rng(2)
    frame = pd.DataFrame(rng.normal(size=(4000, 20)))
    seen = rng.logistic(size=(4000, 30)) < 0.4 * frame[[0]].to_numpy() - 4.5
    found = doubly_robust(frame[0] + rng.normal(size=4000), seen, frame).effects
    assert (found.status == "ok").mean() > 0.85
    assert np.sqrt(np.mean(found.estimate**2)) < 1.5 / np.sqrt(seen.sum(axis=0).mean())


def test_row_order_parts_threads_and_sparse_input_change_nothing(monkeypatch):
    outcome, seen, frame = logs(3000)
    exposures, units = np.column_stack([seen, np.roll(seen, 1)]), np.arange(3000)
    whole = doubly_robust(outcome, exposures, frame, units=units)
    monkeypatch.setattr(effects, "PART_ROWS", 700)
    order = np.random.default_rng(0).permutation(3000)
    one, three = (
        doubly_robust(
            outcome[order],
            sparse.coo_array(exposures[order]),
            frame.iloc[order],
            units=order,
            threads=count,
        )
        for count in (1, 3)
    )
    pd.testing.assert_frame_equal(one.effects, three.effects, check_exact=True)
    pd.testing.assert_frame_equal(one.effects, whole.effects, rtol=1e-9)
    pd.testing.assert_frame_equal(one.fits, whole.fits, rtol=1e-9)


def test_shifting_and_scaling_the_outcome_carries_through():
    outcome, seen, frame = logs(1000)
    plain, moved = (
        doubly_robust(y, seen, frame).effects.iloc[0] for y in (outcome, 1e9 - 100 * outcome)
    )
    assert (moved.estimate, moved.se) == pytest.approx(
        (-100 * plain.estimate, 100 * plain.se), rel=1e-7
    )


def test_copies_of_a_unit_add_no_precision():
    outcome, seen, frame = logs(3000)
    rows = np.tile(np.arange(3000), 4)
    once = doubly_robust(outcome, seen, frame, units=np.arange(3000)).effects.se[0]
    assert doubly_robust(outcome[rows], seen[rows], frame.iloc[rows], units=rows).effects.se[
        0
    ] == pytest.approx(once, rel=0.12)


def test_capped_training_samples_keep_propensities_calibrated():
    outcome, _, frame = logs(20_000)
    seen = np.random.default_rng(1).random(20_000) < special.expit(frame.a.to_numpy() - 3)
    ids = np.arange(20_000)
    rows = effects.Rows(
        frame, outcome, sparse.csr_array(seen[:, None]), assign_folds(ids, 2), hash_units(ids)
    )
    whole, capped = (
        fit_round(
            effects.PartitionedLogs.in_memory([rows]),
            ["c"],
            2,
            AipwSettings("all", "linear", LogisticRegression(), 0.01, cap),
        )
        for cap in (None, 1500)
    )
    assert capped.quality.propensity_r2[0] == pytest.approx(
        whole.quality.propensity_r2[0], abs=0.005
    )
    assert capped.quality.propensity_max[0] != whole.quality.propensity_max[0]


def test_lalondes_trainees_have_no_counterparts_in_the_population_survey(public_data):
    people = pd.read_csv(public_data("lalonde_nsw_cps_psid.csv")).query(
        "sample in ['nsw_treated', 'cps']"
    )
    covariates = people[
        ["age", "education", "black", "hispanic", "married", "nodegree", "re74", "re75"]
    ]
    arguments = people["re78"], people["sample"] == "nsw_treated", covariates
    assert doubly_robust(*arguments).effects.status[0] == "poor_overlap"
    on_trainees = doubly_robust(*arguments, estimand="exposed").effects.iloc[0]
    assert on_trainees.ci_low < 1794.3 < on_trainees.ci_high


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"exposures": [0, 2, 1]}, "only 0 and 1, or True and False, but is 2.0 at position 1"),
        ({"exposures": sparse.csr_array([[0], [2], [1]])}, "only 0 and 1"),
        ({"exposures": [0, 1]}, "one value for each of the 3 rows"),
        ({"outcome": [1, None, 2]}, "outcome must be finite"),
        ({"covariates": pd.DataFrame({"x": [1]})}, "covariates must have one row for each"),
        ({"units": ["a", "a", "b"], "folds": [0, 1, 0]}, "one unit in two folds"),
        ({"units": ["a", None, "b"]}, "missing ids"),
        ({"campaigns": ["a", "b"]}, "name of its own"),
        ({"estimand": "ATT"}, "estimand cannot be 'ATT'"),
        ({"clip": 0}, "clip must be above 0"),
        ({"folds": 1}, "at least 2"),
    ],
)
def test_bad_arguments_are_named(change, message):
    with pytest.raises(ParameterError, match=message):
        doubly_robust(**{"outcome": [1, 2, 3], "exposures": [0, 1, 1], **change})
