"""The key to the forgotten units, and the last steps of an erasure, which a kill can cut short.

The file `erasing` exists from an erasure's first write to its last. It holds the number of
erasures that the chain had before, which tells whether this one's entry was committed.
"""

import hashlib
import secrets
import shutil
from typing import Literal

from liftloop.errors import AuditError
from liftloop.warehouse.clean import remove_unused
from liftloop.warehouse.database import WAREHOUSE_NAME, refresh
from liftloop.warehouse.ledger import Ledger

KEY_NAME = "forgotten.key"
_MARKER_NAME = "erasing"
_KEY_BYTES = 12  # spelled as the 16 characters that SipHash takes

Unfinished = Literal["not recorded", "recorded"]
ADVICE: dict[Unfinished, str] = {
    "not recorded": "A `liftloop forget` was cut short, and its units are not forgotten. Run it "
    "again with the same ids.",
    "recorded": "A `liftloop forget` was cut short, and old files still hold its units. Run it "
    "again, or `liftloop run`.",
}


def read_key(ledger: Ledger) -> str:
    """The key under which the chain's erasures hashed their ids."""
    path = ledger.store.root / KEY_NAME
    key = path.read_bytes() if path.is_file() else b""
    found = hashlib.sha256(key).hexdigest()
    if any(units.key_sha256 != found for units in ledger.removals.forgotten):
        raise AuditError(
            f"{path} is missing or changed, so forgotten units cannot be kept out. "
            "Restore it from a backup."
        )
    return key.decode()


def key_for_erasure(ledger: Ledger) -> str:
    """The store's key. The first erasure makes it."""
    if not ledger.removals.forgotten:
        ledger.store.write_text(ledger.store.root / KEY_NAME, secrets.token_urlsafe(_KEY_BYTES))
    (ledger.store.root / KEY_NAME).chmod(ledger.store.file_mode())
    return read_key(ledger)


def begin_erasure(ledger: Ledger) -> None:
    """Notes that an erasure is under way."""
    ledger.store.write_text(ledger.store.root / _MARKER_NAME, str(len(ledger.removals.erasures)))


def unfinished_erasure(ledger: Ledger) -> Unfinished | None:
    """How far an erasure has come that is under way or was killed, or None if there is none."""
    try:
        before = (ledger.store.root / _MARKER_NAME).read_text()
    except FileNotFoundError:
        return None
    return "not recorded" if before == str(len(ledger.removals.erasures)) else "recorded"


def finish_erasure(ledger: Ledger) -> None:
    """Removes all that the chain no longer refers to, and the warehouse that was built from it."""
    store = ledger.store
    # The old warehouse goes whether or not a new one can be built.
    for name in (f"{WAREHOUSE_NAME}.wal", WAREHOUSE_NAME):
        (store.project / name).unlink(missing_ok=True)
    shutil.rmtree(store.project / f"{WAREHOUSE_NAME}.tmp", ignore_errors=True)
    remove_unused(ledger, keeps_cache=False)
    if ledger.entries:
        refresh(store, force=True)
    (store.root / _MARKER_NAME).unlink()
