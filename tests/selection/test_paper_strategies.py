import numpy as np
import pytest

from liftloop.methods.fusion import Evidence, shrink
from liftloop.methods.selection.chooser import Chooser
from liftloop.methods.selection.paper import risk_reduction
from liftloop.methods.selection.variances import unit_variances
from liftloop.simulate.reference import ReferenceScenario
from tests.fusion.plain import ATTRIBUTES, campaigns, dense_shrinkage


def picks(evidence, strategy, tests, seed=0):
    everyone = np.ones(len(evidence.campaigns), bool)
    chooser = Chooser(evidence, strategy, 400, seed)
    return chooser.pick(everyone, tests, np.inf, 1.0 * everyone).rows


def test_scores_are_the_fall_in_the_trace_with_the_candidate_included():
    frame = campaigns(tested=20)
    variance = 400 * frame["experiment_se"].fillna(0.3).to_numpy() ** 2
    so_far = 400.0 * frame["experiment"].notna().to_numpy()
    evidence = Evidence.from_frame(frame, attributes=ATTRIBUTES, weight="weight")
    expected = []
    for row in range(len(frame)):
        after = frame.copy()
        after.loc[row, ["experiment", "experiment_se"]] = (
            0.0,
            np.sqrt(variance[row] / (so_far[row] + 250)),
        )
        expected.append(dense_shrinkage(frame).trace - dense_shrinkage(after).trace)
    np.testing.assert_allclose(
        risk_reduction(evidence, so_far, variance, variance, 250), expected, atol=1e-9
    )


def test_thompson_beats_random_on_the_reference_scenario():
    errors = {"thompson": [], "random": []}
    for seed in range(12):
        world = ReferenceScenario(seed)
        for strategy, found in errors.items():
            evidence = world.run(world.start(), picks(world.start(), "random", 15, seed))
            for number in range(4):
                evidence = world.run(
                    evidence, picks(evidence, strategy, 5, 100 * seed + number + 50)
                )
            found.append(np.mean((shrink(evidence).estimate - world.effects) ** 2))
    assert np.mean(errors["thompson"]) < 0.6 * np.mean(errors["random"])


def test_the_first_round_covers_every_category():
    frame = campaigns(tested=0).assign(channel=["search"] * 54 + ["video", "mail", "radio"] * 2)
    rows = picks(Evidence.from_frame(frame, attributes=["channel"]), "thompson", 4)
    assert frame["channel"][rows].nunique() == 4


def test_random_is_uniform():
    evidence = Evidence.from_frame(campaigns(count=10, tested=3))
    counts = np.bincount(
        np.concatenate([picks(evidence, "random", 2, seed) for seed in range(500)])
    )
    assert np.abs(counts - 100).max() < 35


def test_untested_variances_are_learned_from_the_logs():
    world = ReferenceScenario(1)
    evidence = world.run(world.start(), list(range(15)))
    assert unit_variances(evidence, 400).expected == pytest.approx(world.unit_variance, rel=0.25)
