"""The files that liftloop wrote in a project and that are no artifacts, but can name units."""

import os
import re
import shutil
import sqlite3
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

from liftloop.errors import LiftloopError
from liftloop.flows.privacy.texts import MARKS, Redactor
from liftloop.quoting import sql_name
from liftloop.warehouse.files import move_durably
from liftloop.warehouse.ledger import HEAD_NAME
from liftloop.warehouse.store import Store

_REPORT_TITLE = b"<title>liftloop report"
_TITLE_BYTES = 1024  # within which a report has its title
_PREFECT_DATABASE = "prefect.db"


def redact_copies(store: Store, redact: Redactor, *, dry_run: bool) -> list[Path]:
    """Redacts the reports and Prefect's database in the project folder. Returns those changed."""
    changed = []
    for path in _files_beside_store(store):
        if path.name == _PREFECT_DATABASE:
            if _redact_database(path, redact, dry_run):
                changed.append(path)
        elif _is_report(path) and _redact_report(store, path, redact, dry_run):
            changed.append(path)
    return changed


def drop_notes(store: Store, ids: list[str]) -> None:
    """Removes the store's notes, such as the last refusal, if any word in them may be an id.

    An error can quote any cell, and the next run writes its note again.
    """
    mention = re.compile(rf"(?<![^\W_])(?:{'|'.join(map(re.escape, ids))})(?![^\W_])", re.I)
    for path in store.root.glob("*.json"):
        if path.name != HEAD_NAME and mention.search(_unescaped(path.read_text("utf-8"))):
            path.unlink()


def _unescaped(json_text: str) -> str:
    return json_text.encode("ascii", "backslashreplace").decode("unicode_escape", "replace")


def _files_beside_store(store: Store) -> Iterator[Path]:
    for folder, subfolders, names in os.walk(store.project):
        if Path(folder) == store.root or "pyvenv.cfg" in names:
            subfolders.clear()
        else:
            yield from (Path(folder, name) for name in sorted(names))


def _is_report(path: Path) -> bool:
    """Whether `liftloop report` wrote a file, under whichever name."""
    if path.is_symlink() or not path.is_file() or not os.access(path, os.R_OK):
        return False
    with path.open("rb") as file:
        return _REPORT_TITLE in file.read(_TITLE_BYTES)


def _redact_report(store: Store, path: Path, redact: Redactor, dry_run: bool) -> bool:
    page = path.read_bytes().decode(errors="surrogateescape")
    redacted = redact(page)
    if redacted != page and not dry_run:
        with store.temporary() as temporary:
            temporary.write_bytes(redacted.encode(errors="surrogateescape"))
            shutil.copymode(path, temporary)
            move_durably(temporary, path)
    return redacted != page


def _redact_database(path: Path, redact: Redactor, dry_run: bool) -> bool:
    """Redacts every text of Prefect's logs, states and summaries, and empties the free pages."""
    is_changed = False
    try:
        with closing(sqlite3.connect(path, timeout=60)) as db:
            db.create_function("redact", 1, redact)
            columns = db.execute(
                "SELECT t.name, c.name FROM sqlite_master t, pragma_table_info(t.name) c "
                "WHERE t.type = 'table'"
            )
            for table, column in (map(sql_name, names) for names in columns.fetchall()):
                mentions = (
                    f"typeof({column}) = 'text' AND (instr({column}, ?) OR instr({column}, ?)) "
                    f"AND redact({column}) != {column}"
                )
                if db.execute(f"SELECT 1 FROM {table} WHERE {mentions}", MARKS).fetchone():
                    is_changed = True
                    if not dry_run:
                        update = f"UPDATE {table} SET {column} = redact({column}) WHERE {mentions}"
                        db.execute(update, MARKS)
            if not dry_run:  # also if nothing changed, as a kill may have come before this
                db.commit()
                db.execute("VACUUM")
                db.execute("PRAGMA wal_checkpoint(TRUNCATE)")
    except sqlite3.Error as error:
        raise LiftloopError(
            f"Could not search {path}: {error}. Stop `liftloop serve`, or delete that file, and "
            "run `liftloop forget` again."
        ) from None
    return is_changed
