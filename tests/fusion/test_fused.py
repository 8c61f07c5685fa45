import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr

from liftloop.methods.fusion import Evidence, check_trust, fuse, priors, shrink
from liftloop.methods.fusion.shared import shared_factors
from liftloop.simulate.reference import ReferenceScenario
from tests.fusion.plain import ATTRIBUTES, campaigns, shared_control

ESTIMATES = ["observational", "observational_se", "experiment", "experiment_se"]


def fused(frame, attributes=ATTRIBUTES, **options):
    return fuse(Evidence.from_frame(frame, attributes=attributes, **options))


def covered(result, truth):
    table = result.to_pandas()
    return ((table["ci_low"] <= truth) & (truth <= table["ci_high"])).to_numpy()


def test_with_known_normal_scales_it_is_the_dense_gaussian_posterior(known_normal_scales):
    """Also with a shared control, which the dense version holds as a full covariance matrix."""
    frame = campaigns(count=30, tested=12)
    pairs = shared_control(frame, 7)
    result = fused(frame, covariance=pairs)

    psi, size = result.evidence.basis.values, result._model.size[0]
    logs = size**2 * (0.09 * psi @ psi.T + 0.04 * np.eye(30)) + np.diag(
        frame["observational_se"] ** 2
    )
    se = frame["experiment_se"][:12].to_numpy()
    tests = np.diag(se**2)
    tests[:7, :7] = np.outer(se[:7], se[:7]) * (0.5 + 0.5 * np.eye(7))
    gain = logs[:, :12] @ np.linalg.inv(logs[:12, :12] + tests)
    mean = frame["observational"] - gain @ (frame["observational"] - frame["experiment"])[:12]
    np.testing.assert_allclose(result.estimate, mean, atol=1e-6)
    np.testing.assert_allclose(result.se**2, np.diag(logs - gain @ logs[:12]), atol=1e-6)


def test_heavy_tails_and_hyperparameters_match_brute_force_integration(amount_only):
    frame = campaigns(count=13, tested=12)
    frame.loc[0, "observational"] += 4
    result = fused(frame, attributes=[])
    size, rng, draws = result._model.size[0], np.random.default_rng(0), 150_000
    related = rng.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]], draws)
    scale, intercept_scale = (size * np.array([0.7, 1.5]) * ndtr(related) ** 2).T
    intercept = intercept_scale * rng.standard_t(4, draws)
    shares = priors.mixture_shares(1.5 * 20 ** rng.random(draws))
    wild = 0.6 * rng.random(draws) ** 4
    variances = priors.VARIANCE_MULTIPLIERS[:, None] * scale**2
    likelihood = np.ones(draws)
    for row in frame.head(12).itertuples():
        total = np.vstack([variances, variances[1] + 0.7 * row.observational**2])
        total += row.observational_se**2 + row.experiment_se**2
        chances = np.vstack([(1 - wild) * shares, wild])
        miss = row.observational - row.experiment - intercept
        likelihood *= np.sum(chances * np.exp(-0.5 * miss**2 / total) / np.sqrt(total), axis=0)
    unexplained = np.average(
        np.sum(variances * shares, axis=0) + 0.7 * wild * np.median(frame["observational"] ** 2),
        weights=likelihood,
    )
    bias = frame["observational"][12] - result.estimate[12]
    assert bias == pytest.approx(np.average(intercept, weights=likelihood), abs=0.03)
    assert result.unexplained_bias == pytest.approx(np.sqrt(unexplained), rel=0.15)


@pytest.mark.parametrize(
    "settings", [{}, {"unexplained": 0.25}, {"bias": "none"}, {"bias": "rough"}, {"bias": "wild"}]
)
def test_beats_shrinkage_and_covers(settings):
    errors, held, tested = [], [], []
    for seed in range(25):
        world = ReferenceScenario(seed, **settings)
        evidence = world.run(
            world.start(), list(np.random.default_rng(seed).choice(100, 40, replace=False))
        )
        result = fuse(evidence)
        errors.append(
            [np.mean((fit.estimate - world.effects) ** 2) for fit in (result, shrink(evidence))]
        )
        held += list(covered(result, world.effects))
        tested += list(evidence.tested)
    ours, papers = np.mean(errors, axis=0)
    assert ours < papers
    assert pd.Series(held).groupby(tested).mean().min() >= 0.92


@pytest.mark.parametrize("tested", [1, 2, 5])
def test_covers_with_more_attributes_than_tests(tested):
    held = []
    for seed in range(20):
        world = ReferenceScenario(seed, attributes=8, unexplained=0.25)
        held.append(
            covered(fuse(world.run(world.start(), list(range(tested)))), world.effects).mean()
        )
    assert np.mean(held) >= 0.92


def test_each_campaign_gets_a_row_and_a_status():
    frame = campaigns(count=8, tested=2)
    frame.loc[[1, 7], ["observational", "observational_se"]] = np.nan
    table = fused(frame, attributes=[]).to_pandas()
    assert list(table["status"]) == ["ok"] * 7 + ["no_evidence"]
    assert table.loc[1, ["estimate", "se"]].tolist() == pytest.approx(
        frame.loc[1, ["experiment", "experiment_se"]].tolist()
    )
    assert np.isnan(table["estimate"][7])


def test_without_a_test_the_logs_stand_uncorrected_with_wide_intervals():
    frame = campaigns(tested=0)
    result = fused(frame)
    assert set(result.to_pandas()["status"]) == {"uncorrected"}
    np.testing.assert_array_equal(result.estimate, frame["observational"])
    assert covered(result, frame["effect"]).all()


def test_units_and_order_change_nothing():
    frame = campaigns().assign(channel=["search", "video", None] * 20)
    other = frame.sample(frac=1, random_state=0).assign(v2=lambda rows: 100 * rows["v2"] + 7)
    other[ESTIMATES] *= 1e6
    first, second = fused(frame, [*ATTRIBUTES, "channel"]), fused(other, ["channel", *ATTRIBUTES])
    np.testing.assert_allclose(second.estimate, 1e6 * first.estimate, rtol=1e-7)
    np.testing.assert_allclose(second.se, 1e6 * first.se, rtol=1e-7)


@pytest.mark.parametrize("excess", [10, 1e3, 1e6])
def test_one_wild_campaign_leaves_the_others_alone(excess):
    frame = campaigns()
    calm = fused(frame)
    frame.loc[0, "observational"] += excess
    wild = fused(frame)
    assert np.abs(wild.estimate - calm.estimate)[1:].mean() < 0.1
    assert wild.estimate[0] == pytest.approx(frame["experiment"][0], abs=0.1)


def test_learns_bias_by_category_by_missingness_and_by_a_skewed_price():
    rng = np.random.default_rng(1)
    frame = campaigns(count=200, tested=100)
    frame["channel"] = rng.choice(["search", "video", "mail"], 200)
    frame["price"] = np.where(rng.random(200) < 0.2, np.nan, rng.lognormal(3, 1.5, 200))
    bias = (frame["channel"] == "search") + (0.3 * np.log(frame["price"])).fillna(-0.5)
    frame["observational"] = frame["effect"] + bias
    assert np.abs(fused(frame, ["channel", "price"]).estimate - frame["effect"])[100:].mean() < 0.1


def test_small_campaigns_are_corrected_in_their_own_units():
    held = []
    for seed in range(20):
        frame, scale = (
            campaigns(100, 30, seed),
            10 ** np.random.default_rng(seed + 2).uniform(0, 4, 100),
        )
        frame[["effect", "observational", "experiment"]] += 3
        frame[[*ESTIMATES, "effect"]] = frame[[*ESTIMATES, "effect"]].mul(scale, axis=0)
        result = fused(frame)
        assert result.scales_with_size
        assert np.abs((result.estimate - frame["effect"]) / scale).mean() < 0.3
        held.append(covered(result, frame["effect"]).mean())
    assert np.mean(held) >= 0.92


def test_noisy_small_samples_do_not_make_the_bias_scale():
    rng = np.random.default_rng(3)
    frame = campaigns(count=100, tested=30).assign(observational_se=10 ** rng.uniform(-3, 0.5, 100))
    frame["observational"] = rng.normal(frame["effect"] + 0.5, frame["observational_se"])
    result = fused(frame)
    assert not result.scales_with_size
    assert covered(result, frame["effect"]).mean() >= 0.92


def test_a_shared_control_is_not_counted_thirty_times():
    rng, held = np.random.default_rng(0), []
    frame = campaigns(count=50, tested=30).assign(experiment_se=0.3, observational_se=0.02)
    pairs = shared_control(frame, 30, correlation=0.8)
    for _ in range(60):
        frame["observational"] = rng.normal(frame["effect"] + 0.8, 0.02)
        frame["experiment"] = (
            frame["effect"] + 0.3 * rng.normal(0.8**0.5 * rng.normal(), 0.2**0.5, 50)
        )[:30]
        held.append(
            [
                covered(fused(frame, [], covariance=given), frame["effect"]).mean()
                for given in (pairs, None)
            ]
        )
    aware, naive = np.mean(held, axis=0)
    assert naive < 0.75 < 0.9 < aware


def test_factors_reproduce_overlapping_control_groups():
    frame = campaigns(count=12, tested=12)
    pairs = pd.concat([shared_control(frame, 5, 0.4), shared_control(frame.tail(6), 6, 0.7)])
    evidence = Evidence.from_frame(frame, covariance=pairs)
    factors = shared_factors(evidence.covariance, evidence.experiment_variance)
    assert factors.shape[1] == 2
    np.testing.assert_allclose(
        np.triu(factors @ factors.T, 1), np.triu(evidence.covariance.toarray(), 1), atol=1e-8
    )


def test_the_observational_feature_finds_a_real_slope_and_none_in_noise():
    rng = np.random.default_rng(0)
    frame = campaigns(count=600, tested=400)

    def slope(logs, se):
        evidence = Evidence.from_frame(
            frame.assign(observational=rng.normal(logs, se), observational_se=se)
        )
        return np.polyfit(
            fuse(evidence, observational_feature=True).estimate[400:], frame["effect"][400:], 1
        )[0]

    assert slope(2 * frame["effect"], 0.1) == pytest.approx(1, abs=0.1)
    assert slope(frame["effect"], rng.choice([0.05, 1.5], 600)) == pytest.approx(1, abs=0.15)


def test_untested_campaigns_unlike_the_tested_are_flagged():
    frame = campaigns(tested=40).assign(
        channel=["search", "video"] * 29 + ["radio", "search"], price=np.arange(60) % 7
    )
    frame.loc[59, "price"] = 30
    result = fused(frame, ["channel", "price"])
    assert result.outside().to_dict() == {"c58": "channel", "c59": "price"}
    assert list(result.to_pandas()["status"][57:]) == ["ok", "extrapolated", "extrapolated"]


def test_the_trust_check_by_reweighting_is_close_to_fitting_again():
    frame = campaigns(tested=40)
    frame.loc[3, "observational"] += 6
    result = fused(frame)
    trust = check_trust(result)
    again = [fuse(result.evidence.hiding(row)) for row in range(40)]
    np.testing.assert_allclose(
        trust.held_out["fused"], [fit.estimate[n] for n, fit in enumerate(again)], atol=0.05
    )
    np.testing.assert_allclose(
        trust.held_out["fused_se"], [fit.se[n] for n, fit in enumerate(again)], rtol=0.35
    )
    assert not trust.held_out["covered"][3]
    assert trust.helping
    assert trust.calibrated


def test_the_trust_check_says_when_fusion_does_not_help():
    frame = campaigns(tested=10)
    frame["observational"] = frame["experiment"].fillna(0) + 0.5 * (-1) ** np.arange(60)
    assert check_trust(fused(frame, [])).helping is False
    assert check_trust(fused(campaigns(tested=2))).helping is None
    assert check_trust(fused(campaigns(tested=0))).tests == 0
