import numpy as np
import pandas as pd
import pytest

from liftloop.methods.readout import difference
from liftloop.methods.readout.pools import ReadoutPools
from liftloop.methods.readout.rounds import Key, Metric, summarise
from liftloop.methods.recency import Recency

KEYS = [Key("y", "mean", "difference"), Key("y", "mean", "adjusted")]


def rows(campaign, units, treated, outcome):
    return pd.DataFrame(
        {"campaign_id": campaign, "unit_id": units, "treated": treated, "outcome": outcome}
    )


def read(weeks, window=None):
    frames = None, None
    for week, frame in enumerate(weeks, 1):
        summaries = [] if frame is None else [summarise(frame, [Metric("y")])]
        earlier = ReadoutPools.from_frames(*frames, KEYS, Recency(window))
        pooled = earlier.add(f"2026-W{week:02d}", summaries)
        frames = pooled.to_frames()
    return pooled.readouts().query("method == 'difference'").set_index("campaign_id"), pooled


def test_shares_that_change_between_rounds_do_not_bias():
    rng = np.random.default_rng(0)
    arms = [rng.random(size) < share for size, share in ((2000, 0.1), (6000, 0.9))]
    outcomes = [50 * week + arm + rng.normal(size=len(arm)) for week, arm in enumerate(arms)]
    found, _ = read(
        [rows("a", np.arange(len(arm)) + 9000 * w, arm, outcomes[w]) for w, arm in enumerate(arms)]
    )
    first, second = map(difference, outcomes, arms)
    assert found.estimate["a"] == pytest.approx(first.estimate / 4 + 3 * second.estimate / 4)
    assert found.se["a"] == pytest.approx(np.hypot(first.se / 4, 3 * second.se / 4))


def test_a_kept_holdout_is_clustered_even_when_the_treated_are_new_each_week():
    rng = np.random.default_rng(1)
    treated, loyalty = np.arange(10_000) >= 300, rng.normal(size=70_000)
    units = [np.arange(10_000) + 10_000 * week * treated for week in range(6)]
    weeks = [rows("a", ids, treated, loyalty[ids] + rng.normal(size=10_000)) for ids in units]
    whole = pd.concat(weeks)
    exact = difference(whole.outcome, whole.treated, cluster=whole.unit_id)
    assert read(weeks)[0].se["a"] == pytest.approx(exact.se, rel=0.06)


def test_a_shared_control_gives_its_variance_as_covariance():
    outcome = np.random.default_rng(2).normal(size=9000)
    first, second = np.r_[0:1000, 1000:5000], np.r_[0:1000, 5000:9000]
    _, pooled = read(
        [pd.concat([rows(c, u, u >= 1000, outcome[u]) for c, u in (("a", first), ("b", second))])]
    )
    assert pooled.pools[KEYS[0]].covariances().covariance[0] == pytest.approx(
        outcome[:1000].var() / 1000, rel=0.1
    )


def test_an_unreadable_round_keeps_its_status_until_a_good_one_comes():
    units, noise = np.arange(40), np.random.default_rng(3).normal(size=40)
    bad, good = rows("a", units, True, noise), rows("a", units, units % 2 == 0, noise)
    assert read([bad, None])[0].status["a"] == "empty_arm"
    assert read([bad, None], window=1)[0].empty
    assert read([bad, good, bad, None])[0].loc["a", ["status", "rounds", "units"]].tolist() == [
        "ok",
        1,
        40,
    ]


def test_a_large_round_with_a_handful_of_controls_is_not_trusted():
    units = np.arange(10_000)
    spend = 1.0 * (units % 21 == 20)
    fair, lopsided = (
        rows("a", units, units % 2 == 0, spend),
        rows("a", units + 10_000, units >= 5, spend),
    )
    assert read([fair])[0].status["a"] == "ok"
    assert read([fair, lopsided])[0].status["a"] == "few_buyers"
