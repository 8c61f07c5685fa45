"""Finds the traces of some units in a store's artifacts, and writes those anew without them.

Traces are known by their columns, whichever stage wrote them, so that a new output is covered:

- a row whose `unit_id` is one of the units, in any spelling;
- a row with the hash of such an id in any column of 64-bit integers;
- such a hash in a `sample` of the smallest hashes;
- a mention in any text, as `texts` knows them.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from liftloop.flows.privacy.texts import MARKS, Redactor
from liftloop.methods.arrays import Codes, Hashes
from liftloop.methods.seeds import derive_seed
from liftloop.methods.unit_sketches import NO_UNIT, SAMPLE, hash_units
from liftloop.schemas.manifest import Artifact, Manifest
from liftloop.tasks.engine.fanout import map_in_threads
from liftloop.tasks.experiments.pilot import pilot_keys
from liftloop.tasks.ingest.exclusions import fold_ids
from liftloop.tasks.validation.shuffle import unit_hashes
from liftloop.warehouse.store import Store

JOINED_BY_POSITION = {
    "experiment_predictions": "experiment_rows",
    "withheld_rows": "observation_rows",
}
"""Outputs without ids, whose parts each belong to a part of another output, row by row."""

_SAMPLE_DTYPE = "<u8"


@dataclass
class Trace:
    """What one artifact holds of the units.

    Attributes:
        part: The artifact.
        rows: The positions of their rows.
        spellings: Their ids as it spells them.
        examples: The row number and detail of those that are quarantined rows.
        edited: The new cells of each column that only mentions them.
        text: Its new content, if it is not a table and mentions them.
    """

    part: Artifact
    rows: Codes = field(default_factory=lambda: np.empty(0, np.intp))
    spellings: set[str] = field(default_factory=set)
    examples: set[tuple[int, str]] = field(default_factory=set)
    edited: dict[str, pa.Array] = field(default_factory=dict)
    text: str | None = None

    def rewrite(self, store: Store) -> Artifact:
        """Stores the artifact without the units."""
        if self.text is not None:
            return store.put_bytes(self.text.encode(), self.part.suffix)
        table = store.get(self.part)
        for name, cells in self.edited.items():
            table = table.set_column(table.column_names.index(name), name, cells)
        stays = np.ones(len(table), bool)
        stays[self.rows] = False
        layout = pq.read_metadata(store.path(self.part))
        group_rows = layout.row_group(0).num_rows if layout.num_row_groups > 1 else None
        return store.put(table.filter(stays), group_rows)


def find_traces(store: Store, runs: list[Manifest], ids: pa.Array) -> tuple[list[Trace], Redactor]:
    """Searches every artifact of these runs for the units with these ids. It writes nothing.

    Returns:
        The artifacts that hold any, and what takes the same units out of other texts.
    """
    parts = {
        part.sha256: part
        for run in runs
        for _, _, part in run.artifacts()
        if not part.is_gone and store.path(part).exists()
    }
    folded = fold_ids(ids)
    traces = list(map_in_threads(partial(_find_ids, store, folded), parts.values()))

    # A hash is of an id as it was spelled, so all of those must be known first.
    spellings = {*ids.to_pylist(), *folded.to_pylist(), *pc.utf8_upper(ids).to_pylist()}
    spellings.update(*(trace.spellings for trace in traces))
    hashes = _stored_hashes(pa.array(sorted(spellings)), runs)
    examples = {example for trace in traces for example in trace.examples}
    redact = Redactor(set(folded.to_pylist()), examples)
    traces = list(map_in_threads(partial(_find_others, store, hashes, redact), traces))
    found = [trace for trace in traces if len(trace.rows) or trace.edited or trace.text is not None]
    return found, redact


def names_units(schema: pa.Schema) -> bool:
    """Whether a table has ids of units, or hashes of them."""
    has_ids = bool({"unit_id", "key", "sample"}.intersection(schema.names))
    return has_ids or pa.uint64() in schema.types


def _stored_hashes(spellings: pa.Array, runs: Iterable[Manifest]) -> Hashes:
    """Every hash of these ids that a stage stores."""
    pilot_seeds = {derive_seed(run.seed, run.round_id, "match") for run in runs}
    keys = [pilot_keys(spellings, seed).astype(np.uint64) for seed in pilot_seeds]
    joined = unit_hashes(pa.table({"unit_id": spellings}))
    return np.unique(np.concatenate([joined, hash_units(spellings), *keys]))


def _find_ids(store: Store, folded: pa.Array, part: Artifact) -> Trace:
    """Finds the rows that have one of the ids, after checking the artifact's hash."""
    path = store.checked_path(part)
    trace = Trace(part)
    if part.suffix != "parquet" or not part.rows:
        return trace
    with pq.ParquetFile(path) as file:
        names = file.schema_arrow.names
        if "unit_id" not in names:
            return trace
        ids = file.read(["unit_id"])["unit_id"]
        is_found = pc.is_in(fold_ids(ids), folded)
        trace.rows = np.flatnonzero(is_found.to_numpy(zero_copy_only=False))
        trace.spellings = set(ids.filter(is_found).unique().to_pylist())
        if len(trace.rows) and {"row", "detail"}.issubset(names):
            found = file.read(["row", "detail"]).filter(is_found)
            trace.examples = set(zip(*found.to_pydict().values(), strict=True))
    return trace


def _find_others(store: Store, hashes: Hashes, redact: Redactor, trace: Trace) -> Trace:
    """Adds the hashes and the mentions."""
    path = store.path(trace.part)
    if trace.part.suffix != "parquet":
        text = path.read_bytes().decode()
        redacted = redact(text)
        trace.text = redacted if redacted != text else None
        return trace
    with pq.ParquetFile(path) as file:
        schema = file.schema_arrow
        # The texts of a source's rows are the user's, and those of other people.
        has_own_words = "unit_id" not in schema.names and "problem" not in schema.names
        for name, kind in zip(schema.names, schema.types, strict=True):
            is_text = pa.types.is_string(kind) or pa.types.is_large_string(kind)
            edited = None
            if kind in (pa.uint64(), pa.int64()) and name != "row":
                cells = file.read([name])[name].cast(pa.uint64(), safe=False)
                is_found = pc.is_in(cells, pa.array(hashes)).to_numpy()
                trace.rows = np.union1d(trace.rows, np.flatnonzero(is_found))
            elif name == "sample" and pa.types.is_binary(kind):
                edited = _without_hashes(file.read([name])[name], hashes)
            elif is_text and has_own_words:
                edited = _redacted(file.read([name])[name], redact)
            if edited is not None:
                trace.edited[name] = edited
    return trace


def _without_hashes(samples: pa.ChunkedArray, hashes: Hashes) -> pa.Array | None:
    """Packed samples without these hashes, or None if they have none."""
    old = samples.to_pylist()
    new = []
    for packed in old:
        arms = np.frombuffer(packed, _SAMPLE_DTYPE).reshape(-1, SAMPLE)
        nearest = hashes[np.searchsorted(hashes, arms).clip(max=len(hashes) - 1)]
        is_found = nearest == arms
        if is_found.any():
            packed = np.sort(np.where(is_found, NO_UNIT, arms)).astype(_SAMPLE_DTYPE).tobytes()
        new.append(packed)
    return None if new == old else pa.array(new, samples.type)


def _redacted(texts: pa.ChunkedArray, redact: Redactor) -> pa.Array | None:
    """Texts without their mentions of the units, or None if they have none."""
    if not any(pc.any(pc.match_substring(texts, mark)).as_py() for mark in MARKS):
        return None
    old = texts.to_pylist()
    new = [text and redact(text) for text in old]
    return None if new == old else pa.array(new, texts.type)
