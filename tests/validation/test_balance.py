import numpy as np
import pandas as pd
import pytest
from scipy import stats

from liftloop.errors import ParameterError
from liftloop.methods.balance import covariate_balance, sample_ratio


def test_sample_ratio_is_the_exact_binomial_test():
    treated = np.arange(1000) < 450
    result = sample_ratio(treated, 0.5)
    assert result.p_value == pytest.approx(stats.binomtest(450, 1000, 0.5).pvalue)
    assert (result.treated, result.expected) == (450, 500)


def test_opposite_mismatches_do_not_cancel():
    treated = np.r_[np.arange(1000) < 300, np.arange(1000) < 700]
    assert sample_ratio(treated, 0.5).passed
    assert not sample_ratio(treated, np.repeat([0.2, 0.8], 1000)).passed


def test_sample_ratio_counts_clusters():
    cluster = np.repeat(np.arange(40), 100)
    assert not sample_ratio(cluster < 17, 0.5).passed
    assert sample_ratio(cluster < 17, 0.5, cluster=cluster).passed


def test_one_category_gives_pearsons_statistic():
    rng = np.random.default_rng(0)
    region, treated = rng.choice(list("abc"), 900), rng.random(900) < 0.4
    result = covariate_balance(pd.DataFrame({"region": region}), treated)
    pearson = stats.chi2_contingency(pd.crosstab(region, treated)).statistic
    assert result.statistic == pytest.approx(pearson * 899 / 900)
    assert result.degrees_of_freedom == 2


@pytest.mark.parametrize("design", ["stratum", "probability", "cluster"])
def test_balance_holds_its_level_only_when_told_the_design(design):
    rng = np.random.default_rng(1)
    told, untold = [], []
    for _ in range(200):
        cluster = np.repeat(np.arange(150), 4)
        x = rng.normal(size=150)[cluster] if design == "cluster" else rng.normal(size=600)
        chance = {
            "stratum": np.where(x > 0, 0.7, 0.3),
            "probability": 1 / (1 + np.exp(-x)),
            "cluster": 0.5,
        }[design]
        treated = (rng.random(150)[cluster] if design == "cluster" else rng.random(600)) < chance
        frame = pd.DataFrame({"x": x, "skewed": rng.lognormal(0, 1.5, 600)})
        given = {"stratum": x > 0, "probability": chance, "cluster": cluster}[design]
        told.append(covariate_balance(frame, treated, **{design: given}).p_value)
        untold.append(covariate_balance(frame, treated).p_value)
    assert stats.kstest(told, "uniform").pvalue > 0.01
    assert np.mean(np.array(untold) < 0.05) > 0.15


def test_the_unbalanced_term_is_named():
    rng = np.random.default_rng(2)
    treated = rng.random(4000) < 0.5
    age = np.where(treated & (rng.random(4000) < 0.2), np.nan, rng.normal(size=4000))
    result = covariate_balance(pd.DataFrame({"age": age, "same": 0.1, "empty": np.nan}), treated)
    assert not result.passed
    assert "age missing" in result.detail


def test_an_empty_arm_has_nothing_to_compare():
    assert covariate_balance(pd.DataFrame({"x": np.arange(50.0)}), np.ones(50)).p_value == 1


def test_impossible_probability_is_refused():
    with pytest.raises(ParameterError, match="probability"):
        sample_ratio([0, 1], 1.0)
