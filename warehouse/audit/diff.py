"""What differs between two runs, and why."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from liftloop.errors import ConfigError
from liftloop.schemas.manifest import Manifest, SourceSlice
from liftloop.warehouse.audit.rows import stored_rows
from liftloop.warehouse.ledger import Ledger
from liftloop.warehouse.store import Store

_RELATIVE_TOLERANCE = 1e-9  # a smaller gap between two floats is rounding, not a change


@dataclass(frozen=True)
class _ComparedTable:
    """A table whose rows are matched on the columns `keys`, and compared on `values`."""

    name: str
    keys: tuple[str, ...]
    values: tuple[str, ...]


_EFFECTS = _ComparedTable(
    name="effects",
    keys=("campaign_id", "method"),
    values=("estimate", "se", "ci_low", "ci_high", "status"),
)
_PICKS = _ComparedTable(name="plans", keys=("campaign_id",), values=("rank", "units", "issued"))


def diff(store: Store, first: str | None = None, second: str | None = None) -> dict[str, Any]:
    """Finds what changed from one run to another.

    Args:
        store: The project's store.
        first: The run or round to compare from. Given alone, it is compared with its round's
            version before, or else with the round before. Default: the latest.
        second: The run or round to compare `first` with.

    Returns:
        The runs `before` and `after`, the `effects` and `picks` that changed, the changes in
        `data`, `config` and `code`, and under `causes` which of those three have any.
    """
    ledger = Ledger(store)
    ledger.require_intact()
    new = ledger.find(second or first)
    old = ledger.find(first) if first and second else _predecessor(ledger, new)
    changes_by_cause = {
        "data": _changed_data(ledger.lineage(old.run_id), ledger.lineage(new.run_id)),
        "config": _changed_values(_flatten(old.config), _flatten(new.config)),
        "code": _changed_values(_code_versions(old), _code_versions(new)),
    }
    return {
        "before": old.run_id,
        "after": new.run_id,
        "causes": [cause for cause, changes in changes_by_cause.items() if changes],
        "effects": _changed_rows(store, old, new, _EFFECTS),
        "picks": _changed_rows(store, old, new, _PICKS),
        **changes_by_cause,
    }


def _predecessor(ledger: Ledger, run: Manifest) -> Manifest:
    """The version of the same round before this one, or else the run that this one builds on."""
    versions = [entry.run_id for entry in ledger.entries if entry.round_id == run.round_id]
    position = versions.index(run.run_id)
    earlier = versions[position - 1] if position > 0 else run.previous_run
    if earlier is None:
        raise ConfigError(
            f"No run comes before {run.run_id}. Name two: `liftloop audit diff RUN RUN`."
        )
    return ledger.find(earlier)


def _changed_rows(
    store: Store, old: Manifest, new: Manifest, table: _ComparedTable
) -> list[dict[str, Any]]:
    old_rows = _values_by_key(store, old, table)
    new_rows = _values_by_key(store, new, table)
    changes = []
    for key in sorted(old_rows.keys() | new_rows.keys()):
        before = old_rows.get(key)
        after = new_rows.get(key)
        if not _same_row(before, after):
            key_columns = dict(zip(table.keys, key, strict=True))
            changes.append({**key_columns, "before": before, "after": after})
    return changes


def _values_by_key(
    store: Store, run: Manifest, table: _ComparedTable
) -> dict[tuple[str, ...], dict[str, Any]]:
    values = {}
    for row in stored_rows(store, run.stages, table.name):
        key = tuple(row[column] for column in table.keys)
        values[key] = {column: row[column] for column in table.values}
    return values


def _same_row(before: dict[str, Any] | None, after: dict[str, Any] | None) -> bool:
    if before is None or after is None:
        return False
    return all(_same_value(before[column], after[column]) for column in before)


def _same_value(before: Any, after: Any) -> bool:
    if isinstance(before, float) and isinstance(after, float):
        return math.isclose(before, after, rel_tol=_RELATIVE_TOLERANCE)
    return bool(before == after)


def _changed_data(old_runs: list[Manifest], new_runs: list[Manifest]) -> list[dict[str, Any]]:
    """The rounds and sources whose rows differ because their files do."""
    old_slices = _slices_with_rows(old_runs)
    new_slices = _slices_with_rows(new_runs)
    changes = []
    for round_id, source in sorted(old_slices.keys() | new_slices.keys()):
        before = old_slices.get((round_id, source), SourceSlice())
        after = new_slices.get((round_id, source), SourceSlice())
        # Other rows from the same files are the config's doing: it read them another way.
        if before.digest == after.digest or _file_hashes(before) == _file_hashes(after):
            continue
        changed_files = set(before.files).symmetric_difference(after.files)
        changes.append(
            {
                "round_id": round_id,
                "source": source,
                "rows_before": before.rows,
                "rows_after": after.rows,
                "files": sorted({file.path for file in changed_files}),
            }
        )
    return changes


def _slices_with_rows(runs: list[Manifest]) -> dict[tuple[str, str], SourceSlice]:
    """What these runs read, by round and source."""
    return {
        (run.round_id, source): source_slice
        for run in runs
        for source, source_slice in run.sources.items()
        if source_slice.rows
    }


def _file_hashes(source_slice: SourceSlice) -> set[str]:
    return {file.sha256 for file in source_slice.files}


def _code_versions(run: Manifest) -> dict[str, Any]:
    return run.versions | {f"stage {stage.name}": stage.version for stage in run.stages}


def _flatten(values: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested sections as one level, with keys such as `plan.tests`. An empty one stays a value."""
    flat: dict[str, Any] = {}
    for key, value in values.items():
        if isinstance(value, dict) and value:
            flat |= _flatten(value, f"{prefix}{key}.")
        else:
            flat[f"{prefix}{key}"] = value
    return flat


def _changed_values(before: dict[str, Any], after: dict[str, Any]) -> list[dict[str, Any]]:
    return [
        {"key": key, "before": before.get(key), "after": after.get(key)}
        for key in sorted(before.keys() | after.keys())
        if before.get(key) != after.get(key)
    ]
