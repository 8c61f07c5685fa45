from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from liftloop.errors import ParameterError
from liftloop.methods.fusion import Evidence, shrink
from liftloop.methods.fusion.shrinkage import shrink_held_out
from liftloop.simulate.reference import ReferenceScenario
from tests.fusion.plain import ATTRIBUTES, campaigns, dense_shrinkage, shared_control


@pytest.mark.parametrize("shared", [False, True])
def test_matches_the_papers_matrices(shared):
    frame = campaigns(tested=25)
    pairs = shared_control(frame, 8) if shared else None
    result = shrink(
        Evidence.from_frame(frame, attributes=ATTRIBUTES, weight="weight", covariance=pairs)
    )
    expected = dense_shrinkage(frame, pairs)
    assert 0 < result.factor < 1
    assert result.factor == pytest.approx(expected.factor)
    assert result.plug_in_risk == pytest.approx(expected.risk)
    np.testing.assert_allclose(result.estimate, expected.estimate)


@pytest.mark.parametrize("tests", [30, 60])
def test_estimated_risk_matches_simulated_risk(tests):
    world, rng = ReferenceScenario(3), np.random.default_rng(0)
    start = world.run(world.start(), list(rng.choice(100, tests, replace=False)))
    mean = world.effects + 0.5 + 0.3 * world.logs["v1"].to_numpy()
    estimated, plug_in, actual = [], [], []
    for _ in range(1500):
        logs = rng.normal(mean, np.sqrt(start.observational_variance))
        experiment = world.effects + np.sqrt(start.experiment_variance) * rng.standard_normal(100)
        result = shrink(replace(start, observational=logs, experiment=experiment))
        estimated.append(result.risk)
        plug_in.append(result.plug_in_risk)
        actual.append(np.mean((result.estimate - world.effects) ** 2))
    assert np.mean(estimated) == pytest.approx(np.mean(actual), rel=0.08)
    assert np.mean(plug_in) < np.mean(estimated)


@pytest.mark.parametrize(
    ("tested", "basis", "status"),
    [
        (0, "none", "uncorrected"),
        (1, "intercept", "reduced_basis"),
        (4, "linear", "reduced_basis"),
        (9, "quadratic", "reduced_basis"),
        (10, "cubic", "few_tests"),
        (29, "cubic", "few_tests"),
        (30, "cubic", "ok"),
    ],
)
def test_few_tests_get_a_smaller_basis_and_say_so(tested, basis, status):
    result = shrink(Evidence.from_frame(campaigns(tested=tested), attributes=ATTRIBUTES))
    assert result.basis == basis
    assert set(result.to_pandas()["status"]) == {status}
    assert np.isfinite(result.estimate).all()
    assert (result.se > 0).all()


def test_knots_follow_a_bias_that_a_cubic_cannot():
    x = np.linspace(-2, 2, 200)
    frame = pd.DataFrame(
        {"campaign_id": [f"{n:03d}" for n in range(200)], "x": x, "observational": np.sin(3 * x)}
    )
    frame = frame.assign(observational_se=0.01, experiment=0.0, experiment_se=0.01)
    cubic, spline = (
        shrink(Evidence.from_frame(frame, attributes=["x"], knots=knots)) for knots in (0, 8)
    )
    assert np.abs(spline.estimate).max() < 0.05 < np.abs(cubic.estimate).max()


@pytest.mark.parametrize("tested", [1, 4, 10, 30])
def test_holding_out_equals_fitting_again(tested):
    frame = campaigns(tested=tested).assign(
        channel=["radio"] + ["search", "video", None] * 19 + ["search"] * 2
    )
    pairs = shared_control(frame, min(tested, 6))
    evidence = Evidence.from_frame(
        frame, attributes=[*ATTRIBUTES, "channel"], weight="weight", covariance=pairs
    )
    again = [shrink(evidence.hiding(row)).estimate[row] for row in range(tested)]
    np.testing.assert_allclose(shrink_held_out(evidence), again, rtol=1e-6)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            lambda frame: frame.assign(experiment_se=0.0),
            "'experiment_se' must be finite and above 0.*'c00'",
        ),
        (lambda frame: frame.assign(observational="high"), "'observational' must be a number"),
        (lambda frame: frame.assign(campaign_id="a"), "more than one row"),
        (lambda frame: frame.assign(weight=-1.0), "'weight' must be finite and at least 0"),
        (lambda frame: frame.rename(columns={"v1": "V1"}), "Did you mean 'V1'"),
        (lambda frame: frame.drop(columns="observational_se"), "no column 'observational_se'"),
    ],
)
def test_bad_frames_are_refused_by_name(change, message):
    with pytest.raises(ParameterError, match=message):
        Evidence.from_frame(change(campaigns()), attributes=ATTRIBUTES, weight="weight")
