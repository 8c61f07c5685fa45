"""Campaigns with known effects, drawn as summaries, for the benchmarks and tests of fusion."""

import numpy as np
import pandas as pd

from liftloop.methods.fusion import Evidence
from liftloop.methods.fusion.joint import effect_covariance
from liftloop.methods.fusion.portfolio import Increments, sum_by_segment

FACTORS = np.array([1.5, 2.2, 3.0, 4.0])  # by which each channel's logs are too high


def draw(
    seed,
    *,
    bias="factor",
    span=3,
    count=200,
    tested=40,
    logged=None,
    test_t=1.5,
    logs_t=10,
    spread=0.3,
    lift_spread=0.8,
):
    """True lifts are 5% times log-normal(0, `lift_spread`), on base rates that span `span` times.

    The bias is a `factor` by channel, an `amount` of lift as large on average, or `none`; either
    varies by log-normal(0, `spread`). The first `tested` campaigns have a test and the last
    `logged` have logs, with the given median t.
    """
    rng = np.random.default_rng([seed, 13])
    channel = np.arange(count) % len(FACTORS)
    base = span ** rng.random(count)
    effect = base * 0.05 * rng.lognormal(0, lift_spread, count)
    luck = rng.lognormal(0, spread, count)
    logs = {
        "factor": effect * FACTORS[channel] * luck,
        "amount": effect + base * 0.05 * (FACTORS[channel] - 1) * luck,
        "none": effect,
    }[bias]

    def noisy(mean, t, rows):
        se = base * rng.lognormal(0, 0.3, count)
        se *= np.median(mean / se) / t
        return np.where(rows, rng.normal(mean, se), np.nan), se

    position = np.arange(count)
    frame = pd.DataFrame({"campaign_id": [f"c{n:04d}" for n in position], "effect": effect})
    frame["channel"] = channel.astype(str)
    has_logs = position >= (0 if logged is None else count - logged)
    frame["observational"], frame["observational_se"] = noisy(logs, logs_t, has_logs)
    frame["experiment"], frame["experiment_se"] = noisy(effect, test_t, position < tested)
    return frame


def share_control(frame, seed, correlation=0.5):
    """Draws the tests again with one control group for all, and lists their covariances."""
    rng = np.random.default_rng([seed, 14])
    tests = frame[frame["experiment"].notna()]
    se = tests["experiment_se"].to_numpy()
    error = rng.normal(correlation**0.5 * rng.normal(), (1 - correlation) ** 0.5, len(tests))
    first, second = np.triu_indices(len(tests), 1)
    ids = tests["campaign_id"].to_numpy()
    pairs = pd.DataFrame({"campaign_a": ids[first], "campaign_b": ids[second]})
    pairs["covariance"] = correlation * se[first] * se[second]
    return frame.assign(experiment=tests["effect"] + se * error), pairs


def evidence_of(frame, pairs=None):
    return Evidence.from_frame(frame, attributes=["channel"], covariance=pairs)


def score(frame, estimate, se):
    """How close one draw's estimates are, overall and among those that they rank highest."""
    truth = frame["effect"].to_numpy()
    held = np.abs(estimate - truth) <= 1.96 * se
    top = np.argsort(-estimate)[: min(10, len(truth) // 4)]
    return {
        "error": np.sqrt(np.sum((estimate - truth) ** 2) / np.sum(truth**2)),
        "mean over truth": estimate.sum() / truth.sum(),
        "covered": held.mean(),
        "top claim": estimate[top].sum() / truth[top].sum(),
        "top covered": held[top].mean(),
    }


def sums_covered(frame, fused):
    """Whether the interval of the sum of all effects holds, and the share of channels' that do."""
    ones = np.ones(len(frame))
    increments = Increments(fused.to_pandas(), ones, ones, effect_covariance(fused))
    covered = {}
    for name, segment in (("total", pd.Series("all", frame.index)), ("channels", frame["channel"])):
        sums = sum_by_segment(increments, segment).query("measure == 'incremental_total'")
        truth = sums["segment"].map(frame["effect"].groupby(segment).sum())
        covered[name] = truth.between(sums["ci_low"], sums["ci_high"]).mean()
    return covered
