"""What erasure and retention ask of every command that runs rounds."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

from liftloop.flows.privacy.expiry import record_expiry
from liftloop.schemas.config import Config
from liftloop.warehouse.clean import remove_unused
from liftloop.warehouse.erasing import ADVICE, finish_erasure, read_key, unfinished_erasure
from liftloop.warehouse.ledger import Ledger

log = logging.getLogger("liftloop")


@contextmanager
def keeping_privacy(ledger: Ledger, config: Config, last: str) -> Iterator[None]:
    """Finishes an erasure that was killed, and after the rounds up to `last` lets old rows expire.

    Rows that were only read, or that a killed run or expiry left, go even if a round fails.
    """
    read_key(ledger)
    unfinished = unfinished_erasure(ledger)
    if unfinished == "recorded":
        finish_erasure(ledger)
    elif unfinished:
        log.warning(ADVICE[unfinished])
    try:
        yield
        # A round must not close unless it has just been seen to be up to date.
        if last >= max(ledger.current(), default=""):
            record_expiry(ledger, config)
    finally:
        if config.retention.weeks or ledger.removals.closed_through:
            # A commit that failed may have left its entry, so the chain is read afresh.
            remove_unused(Ledger(ledger.store), keeps_cache=True)
