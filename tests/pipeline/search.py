"""Searches every decoded file of a project for a unit, knowing nothing of what stages write."""

import duckdb
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from liftloop.methods import seeds


def record_hash_keys(monkeypatch):
    """Gives a set that gains every key under which any id is hashed from now on."""
    keys, hash_texts = set(), seeds._hash_texts

    def recording(text, bounds, key):
        keys.add(key)
        return hash_texts(text, bounds, key)

    monkeypatch.setattr(seeds, "_hash_texts", recording)
    return keys


def files_with(folder, ids, hash_keys=(), sources=()):
    """The files, but for `sources`, that hold one of the ids in any case, or a hash of one."""
    texts = [unit.lower().encode() for unit in ids]
    hashes = set()
    for unit in ids:
        text = np.frombuffer(unit.encode(), np.uint8)
        for key in list(hash_keys):
            hashed = seeds._hash_texts(text, np.array([0, len(text)]), key)
            forms = (hashed, hashed >> np.uint64(1), hashed / 2**64)
            hashes.update(form.view(np.uint64)[0] for form in forms)
    wanted = pa.array(hashes, pa.uint64())
    found = []
    for path in sorted(folder.rglob("*")):
        if path.is_file() and not any(path.match(pattern) for pattern in sources):
            content, words = _decoded(path)
            content = content.lower()
            if any(text in content for text in texts) or pc.is_in(words, wanted).true_count:
                found.append(path)
    return found


def _decoded(path):
    """A file's bytes with those of any tables in it, and the 64-bit words of those tables."""
    content = path.read_bytes()
    tables = []
    if content.startswith(b"PAR1") and content.endswith(b"PAR1"):
        tables = [pq.read_table(path)]
    elif path.name == "warehouse.duckdb":
        with duckdb.connect() as db:
            db.execute(f"ATTACH '{path}' AS w (READ_ONLY)")
            names = db.sql("SELECT schema_name, table_name FROM duckdb_tables()").fetchall()
            tables = [pa.table(db.sql(f'FROM w.{schema}."{name}"')) for schema, name in names]
    columns = [column.combine_chunks() for table in tables for column in table.columns]
    buffers = [bytes(buffer) for column in columns for buffer in column.buffers() if buffer]
    words = b"".join(buffer[: len(buffer) // 8 * 8] for buffer in buffers)
    return b"\n".join([content, *buffers]), pa.array(np.frombuffer(words, np.uint64))
