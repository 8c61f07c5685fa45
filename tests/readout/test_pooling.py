import io

import numpy as np
import pandas as pd
import pytest

from liftloop.methods.pooling import Pool
from liftloop.methods.recency import Recency
from liftloop.methods.unit_sketches import hash_units
from tests.readout.score_sums import ScoreSums

WEEKS = ["2025-W51", "2025-W52", "2026-W01", "2026-W02", "2026-W03", "2026-W04"]


def one_round(ids, scores, campaign="a"):
    sums = ScoreSums.of(hash_units(ids), scores[:, None], scores[:, None] ** 2)
    return sums.estimates([campaign], totals={"positive": [(scores > 0).sum()]})


def stored(pool):
    frame = pd.read_parquet(io.BytesIO(pool.to_frame().to_parquet()))
    return Pool.from_frame(frame, pool.recency)


@pytest.mark.parametrize(("window", "half_life"), [(None, None), (None, 2), (3, None), (5, 1.5)])
def test_fresh_units_pool_exactly_by_sample_size(window, half_life):
    rng = np.random.default_rng(1)
    rounds = [rng.normal(week, 1, 200 + 100 * week) for week in range(6)]
    pool = Pool(Recency(window, half_life))
    for week, scores in enumerate(rounds):
        pool = stored(
            pool.add(WEEKS[week], one_round(np.arange(len(scores)) + 10_000 * week, scores))
        )
    kept = rounds[-(window or 6) :]
    weights = np.array(
        [len(s) * 0.5 ** (age / (half_life or np.inf)) for age, s in enumerate(kept[::-1])]
    )[::-1]
    weights /= weights.sum()
    row = pool.summary([1, -2]).iloc[0]
    assert row.estimate == pytest.approx(weights @ [np.mean(s - 2 * s**2) for s in kept])
    assert row.variance == pytest.approx(
        weights**2 @ [np.var(s - 2 * s**2, ddof=1) / len(s) for s in kept]
    )
    assert (row.units, row.rounds, row.last_round) == (sum(map(len, kept)), len(kept), "2026-W04")
    assert row.positive == sum((s > 0).sum() for s in kept)


def test_repeated_units_match_the_clustered_variance():
    rng = np.random.default_rng(2)
    scores = rng.normal(size=5000) + rng.normal(size=(6, 5000))
    pool = Pool()
    for week, values in zip(WEEKS, scores, strict=True):
        pool = stored(pool.add(week, one_round(np.arange(5000), values)))
    assert pool.summary().variance[0] == pytest.approx(
        scores.mean(axis=0).var(ddof=1) / 5000, rel=0.06
    )


def test_partitions_add_up_to_the_whole():
    scores, hashes = np.random.default_rng(3).normal(size=(3000, 2)), hash_units(np.arange(3000))
    whole = ScoreSums.of(hashes, scores)
    parts = ScoreSums.of(hashes[:70], scores[:70]) + ScoreSums.of(hashes[70:], scores[70:])
    for name in ("counts", "sums", "products"):
        np.testing.assert_allclose(getattr(parts, name), getattr(whole, name), atol=1e-9)
    np.testing.assert_array_equal(parts.sample, whole.sample)


def test_only_campaigns_that_share_units_covary():
    rng = np.random.default_rng(4)
    a, b, c = rng.normal(size=4000) + rng.normal(size=(3, 4000))
    ids = np.arange(4000)
    pool = Pool().add(
        WEEKS[0], one_round(ids, a), one_round(ids, b, "b"), one_round(ids + 4000, c, "c")
    )
    pairs = pool.covariances()
    assert pairs[["campaign_a", "campaign_b"]].to_numpy().tolist() == [["a", "b"]]
    assert pairs.covariance[0] == pytest.approx(np.cov(a, b)[0, 1] / 4000, rel=0.15)


def test_a_campaign_leaves_with_its_last_round():
    pool = Pool(Recency(window=2)).add(WEEKS[0], one_round(np.arange(9), np.arange(9.0)))
    assert pool.add(WEEKS[1]).campaigns == ["a"]
    empty = stored(pool.add(WEEKS[2]))
    assert empty.summary().empty
    assert empty.covariances().empty
