import numpy as np
import pandas as pd
import pytest

from liftloop.errors import ParameterError
from liftloop.methods.fusion import Evidence, fuse
from liftloop.methods.fusion.joint import effect_covariance
from liftloop.methods.selection import compare_strategies, plan_tests
from liftloop.methods.selection.chooser import STRATEGIES
from liftloop.methods.selection.value import ValueScorer
from liftloop.simulate.reference import ReferenceScenario
from tests.fusion.plain import ATTRIBUTES, campaigns


def fused(frame, attributes=ATTRIBUTES):
    return fuse(Evidence.from_frame(frame, attributes=attributes, weight="weight"))


def picked(result, **options):
    return list(plan_tests(result, units_per_test=400, **options).picks["campaign_id"])


@pytest.fixture(scope="module")
def result():
    return fused(campaigns())


def test_gains_equal_the_fall_in_risk_of_the_dense_covariance(result, monkeypatch):
    monkeypatch.setattr("liftloop.methods.selection.value._WILD_SEEN", 0.0)
    noise, weight = (
        np.linspace(0.02, 0.3, 60),
        result.evidence.weight / result.evidence.weight.sum(),
    )
    value, loadings = ValueScorer(result, noise), effect_covariance(result).loadings
    covariance = loadings @ loadings.T
    np.fill_diagonal(covariance, result.se**2)
    for row in (40, 3, 40, 17, 59):
        np.testing.assert_allclose(
            value.scores(), weight @ covariance**2 / (covariance.diagonal() + noise)
        )
        value.take(row)
        covariance -= np.outer(covariance[row], covariance[row]) / (
            covariance[row, row] + noise[row]
        )


@pytest.mark.parametrize("strategy", STRATEGIES)
@pytest.mark.parametrize(
    ("tested", "attributes"), [(0, []), (0, ATTRIBUTES), (20, []), (20, ATTRIBUTES)]
)
def test_units_and_order_change_no_pick(strategy, tested, attributes):
    frame = campaigns(tested=tested).assign(weight=1.0, observational_se=0.1)
    expected = picked(fused(frame, attributes), tests=10, strategy=strategy)
    for scale in (1e-4, 137.0):
        other = frame.sample(frac=1, random_state=1)
        other[["observational", "observational_se", "experiment", "experiment_se"]] *= scale
        assert picked(fused(other, attributes), tests=10, strategy=strategy) == expected
    assert len(set(expected)) == 10


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_every_strategy_keeps_every_constraint(result, strategy):
    costs = {f"c{number:02d}": 1.0 + number % 7 for number in range(60)}
    barred = picked(result, tests=6, strategy=strategy, retest=False)
    must = next(name for name in reversed(costs) if name not in barred)
    plan = plan_tests(
        result,
        units_per_test=400,
        tests=8,
        budget=20,
        costs=costs,
        strategy=strategy,
        must_test=[must, "c00"],
        never_test=barred[:3],
        running=barred[3:],
        retest=False,
    )
    ids = list(plan.picks["campaign_id"])
    assert ids[0] == must
    assert 3 <= len(ids) <= 8
    assert sum(costs[name] for name in ids) == plan.picks["cost"].sum() <= 20
    assert not set(ids) & set(barred)
    assert min(ids) >= "c20"
    assert "tested before" in plan.unmet["c00"]
    assert (plan.picks["expected_gain"] > 0).all()
    assert plan.picks["reason"].str.endswith(".").all()


def test_a_batch_is_not_redundant_and_counts_on_running_tests():
    frame = campaigns(count=90, tested=60).assign(
        weight=1.0, observational_se=0.1, experiment_se=0.05
    )
    frame["channel"] = ["a", "b", "c"] * 20 + ["radio"] * 16 + ["mail"] * 14
    frame["observational"] = frame["experiment"].fillna(0) + frame["channel"].map(
        {"a": 1, "b": -1}
    ).fillna(0)
    result, channel = fused(frame, ["channel"]), frame.set_index("campaign_id")["channel"]
    assert set(channel[picked(result, tests=2)]) == {"radio", "mail"}
    assert list(channel[picked(result, tests=1, running=["c60"])]) == ["mail"]
    assert list(channel[picked(result, tests=1, running=["c89"])]) == ["radio"]


def test_a_calm_start_does_not_stop_the_search_for_wild_campaigns():
    frame = campaigns(count=60, tested=40).assign(
        weight=1.0, observational_se=0.02, experiment_se=0.2
    )
    frame["experiment"] = frame["observational"][:40] - 0.5
    frame.loc[:39, "observational_se"] = 0.05
    assert min(picked(fused(frame, []), tests=5)) >= "c40"


def test_costs_and_weights_steer_value(result):
    best = picked(result, tests=1)[0]
    assert best not in picked(result, budget=3, costs={best: 3.0, "c00": 1.0, "c01": 1.0})
    frame = campaigns()
    frame.loc[45, "weight"] = 1000.0
    assert picked(fused(frame), tests=1) == ["c45"]
    # A nearly free test has the best gain per cost, but would leave too little for the one that
    # matters.
    costs = dict.fromkeys(frame["campaign_id"], 10.0) | {"c30": 1e-4}
    assert picked(fused(frame), budget=10, costs=costs) == ["c45"]


def test_overdue_campaigns_get_a_fifth_of_the_plan(result):
    plan = plan_tests(
        result,
        units_per_test=400,
        tests=10,
        overdue=["c05", "c04", "c03", "c02"],
        never_test=["c04"],
    )
    assert list(plan.picks["campaign_id"][plan.picks["reason"].str.contains("waited")]) == [
        "c05",
        "c03",
    ]


@pytest.mark.parametrize("strategy", ["value", "thompson", "ucb", "d-optimal"])
def test_with_experiments_alone_untested_campaigns_go_first(strategy):
    frame = campaigns(count=10, tested=8).drop(columns=["observational", "observational_se"])
    assert set(picked(fused(frame), tests=2, strategy=strategy)) == {"c08", "c09"}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "a plan needs a limit"),
        ({"tests": 1, "strategy": "thomson"}, "Did you mean 'thompson'"),
        ({"tests": 1, "must_test": ["c1"]}, "unknown campaign 'c1'"),
        ({"tests": 1, "must_test": ["c01"], "never_test": ["c01"]}, "in both"),
        ({"budget": 1, "costs": {"c01": -1}}, "'c01' must be finite and at least 0"),
    ],
)
def test_bad_arguments_are_refused(result, options, message):
    with pytest.raises(ParameterError, match=message):
        picked(result, **options)


def test_value_needs_far_fewer_tests_than_the_baseline():
    comparison = compare_strategies(ReferenceScenario, strategies=["random", "value"], seeds=6)
    table = comparison.to_pandas().set_index(["estimator", "strategy"])
    assert table.loc[("shrinkage", "random"), "tests"] == 110
    assert table.loc[("fused", "value"), "tests_saved"] > 0.65


def test_a_replay_reveals_each_experiment_once_and_ends_at_no_error():
    evidence = Evidence.from_frame(campaigns(count=30, tested=22), attributes=["v1"])
    curves = compare_strategies(evidence, first_tests=5, tests=5, seeds=2).curves
    assert sorted(set(curves["tests"])) == [5, 10, 15, 20, 22]
    by_tests = curves.groupby("tests")["error"]
    assert by_tests.max()[22] < 1e-20 < by_tests.min()[20]
    assert pd.Series(by_tests.mean()).is_monotonic_decreasing
