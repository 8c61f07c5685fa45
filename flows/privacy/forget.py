"""Erases units from a project, and keeps them out.

New artifacts are written beside the old, one entry in the chain puts them in their place, and then
the old are deleted. So a kill leaves the project whole, with the units or without them.
"""

import hashlib
import json
from collections.abc import Iterable
from datetime import UTC, datetime
from functools import cache, partial
from pathlib import Path
from typing import Any

import pyarrow as pa

from liftloop.errors import ParameterError
from liftloop.flows.privacy.copies import drop_notes, redact_copies
from liftloop.flows.privacy.traces import JOINED_BY_POSITION, Trace, find_traces
from liftloop.readers.cells.labels import read_ids
from liftloop.readers.digest import rows_digest
from liftloop.schemas.manifest import Artifact, Manifest
from liftloop.schemas.removals import ForgottenUnits, Removal
from liftloop.tasks.engine.fanout import map_in_threads
from liftloop.tasks.engine.state import find_output
from liftloop.tasks.ingest.exclusions import fold_ids, keyed_hashes, probe, recorded_exclusions
from liftloop.tasks.ingest.reading import slice_digest
from liftloop.warehouse.erasing import (
    begin_erasure,
    finish_erasure,
    key_for_erasure,
    unfinished_erasure,
)
from liftloop.warehouse.ledger import Ledger
from liftloop.warehouse.store import Store

_TELLING_LENGTH = 6  # a shorter id is in many a path or setting by chance


def forget(project: Path, ids: Iterable[str | int], *, dry_run: bool = False) -> dict[str, Any]:
    """Erases units, or with `dry_run` only says what that would do. See `Project.forget`."""
    units = _read_units(ids)
    store = Store(project)
    with Ledger.writing(store) as ledger:
        if not dry_run:
            if unfinished_erasure(ledger) == "recorded":
                finish_erasure(ledger)
            begin_erasure(ledger)
        runs = [ledger.load(entry) for entry in ledger.entries]
        traces, redact = find_traces(store, runs, units)
        folded = fold_ids(units).unique()
        is_known = recorded_exclusions(ledger).is_forgotten(folded)
        copies = redact_copies(store, redact, dry_run=dry_run)
        spellings = sorted({spelling for trace in traces for spelling in trace.spellings})
        if not dry_run:
            drop_notes(store, [*units.to_pylist(), *spellings])
            if traces or not is_known.all():
                ledger.commit_removal(
                    _write_erasure(ledger, runs, traces, folded.filter(~is_known))
                )
            finish_erasure(ledger)

    found = set(fold_ids(pa.array(spellings, pa.string())).to_pylist())
    touched = {trace.part.sha256 for trace in traces}
    rounds = {
        run.round_id for run in runs for _, _, part in run.artifacts() if part.sha256 in touched
    }
    return {
        "erased": not dry_run,
        "units": len(folded),
        "found": len(found),
        "already_forgotten": int(is_known.sum()),
        "other_spellings": sorted(set(spellings).difference(units.to_pylist())),
        "rows": sum(len(trace.rows) for trace in traces),
        "artifacts": len(traces),
        "rounds": sorted(rounds),
        "files": [str(path.relative_to(store.project)) for path in copies],
        "unreached": _manifests_that_name(runs, folded.to_pylist()),
    }


def _read_units(ids: Iterable[str | int]) -> pa.Array:
    """The ids, read as those of a source are."""
    given = [str(unit) for unit in ([ids] if isinstance(ids, str | int) else ids)]
    if not given:
        raise ParameterError("There is nobody to forget. Give at least one id.")
    try:
        units = read_ids(pa.array(given, pa.string())).values
    except UnicodeError:
        raise ParameterError("An id is not UTF-8 text. Nothing was erased.") from None
    for text, unit in zip(given, units.to_pylist(), strict=True):
        if unit is None:
            raise ParameterError(
                f"{text!r} is no id: it means an empty cell, or a spreadsheet has rounded it. "
                "Nothing was erased."
            )
    return units


def _write_erasure(
    ledger: Ledger, runs: list[Manifest], traces: list[Trace], new_ids: pa.Array
) -> Removal:
    """Stores the new artifacts, and returns the entry that puts them in place of the old."""
    store = ledger.store
    key = key_for_erasure(ledger)
    rewritten = map_in_threads(partial(Trace.rewrite, store=store), traces)
    replaced = dict(zip((trace.part.sha256 for trace in traces), rewritten, strict=True))
    return Removal(
        kind="erasure",
        parent=ledger.last_hash,
        at=datetime.now(UTC).isoformat(timespec="seconds"),
        replaced=replaced,
        deleted=sorted({sha for run in runs for sha in _left_unjoined(run, replaced)}),
        digests=_remaining_digests(ledger, replaced),
        units=ForgottenUnits(
            hashes=sorted(f"{value:016x}" for value in keyed_hashes(new_ids, key)),
            key_sha256=hashlib.sha256(key.encode()).hexdigest(),
            probe=probe(key),
        ),
    )


def _left_unjoined(run: Manifest, replaced: dict[str, Artifact]) -> list[str]:
    """The parts that only their order joined to rows which have been rewritten."""
    return [
        joined.sha256
        for output, rows in JOINED_BY_POSITION.items()
        for joined, part in zip(
            find_output(run.stages, output), find_output(run.stages, rows), strict=False
        )
        if part.sha256 in replaced and not joined.is_gone
    ]


def _remaining_digests(ledger: Ledger, replaced: dict[str, Artifact]) -> dict[str, str]:
    """The digest that each source's rows of a round have without the units.

    Ingest finds the same one whether or not the source still holds them, and restates nothing.
    """
    store = ledger.store
    digest_of = cache(lambda part: rows_digest(store.get(part)))
    digests = {}
    for entry in ledger.current().values():
        for rows in ledger.load(entry).sources.values():
            parts = [replaced.get(part.sha256, part) for part in rows.parts]
            is_whole = all(not part.is_gone and store.path(part).exists() for part in parts)
            if parts != rows.parts and is_whole:
                digests[rows.digest] = slice_digest(parts, list(map_in_threads(digest_of, parts)))
    return digests


def _manifests_that_name(runs: list[Manifest], folded_ids: list[str]) -> list[str]:
    """The runs whose config or file names hold an id. No manifest can be rewritten."""
    telling = [unit for unit in folded_ids if len(unit) >= _TELLING_LENGTH]
    named = []
    for run in runs:
        paths = [file.path for rows in run.sources.values() for file in rows.files]
        text = json.dumps([run.config, paths], ensure_ascii=False).lower()
        if any(unit in text for unit in telling):
            named.append(run.run_id)
    return named
