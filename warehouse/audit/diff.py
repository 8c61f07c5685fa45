"""What differs between two runs, and why."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

from liftloop.errors import ConfigError
from liftloop.schemas.manifest import Manifest, SourceSlice
from liftloop.warehouse.audit.rows import stored_rows
from liftloop.warehouse.ledger import Ledger
from liftloop.warehouse.store import Store


def diff(store: Store, first: str | None = None, second: str | None = None) -> dict[str, Any]:
    """The effects and picks that changed from one run to another, and the data, config and code that did.

    With one run or none (the latest), it is compared with its round's version before, or else the round before.
    """
    ledger = Ledger(store)
    ledger.require_whole()
    new = ledger.find(second or first)
    old = ledger.find(first) if first and second else _predecessor(ledger, new)
    changes = {
        "data": list(_data(ledger.lineage(old.run_id), ledger.lineage(new.run_id))),
        "config": list(_values(_flat(old.config), _flat(new.config))),
        "code": list(_values(_code(old), _code(new))),
    }
    return {
        "before": old.run_id,
        "after": new.run_id,
        "causes": [cause for cause, found in changes.items() if found],
        "effects": _rows(
            store,
            old,
            new,
            "effects",
            ("campaign_id", "method"),
            ("estimate", "se", "ci_low", "ci_high", "status"),
        ),
        "picks": _rows(store, old, new, "plans", ("campaign_id",), ("rank", "units", "issued")),
        **changes,
    }


def _predecessor(ledger: Ledger, run: Manifest) -> Manifest:
    versions = [entry.run_id for entry in ledger.entries if entry.round_id == run.round_id]
    position = versions.index(run.run_id)
    earlier = versions[position - 1] if position else run.previous_run
    if earlier is None:
        raise ConfigError(
            f"No run comes before {run.run_id}. Name two: `liftloop audit diff RUN RUN`."
        )
    return ledger.find(earlier)


def _rows(
    store: Store,
    old: Manifest,
    new: Manifest,
    table: str,
    keys: tuple[str, ...],
    values: tuple[str, ...],
) -> list[dict[str, Any]]:
    before, after = (
        {
            tuple(row[key] for key in keys): {name: row[name] for name in values}
            for row in stored_rows(store, run.stages, table)
        }
        for run in (old, new)
    )
    return [
        {**dict(zip(keys, key, strict=True)), "before": before.get(key), "after": after.get(key)}
        for key in sorted(before.keys() | after.keys())
        if key not in before
        or key not in after
        or not all(_same(before[key][n], after[key][n]) for n in values)
    ]


def _same(one: Any, other: Any) -> bool:
    both_numbers = isinstance(one, float) and isinstance(other, float)
    return math.isclose(one, other, rel_tol=1e-9) if both_numbers else bool(one == other)


def _data(old: list[Manifest], new: list[Manifest]) -> Iterator[dict[str, Any]]:
    before, after = (
        {
            (run.round_id, name): rows
            for run in runs
            for name, rows in run.sources.items()
            if rows.rows
        }
        for runs in (old, new)
    )
    for key in sorted(before.keys() | after.keys()):
        was, now = before.get(key, SourceSlice()), after.get(key, SourceSlice())
        other_files = {file.sha256 for file in was.files} != {file.sha256 for file in now.files}
        if (
            was.digest != now.digest and other_files
        ):  # the same files read another way are the config's doing
            yield {
                "round_id": key[0],
                "source": key[1],
                "rows_before": was.rows,
                "rows_after": now.rows,
                "files": sorted({file.path for file in set(was.files) ^ set(now.files)}),
            }


def _code(run: Manifest) -> dict[str, Any]:
    return run.versions | {f"stage {stage.name}": stage.version for stage in run.stages}


def _flat(values: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in values.items():
        flat |= (
            _flat(value, f"{prefix}{key}.")
            if isinstance(value, dict) and value
            else {f"{prefix}{key}": value}
        )
    return flat


def _values(before: dict[str, Any], after: dict[str, Any]) -> Iterator[dict[str, Any]]:
    for key in sorted(before.keys() | after.keys()):
        if before.get(key) != after.get(key):
            yield {"key": key, "before": before.get(key), "after": after.get(key)}
