import pickle
import tracemalloc
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from scipy import special

from liftloop.methods.nuisance import logistic_problems, rows, survey
from liftloop.methods.observational import doubly_robust, scoring
from liftloop.methods.observational.rounds import fit_round
from liftloop.methods.observational.settings import AipwSettings
from liftloop.tasks.effects.nuisance import _load_rows, _LogPart
from liftloop.warehouse.store import Store

PART = 4000
CAMPAIGNS = ["common", "rare", "sharp"]


@pytest.fixture
def stored(tmp_path):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(12 * PART, 3)), columns=["x.a", "x.b", "x.c"])
    a = frame["x.a"].to_numpy()
    seen = rng.random((len(a), 3)) < special.expit(np.column_stack([a, a - 5.5, 4 * a - 3]))
    frame = frame.assign(
        unit_id=frame.index.astype(str), outcome=a + seen.sum(axis=1) + rng.normal(size=len(a))
    )
    lists = pa.ListArray.from_arrays(
        np.r_[0, seen.sum(axis=1).cumsum()], seen.nonzero()[1].astype(np.int32)
    )
    table, store = pa.Table.from_pandas(frame).append_column("exposures", lists), Store(tmp_path)
    parts = [_LogPart(store.put(table.slice(at, PART)), None) for at in range(0, len(a), PART)]
    return frame, seen, parts, partial(_load_rows, store, 3, 5, 0)


def backwards_elsewhere(function, items):
    """Like a cluster: the function travels as bytes, and the last piece runs first."""
    return [pickle.loads(pickle.dumps(function))(item) for item in items[::-1]][::-1]


def test_stored_parts_in_any_schedule_give_what_memory_gives(stored, monkeypatch):
    frame, seen, parts, load = stored
    monkeypatch.setattr(logistic_problems, "MIN_CONTROLS", 1000)
    in_memory = doubly_robust(
        frame.outcome, seen, frame.filter(like="x."), units=frame.unit_id
    ).effects
    monkeypatch.setattr(rows, "MAX_TASKS", 5)
    monkeypatch.setattr(scoring, "BLOCK_BYTES", 100_000)
    here, there = (
        fit_round(rows.PartitionedLogs(parts, load, mapper), CAMPAIGNS, 5, AipwSettings()).scores
        for mapper in (map, backwards_elsewhere)
    )
    pd.testing.assert_frame_equal(here, there, check_exact=True)
    np.testing.assert_allclose(
        [here.estimate, here.variance**0.5], [in_memory.estimate, in_memory.se], rtol=1e-9
    )


def test_memory_does_not_grow_with_rows(stored, monkeypatch):
    *_, parts, load = stored
    monkeypatch.setattr(survey, "SAMPLE_ROWS", 1000)
    # The first fit loads the kernels.
    fit_round(rows.PartitionedLogs(parts[:1], load), CAMPAIGNS, 5, AipwSettings())
    peaks = []
    for count in (2, 12):
        tracemalloc.start()
        fit_round(rows.PartitionedLogs(parts[:count], load), CAMPAIGNS, 5, AipwSettings())
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.2 * peaks[0]
