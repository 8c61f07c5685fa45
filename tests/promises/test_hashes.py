"""Stored summaries and issued assignments rest on these values, which release 0.1.0 gave."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from liftloop.methods.seeds import derive_seed, hash_ids
from liftloop.methods.unit_sketches import hash_units


def test_seeds_are_as_released():
    assert derive_seed(0) == 7520536977032167579
    assert derive_seed(1, "2026-W07", "assign", "spring") == 4304627014878821880
    assert derive_seed(7, 3, "Весна") == 2851974399941315287


def test_hashes_are_as_released():
    assert hash_ids(["a", "42", "", "Весна"]).tolist() == [
        6026039848550293665,
        990893041815974195,
        9780508677050058294,
        9386641827617759962,
    ]
    assert hash_ids(["a", "42"], seed=7).tolist() == [1751035605315388553, 13180622465219744802]
    assert hash_units(["a", "42"]).tolist() == [4993197701596100080, 7266931836357036849]


@pytest.mark.parametrize(
    "ids",
    [[42], np.array([42]), pd.Series(["42"]), pa.chunked_array([["a"], ["42"]]).slice(1)],
    ids=["list", "numpy", "pandas", "arrow slice"],
)
def test_an_id_hashes_as_its_text_in_any_container(ids):
    assert hash_ids(ids).tolist() == [990893041815974195]
