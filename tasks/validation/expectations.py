"""Runs a source's rules on a batch of rows with Great Expectations."""

import os
import threading
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from liftloop.loading import load
from liftloop.methods.arrays import Codes
from liftloop.schemas.suites import Rule, build_suite

# Great Expectations keeps its current context in a global, and threads that share it get each
# other's results. Its modules also import each other in a circle, which two threads can
# deadlock on.
_ONE_AT_A_TIME = threading.Lock()


class SuiteResult(NamedTuple):
    """What a suite found in a batch.

    Attributes:
        suite: The suite, as JSON.
        failed_rows: For each rule, in order, the positions of the rows that fail it.
    """

    suite: dict[str, Any]
    failed_rows: list[Codes]


def run_suite(name: str, rules: Sequence[Rule], rows: pa.Table) -> SuiteResult:
    """Builds a suite called `name` from the rules, and finds the rows that fail each."""
    frame, codes = _without_repeats(_frame_to_validate(rules, rows))
    result_format = {
        "result_format": "COMPLETE",
        "return_unexpected_index_query": False,
        "partial_unexpected_count": 0,
    }
    with _ONE_AT_A_TIME:
        batch = _new_batch(name, frame)
        suite = build_suite(name, rules)
        outcomes = batch.validate(suite, result_format=result_format).results
    failed_rows = _failed_rows(rules, outcomes)
    if codes is not None:
        failed_rows = [
            np.flatnonzero(np.isin(codes[rule.column], failed)) if len(failed) else failed
            for rule, failed in zip(rules, failed_rows, strict=True)
        ]
    return SuiteResult(suite=suite.to_json_dict(), failed_rows=failed_rows)


def _new_batch(name: str, frame: pd.DataFrame) -> Any:
    """The frame as a batch, in a context of its own."""
    os.environ.setdefault("GX_ANALYTICS_ENABLED", "false")
    load("great_expectations")
    import great_expectations as gx
    from great_expectations.data_context.types import base

    settings = base.DataContextConfig(
        store_backend_defaults=base.InMemoryStoreBackendDefaults(),
        analytics_enabled=False,
        progress_bars=base.ProgressBarsConfig(globally=False),
    )
    context = gx.get_context(project_config=settings, mode="ephemeral")
    asset = context.data_sources.add_pandas("liftloop").add_dataframe_asset(name)
    return asset.add_batch_definition_whole_dataframe("rows").get_batch({"dataframe": frame})


def _failed_rows(rules: Sequence[Rule], outcomes: Sequence[Any]) -> list[Codes]:
    """The positions of the rows that fail each rule. `outcomes` may be in any order."""
    failed_by_rule = {}
    for outcome in outcomes:
        position = outcome.expectation_config.meta["rule"]
        failed = outcome.result.get("unexpected_index_list") or []
        # An expectation that cannot be evaluated does not raise, and would otherwise let every
        # row through.
        if len(failed) != outcome.result.get("unexpected_count"):
            raise RuntimeError(
                f"Great Expectations could not decide {rules[position]}: {outcome.exception_info}"
            )
        failed_by_rule[position] = np.array(failed, np.intp)
    return [failed_by_rule[position] for position in range(len(rules))]


def _frame_to_validate(rules: Sequence[Rule], rows: pa.Table) -> pd.DataFrame:
    """The columns that the rules look at, each in the form that is quickest to validate.

    Great Expectations hashes every cell, and text slowly.
    """
    needs_values = {rule.column for rule in rules if rule.looks_at_values}
    columns = {}
    for name in dict.fromkeys(rule.column for rule in rules):
        if name in needs_values:
            columns[name] = _compact_values(rows[name])
        else:
            columns[name] = _ones_where_filled(rows[name])
    return pd.DataFrame(columns, copy=False)


def _without_repeats(frame: pd.DataFrame) -> tuple[pd.DataFrame, dict[str, Codes] | None]:
    """Keeps each value of each column once, as a rule looks at one cell at a time.

    Returns:
        The shorter frame, and by column the position in it of each original cell. A frame with
        amounts, which seldom repeat, is left as it is, and has no positions.
    """
    if (frame.dtypes == np.float64).any():
        return frame, None
    codes = {}
    distinct = {}
    for name, cells in frame.items():
        codes[name], distinct[name] = pd.factorize(cells, use_na_sentinel=False)
    length = max(map(len, distinct.values()))
    padded = {
        name: values.take(np.arange(length) % len(values)) for name, values in distinct.items()
    }
    return pd.DataFrame(padded), codes


def _compact_values(column: pa.ChunkedArray) -> Any:
    if pa.types.is_boolean(column.type):
        return column.cast(pa.int8()).to_numpy()
    if pa.types.is_string(column.type):
        return column.dictionary_encode().to_pandas()
    return column.to_pandas()


def _ones_where_filled(column: pa.ChunkedArray) -> Any:
    return np.where(column.is_null().to_numpy(), np.float32("nan"), np.float32(1))
