"""Runs a suite on a batch of rows, and quarantines those that fail it."""

import os
import threading
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from liftloop.schemas import catalog
from liftloop.schemas.manifest import Artifact
from liftloop.schemas.reasons import REASONS
from liftloop.schemas.suites import Rule, build_suite
from liftloop.warehouse.contracts import conform
from liftloop.warehouse.store import Store

EXAMPLES = 3

# Great Expectations keeps its current context in a global, and threads that share it get each other's results.
_ONE_AT_A_TIME = threading.Lock()


class Example(NamedTuple):
    """A quarantined row, for messages."""

    file: str
    row: int
    detail: str


@dataclass
class Tally:
    """What became of a source's rows. The tallies of batches add up.

    Attributes:
        suite: The suite as JSON.
        failures: How many rows failed each of its expectations, by position. A row can fail several.
        reasons: How many rows were quarantined for each reason. A row has one.
        quarantine: The stored parts of the `quarantine` table.
    """

    used: int = 0
    filtered: int = 0
    suite: dict[str, Any] = field(default_factory=dict)
    failures: Counter[int] = field(default_factory=Counter)
    reasons: Counter[str] = field(default_factory=Counter)
    examples: dict[str, list[Example]] = field(default_factory=dict)
    quarantine: list[Artifact] = field(default_factory=list)

    def add(self, other: "Tally") -> None:
        """Takes in another batch of the same source."""
        self.used += other.used
        self.suite = self.suite or other.suite
        self.failures += other.failures
        self.reasons += other.reasons
        self.quarantine += other.quarantine
        for reason, examples in other.examples.items():
            self.examples[reason] = sorted(self.examples.get(reason, []) + examples)[:EXAMPLES]


@dataclass(frozen=True)
class Judge:
    """One source's rules in one round. It can be sent to a worker."""

    source: str
    round_id: str
    rules: Sequence[Rule]
    store: Store

    def __call__(self, rows: pa.Table, facts: Mapping[str, Any]) -> tuple[NDArray[np.bool_], Tally]:
        """Which rows pass, and the tally of all. `facts` holds the columns that the rules need beside the rows' own."""
        if not len(rows):
            return np.zeros(0, bool), Tally()
        for name, values in facts.items():
            rows = rows.append_column(
                name, values if isinstance(values, pa.Array | pa.ChunkedArray) else [values]
            )
        suite, failing = _run_suite(self.source, self.rules, rows)
        passed = np.ones(len(rows), bool)
        tally, rejects = Tally(suite=suite), []
        for position, (rule, failed) in enumerate(zip(self.rules, failing, strict=True)):
            tally.failures[position] = len(failed)
            fresh = failed[passed[failed]]
            if len(fresh):
                passed[fresh] = False
                rejects.append(self._rejects(rule, rows, fresh))
                first = rejects[-1].select(Example._fields).slice(0, EXAMPLES).to_pylist()
                examples = {rule.reason: [Example(**row) for row in first]}
                tally.add(Tally(reasons=Counter({rule.reason: len(fresh)}), examples=examples))
        if rejects:
            table = conform(
                pa.concat_tables(rejects), catalog.tables()["quarantine"], self.round_id
            )
            tally.quarantine.append(self.store.put(table))
        tally.used = int(passed.sum())
        return passed, tally

    def _rejects(self, rule: Rule, rows: pa.Table, positions: NDArray[np.intp]) -> pa.Table:
        def text(name: str) -> pa.Array:
            known = name in rows.column_names
            return (
                rows[name].take(positions).cast(pa.string())
                if known
                else pa.nulls(len(positions), pa.string())
            )

        if rule.shown:
            detail = pc.binary_join_element_wise(rule.detail, text(rule.shown), "")
        else:
            detail = pa.repeat(rule.detail or REASONS[rule.reason].meaning, len(positions))
        columns = {
            "source": pa.repeat(self.source, len(positions)),
            "row": rows["row"].take(positions),
            "reason": pa.repeat(rule.reason, len(positions)),
            "detail": detail,
            **{name: text(name) for name in ("file", "campaign_id", "unit_id")},
        }
        return pa.table(columns).sort_by([("file", "ascending"), ("row", "ascending")])


def _run_suite(
    name: str, rules: Sequence[Rule], rows: pa.Table
) -> tuple[dict[str, Any], list[NDArray[np.intp]]]:
    """The suite as JSON, and the positions of the rows that fail each rule."""
    os.environ.setdefault("GX_ANALYTICS_ENABLED", "false")
    with (
        _ONE_AT_A_TIME
    ):  # its modules import each other in a circle, which two threads can deadlock on
        import great_expectations as gx
        from great_expectations.data_context.types import base

    by_value = {rule.column for rule in rules if "Null" not in rule.expectation}
    names = dict.fromkeys(rule.column for rule in rules)
    frame = pd.DataFrame(
        {column: _series(rows[column], column in by_value) for column in names}, copy=False
    )
    settings = base.DataContextConfig(
        store_backend_defaults=base.InMemoryStoreBackendDefaults(),
        analytics_enabled=False,
        progress_bars=base.ProgressBarsConfig(globally=False),
    )
    wanted = {
        "result_format": "COMPLETE",
        "return_unexpected_index_query": False,
        "partial_unexpected_count": 0,
    }
    with _ONE_AT_A_TIME:
        context = gx.get_context(project_config=settings, mode="ephemeral")
        asset = context.data_sources.add_pandas("liftloop").add_dataframe_asset(name)
        batch = asset.add_batch_definition_whole_dataframe("rows").get_batch({"dataframe": frame})
        suite = build_suite(name, rules)
        results = batch.validate(suite, result_format=wanted).results
    failing = {}
    for outcome in results:
        position = outcome.expectation_config.meta["rule"]  # type: ignore[union-attr]
        failed = outcome.result.get("unexpected_index_list") or []
        # An expectation that cannot be evaluated does not raise, and would otherwise let every row through.
        if len(failed) != outcome.result.get("unexpected_count"):
            raise RuntimeError(
                f"Great Expectations could not decide {rules[position]}: {outcome.exception_info}"
            )
        failing[position] = np.array(failed, np.intp)
    return suite.to_json_dict(), [failing[position] for position in range(len(rules))]


def _series(column: pa.ChunkedArray, by_value: bool) -> Any:
    """A column in the form that is quickest to validate: Great Expectations hashes every cell, and text slowly."""
    if not by_value:
        return np.where(column.is_null().to_numpy(), np.float32("nan"), np.float32(1))
    if pa.types.is_boolean(column.type):
        return column.cast(pa.int8()).to_numpy()
    if pa.types.is_string(column.type):
        return column.dictionary_encode().to_pandas()
    return column.to_pandas()
