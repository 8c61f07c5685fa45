"""A replay forgives the rounding of another processor wherever floats are kept, and no more."""

import json

import numpy as np
import pyarrow as pa
import pytest

from liftloop.flows.tolerance import tables_differ, texts_agree
from liftloop.tasks.engine.versions import result_shaping_files, versions

VALUES = np.array([0.1 + 0.2, -1234.56789, 3.3e-3, 0.0, 2.5e21])
FORMS = {
    "estimate": lambda values: values,
    "curve": lambda values: [values.tolist()],
    "sums": lambda values: [values.astype("<f8").tobytes()],
    "buckets": lambda values: [values.astype("<f4").tobytes()],
    "model": lambda values: [json.dumps({"depth": 2, "slopes": values.tolist()})],
    "sql": lambda values: [f"CASE WHEN x <= {values[1]} THEN {values[0]} END"],
}


def compared(column, fresh):
    stored_table = pa.table({column: FORMS[column](VALUES)})
    return tables_differ(stored_table, pa.table({column: FORMS[column](fresh)}))


@pytest.mark.parametrize("column", FORMS)
def test_rounding_is_forgiven_and_a_changed_number_is_not(column):
    rounding = 2e-7 if column == "buckets" else 1e-14
    assert compared(column, VALUES * (1 + rounding)) is None
    assert compared(column, VALUES * [1, 1.0001, 1, 1, 1]) == f"other values in {column}"


def test_bytes_that_hold_no_floats_must_match_exactly():
    hashes = np.array([2**62], "<u8")
    stored = pa.table({"sample": [hashes.tobytes()]})
    assert tables_differ(stored, pa.table({"sample": [(hashes + 1).tobytes()]}))


@pytest.mark.parametrize(
    ("stored", "fresh"),
    [
        ('{"units": 10000000000001}', '{"units": 10000000000002}'),
        ('{"rule": "all", "cost": 0.5}', '{"rule": "none", "cost": 0.5}'),
        ("[0.5, 0.25]", "[0.5]"),
        ("[0.5]", "[-0.5]"),
    ],
)
def test_counts_words_and_signs_in_text_must_match_exactly(stored, fresh):
    assert not texts_agree(stored, fresh)


def test_the_recorded_versions_cover_the_report():
    assert "altair" in versions()
    assert {"charts.py", "page.j2", "report.js"} <= {path.name for path in result_shaping_files()}
