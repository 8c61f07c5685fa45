import numpy as np
import pandas as pd
import pytest
from scipy import sparse, special
from sklearn.linear_model import LogisticRegression

from liftloop.methods.fusion.fading import has_faded
from liftloop.methods.fusion.likeness import compare
from liftloop.methods.fusion.transport import carry
from liftloop.methods.nuisance import logistic_problems
from liftloop.methods.nuisance.rows import PartitionedLogs, Rows
from liftloop.methods.observational.like_weeks import add_week, read_weeks
from liftloop.methods.observational.people import Bins, count_bins
from liftloop.methods.observational.rounds import fit_round
from liftloop.methods.observational.settings import AipwSettings
from liftloop.methods.recency import Recency
from liftloop.methods.unit_sketches import hash_units


@pytest.mark.parametrize("learner", ["linear", LogisticRegression()])
@pytest.mark.parametrize("columns", [["level"], []])
def test_withholding_rows_equals_a_fit_without_them(monkeypatch, learner, columns):
    monkeypatch.setattr(logistic_problems, "MIN_CONTROLS", 100)
    rng, units = np.random.default_rng(0), 8000
    level = rng.integers(3, size=units)
    covariates = pd.DataFrame({"level": level.astype(str)})[columns]
    withheld = rng.random((units, 3)) < np.outer(level, [0.3, 0, 0.2])
    seen = ~withheld & (rng.random((units, 3)) < special.expit(level[:, None] + [-1, 0, -6]))
    outcome = level + seen.sum(axis=1) + 5 * withheld[:, 0] + rng.normal(size=units)
    fold, hashes = rng.integers(3, size=units), hash_units(np.arange(units))

    def fit(kept, left_out, **settings):
        rows = Rows(
            covariates[kept],
            outcome[kept],
            sparse.csr_array(seen[kept]),
            fold[kept],
            hashes[kept],
            left_out,
        )
        chosen = AipwSettings(propensity_learner=learner if columns else "linear", **settings)
        return fit_round(PartitionedLogs.in_memory([rows]), list("abc"), 3, chosen)

    both = fit(np.ones(units, bool), sparse.csr_array(withheld), both_estimands=True)
    numbers = ["rows", "buyers0", "estimate", "baseline", "variance", "effective_unexposed"]
    for scores, estimand in ((both.scores, "all"), (both.other_scores, "exposed")):
        for campaign in range(3):
            alone = fit(~withheld[:, campaign], None, estimand=estimand).scores
            found, expected = (
                each.loc[campaign, numbers].astype(float) for each in (scores, alone)
            )
            np.testing.assert_allclose(found, expected, rtol=0.02)


def logs(estimate, baseline, se=0.01):
    columns = {"variance": se**2, "baseline": baseline, "baseline_variance": se**2}
    return pd.DataFrame({"estimate": estimate, **columns})


@pytest.mark.parametrize(
    ("target", "baseline", "factor"),
    [(0.5, 5.0, 0.5), (1.0, 15.0, 1.0), (1.2, 15.0, 1.2), (1.0, 10.0, 1.0)],
)
def test_a_test_moves_as_the_logs_effect_does(target, baseline, factor):
    test = pd.Series([1.0, 2.0, 3.0])
    carried = carry(test, logs(3 * test, 10.0), logs(3 * test * target, baseline))
    np.testing.assert_allclose(carried.estimate, factor * test, rtol=1e-3)


def test_steady_logs_cost_a_test_no_precision():
    rng = np.random.default_rng(0)
    effects, baselines = rng.normal(3, 0.5, (8, 500)), rng.normal(10, 0.5, (8, 500))
    pooled = logs(effects.mean(axis=0), baselines.mean(axis=0), 0.5 / 8**0.5)
    carried = carry(pd.Series(np.ones(500)), logs(effects[0], baselines[0], 0.5), pooled)
    assert (carried.estimate == 1).mean() > 0.85
    assert carried.estimate.var() < 0.05 / 3**2  # against the variance of a test with a t of 3


def statuses(control_means, se, same_weeks=True):
    tests = pd.DataFrame({"control_mean": control_means, "baseline": control_means}).assign(
        control_mean_variance=se**2,
        baseline_variance=se**2,
        estimate=0.0,
        variance=2 * se**2,
        reach=1,
    )
    logged = logs(np.zeros(len(tests)), 10.0)
    logged = pd.concat([logged.add_prefix("all."), logged.add_prefix("exposed.")], axis=1).assign(
        exposed_share=0.3, holdout_mean=np.nan, unlike_all=0.0, unlike_exposed=0.0
    )
    return compare(tests, logged, pd.Series(same_weeks, tests.index)).status.fillna("ok").tolist()


def test_a_gap_must_be_large_and_beyond_chance():
    assert statuses([10.5] * 8, se=0.01) == ["ok"] * 8
    assert statuses([14.0], se=2.0) == ["ok"]
    assert statuses([40.0, 10.0, 10.0], se=0.5) == ["different_scale", "ok", "ok"]
    assert statuses([20.0], se=0.5, same_weeks=False) == ["different_period"]


def test_part_weeks_show_only_in_all_tests_together():
    assert statuses([8.3], se=0.4) == ["ok"]
    assert statuses([8.3] * 8, se=0.4) == ["different_scale"] * 8


@pytest.mark.parametrize("se", [0.3, 1.0, 2.5])
def test_like_tests_rarely_get_a_status(se):
    rng = np.random.default_rng(0)
    found = [statuses(rng.normal(10, se, 8), se) for _ in range(15)]
    assert np.mean(np.array(found) != "ok") < 0.05


@pytest.mark.parametrize(
    ("effects", "controls", "low", "high"),
    [
        ([4, 3, 2, 1], [9, 9, 9, 9], 0.8, 1),
        ([4, 4, 4, 4], [9, 9, 9, 9], 0, 0.05),
        ([0, 0, 0, 0], [9, 9, 9, 9], 0, 0.05),
        ([4, 2, 2, 2], [18, 9, 9, 9], 0, 0.05),
        ([4, 4, 4, 4], [9, 18, 18, 18], 0, 0.05),
    ],
)
def test_only_a_falling_effect_has_faded(effects, controls, low, high):
    found = []
    for weekly in np.random.default_rng(0).normal(effects, 0.7, (60, 8, 4)):
        first = {"estimate": weekly[:, 0], "variance": 0.49, "control_mean": controls[0]}
        pooled = {"estimate": weekly.mean(1), "variance": 0.12, "control_mean": np.mean(controls)}
        found.append(has_faded(pd.DataFrame(first), pd.DataFrame(pooled)))
    assert low <= np.mean(found) <= high


def test_people_differ_only_clearly():
    rng = np.random.default_rng(0)
    everyone = pd.DataFrame({"spend": rng.lognormal(size=5000), "region": ["n", "s"] * 2500})
    bins = Bins.fit(everyone)

    def unlike(some):
        return bins.most_unlike(count_bins(bins.codes(some)), count_bins(bins.codes(everyone)))

    assert unlike(everyone[:15]) is None
    assert unlike(everyone[everyone["spend"] > 0.2]) is None
    assert unlike(everyone[everyone["spend"] > 1]) == "spend"
    assert unlike(everyone[::2]) == "region"


@pytest.mark.parametrize(
    ("recency", "weights"),
    [
        (Recency(), [50, 50, 0, 300, 0, 0]),
        (Recency(half_life=3), [25, 25, 0, 300, 0, 0]),
        (Recency(window=4), [0, 0, 0, 300, 0, 0]),
    ],
)
def test_logs_are_averaged_over_a_tests_own_weeks(recency, weights):
    values = np.array([1.0, 2, 4, 8, 16, 32])
    spans = {0: (50, 2.0, 2), 3: (300, 1.0, 1), 4: (300, 0.0, 1)}
    sums = None
    for week, value in enumerate(values):
        span = None
        if week in spans:
            span = pd.DataFrame([spans[week]], columns=["units", "weeks", "log_weeks"])
            span["campaign_id"] = "a"
        measures = pd.DataFrame({"estimate": value, "variance": 1.0}, index=["a"])
        sums = add_week(sums, span, measures, week, recency)
    assert len(sums) == 1
    shares = np.divide(weights, sum(weights))
    assert read_weeks(sums).loc["a"].tolist() == pytest.approx([shares @ values, shares @ shares])
