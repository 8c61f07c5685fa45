"""Logs that overstate by a factor, tests without logs, and the errors that effects share."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from benchmarks.fusion_worlds import draw, evidence_of, score, share_control
from liftloop.methods.fusion import Evidence, check_trust, fuse
from liftloop.methods.fusion.denoising import denoise
from liftloop.methods.fusion.joint import effect_covariance, is_own_test
from liftloop.methods.selection import plan_tests

ESTIMATES = ["observational", "observational_se", "experiment", "experiment_se"]


def mean_scores(seeds, **world):
    rows = []
    for seed in range(seeds):
        frame = draw(seed, **world)
        result = fuse(evidence_of(frame))
        rows.append(score(frame, result.estimate, result.se) | {"scales": result.scales_with_size})
    return pd.DataFrame(rows).mean()


def dense(covariance):
    return np.diag(covariance.own) + covariance.loadings @ covariance.loadings.T


@pytest.mark.parametrize("span", [3, 100])
def test_a_factor_is_learned_and_the_top_campaigns_deliver(span):
    found = mean_scores(12, span=span)
    assert found["error"] < 0.4
    assert found["top claim"] < 1.25
    assert found["top covered"] > 0.85
    assert found["scales"] > 0.9


def test_noise_in_sound_logs_is_not_taken_for_a_factor():
    found = mean_scores(10, bias="none", logs_t=2)
    assert found["top claim"] == pytest.approx(1, abs=0.1)
    assert found["covered"] > 0.92


def test_one_wild_campaign_does_not_hide_a_factor():
    frame = draw(0)
    calm = fuse(evidence_of(frame)).estimate
    frame.loc[0, "observational"] *= 100
    moved = fuse(evidence_of(frame)).estimate - calm
    assert np.abs(moved[1:]).mean() < 0.2 * calm.mean()


def test_denoising_lowers_the_error_and_keeps_what_is_far_out():
    rng = np.random.default_rng(0)
    truth, se = rng.normal(1, 0.5, 2000), rng.choice([0.1, 1.0], 2000)
    truth[0], se[0] = 500, 50
    estimate = rng.normal(truth, se)
    mean, variance = denoise(estimate, se**2)
    assert mean[0] == pytest.approx(estimate[0], rel=0.1)
    best = np.mean(1 / (1 / 0.25 + 1 / se[1:] ** 2))
    assert np.mean((mean - truth)[1:] ** 2) == pytest.approx(best, rel=0.15)
    assert np.mean((mean - truth) ** 2 / variance) == pytest.approx(1, abs=0.2)


def test_noisy_tests_are_pooled_and_a_huge_effect_is_kept():
    rows = []
    for seed in range(8):
        frame = draw(seed, count=100, tested=100, logged=0, test_t=1, lift_spread=0.4)
        frame.loc[0, ["effect", "experiment"]] += 12 * frame.loc[0, "experiment_se"]
        result = fuse(evidence_of(frame))
        assert result.estimate[0] == pytest.approx(frame["experiment"][0], rel=0.1)
        error, own = result.estimate - frame["effect"], frame["experiment"] - frame["effect"]
        rows.append([error.std() / own.std(), np.mean(np.abs(error) < 1.96 * result.se)])
    error_ratio, coverage = np.mean(rows, axis=0)
    assert error_ratio < 0.6
    assert coverage > 0.92


@pytest.mark.parametrize(
    ("tested", "logged", "own"), [(9, 0, 9), (10, 0, 0), (9, 9, 3), (10, 9, 0)]
)
def test_a_handful_of_tests_stay_their_own(tested, logged, own):
    frame = draw(0, count=12, tested=tested, logged=logged)
    result = fuse(evidence_of(frame))
    assert is_own_test(result).sum() == own
    np.testing.assert_array_equal(result.estimate == frame["experiment"], is_own_test(result))
    nothing = frame["experiment"].isna() & frame["observational"].isna()
    np.testing.assert_array_equal(result.to_pandas()["status"] == "no_evidence", nothing)
    np.testing.assert_array_equal(np.isnan(result.estimate), nothing)
    assert np.isfinite(effect_covariance(result).loadings).all()
    assert len(plan_tests(result, units_per_test=400, tests=3).to_pandas()) == 3


def test_units_and_order_change_nothing_with_a_factor_and_pooling():
    frame = draw(0, count=60, tested=40, logged=45)
    other = frame.sample(frac=1, random_state=0)
    other[ESTIMATES] *= 1e6
    first, second = fuse(evidence_of(frame)), fuse(evidence_of(other))
    np.testing.assert_allclose(second.estimate, 1e6 * first.estimate, rtol=1e-6)
    np.testing.assert_allclose(second.se, 1e6 * first.se, rtol=1e-6)


def test_tests_that_stay_their_own_keep_their_covariance():
    evidence = evidence_of(*share_control(draw(0, count=5, tested=5, logged=0), 0))
    expected = evidence.covariance.toarray() + np.diag(evidence.experiment_variance)
    np.testing.assert_allclose(dense(effect_covariance(fuse(evidence))), expected, rtol=1e-5)


def test_a_shared_control_links_campaigns_with_and_without_logs(known_normal_scales):
    """With known normal scales both fits are linear, so their covariance is plain algebra."""
    frame = draw(0, bias="none", count=20, tested=20, logged=8, span=1, lift_spread=0.2)
    frame, pairs = share_control(frame.assign(experiment_se=0.05), 0)
    result = fuse(Evidence.from_frame(frame, covariance=pairs))

    tests = 0.05**2 * (0.5 + 0.5 * np.eye(20))
    prior = np.zeros((20, 20))
    prior[:12, :12] = result._pooled.size[0] ** 2 * (0.09 + 0.04 * np.eye(12))
    prior[12:, 12:] = result._model.size[0] ** 2 * (0.09 + 0.04 * np.eye(8))
    prior[12:, 12:] += np.diag(frame["observational_se"][12:] ** 2)
    same_group = prior != 0
    gain = prior @ np.linalg.inv(prior + tests * same_group)
    kept = np.eye(20) - gain
    expected = kept @ prior @ kept.T + gain @ tests @ gain.T
    np.testing.assert_allclose(dense(effect_covariance(result)), expected, rtol=1e-4)


def test_the_top_claim_fails_where_the_largest_logs_deliver_nothing():
    frame = draw(0, bias="none", test_t=10)
    sound = check_trust(fuse(evidence_of(frame)))
    top = sound.held_out.nlargest(10, "fused")
    assert sound.top_campaigns == 10
    assert sound.top_claim == pytest.approx(top["fused"].mean())
    assert sound.top_delivered == pytest.approx(top["experiment"].mean())
    assert sound.top_holds
    assert replace(sound, tests=4).top_holds is None

    frame.loc[:1, "observational"] = 20 * frame["effect"].mean()
    assert check_trust(fuse(evidence_of(frame))).top_holds is False
