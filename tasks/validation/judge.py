"""Holds a batch of rows to their source's rules, and quarantines those that fail."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from liftloop.methods.arrays import Codes, Flags
from liftloop.schemas import catalog
from liftloop.schemas.reasons import REASONS
from liftloop.schemas.suites import Rule
from liftloop.tasks.validation.expectations import run_suite
from liftloop.tasks.validation.tally import EXAMPLES_PER_REASON, Example, Tally
from liftloop.warehouse.contracts import conform
from liftloop.warehouse.store import Store


class Verdict(NamedTuple):
    """Which rows of a batch passed, and the tally of all of them."""

    passed: Flags
    tally: Tally


@dataclass(frozen=True)
class Judge:
    """One source's rules in one round. It can be sent to a worker."""

    source: str
    round_id: str
    rules: Sequence[Rule]
    store: Store

    def screen(self, rows: pa.Table, facts: Mapping[str, Any]) -> Verdict:
        """Applies the rules, and stores each row that fails under the first rule that it fails.

        Args:
            rows: A batch of the source's ingested rows.
            facts: The columns that the rules need beside the rows' own, as Arrow or NumPy arrays.
        """
        if not len(rows):
            return Verdict(passed=np.zeros(0, bool), tally=Tally())
        rows = _with_facts(rows, facts)
        result = run_suite(self.source, self.rules, rows)

        passed = np.ones(len(rows), bool)
        tally = Tally(suite=result.suite)
        rejects = []
        for position, rule in enumerate(self.rules):
            failed = result.failed_rows[position]
            tally.failures[position] = len(failed)
            newly_failed = failed[passed[failed]]
            if not len(newly_failed):
                continue
            passed[newly_failed] = False
            rejected = self._quarantine_rows(rule, rows, newly_failed)
            rejects.append(rejected)
            tally.reasons[rule.reason] += len(rejected)
            tally.add_examples(rule.reason, _first_examples(rejected))

        if rejects:
            contract = catalog.tables()["quarantine"]
            quarantine = conform(pa.concat_tables(rejects), contract, self.round_id)
            tally.quarantine.append(self.store.put(quarantine))
        tally.used = int(passed.sum())
        return Verdict(passed=passed, tally=tally)

    def _quarantine_rows(self, rule: Rule, rows: pa.Table, positions: Codes) -> pa.Table:
        """The `quarantine` table's entries for the rows at `positions`, which failed `rule`."""
        count = len(positions)
        if rule.shown:
            values = _text_cells(rows, rule.shown, positions)
            detail = pc.binary_join_element_wise(rule.detail, values, "")
        else:
            detail = pa.repeat(rule.detail or REASONS[rule.reason].meaning, count)
        columns = {
            "source": pa.repeat(self.source, count),
            "row": rows["row"].take(positions),
            "reason": pa.repeat(rule.reason, count),
            "detail": detail,
            "file": _text_cells(rows, "file", positions),
            "campaign_id": _text_cells(rows, "campaign_id", positions),
            "unit_id": _text_cells(rows, "unit_id", positions),
        }
        return pa.table(columns).sort_by([("file", "ascending"), ("row", "ascending")])


def _with_facts(rows: pa.Table, facts: Mapping[str, Any]) -> pa.Table:
    for name, values in facts.items():
        is_arrow = isinstance(values, pa.Array | pa.ChunkedArray)
        rows = rows.append_column(name, values if is_arrow else pa.array(values))
    return rows


def _text_cells(rows: pa.Table, column: str, positions: Codes) -> pa.Array:
    """A column's cells at `positions` as text, or nulls if the rows have no such column."""
    if column not in rows.column_names:
        return pa.nulls(len(positions), pa.string())
    return rows[column].take(positions).cast(pa.string())


def _first_examples(rejected: pa.Table) -> list[Example]:
    return [
        Example(file=entry["file"], row=entry["row"], detail=entry["detail"])
        for entry in rejected.slice(0, EXAMPLES_PER_REASON).to_pylist()
    ]
