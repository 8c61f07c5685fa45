"""Tells that a file is as it was, without reading it."""

import os
import time

# File times are coarse, so a file changed this recently could change again and keep them.
RACY_SECONDS = 2.0


def stamp_of(status: os.stat_result) -> str:
    """A file's size, times and inode, as one text."""
    facts = (status.st_size, status.st_mtime_ns, status.st_ctime_ns, status.st_dev, status.st_ino)
    return ":".join(map(str, facts))


def settled_stamp(status: os.stat_result) -> str | None:
    """A file's stamp, or None if it has only just changed."""
    seconds_since_change = time.time() - max(status.st_mtime, status.st_ctime)
    return None if seconds_since_change < RACY_SECONDS else stamp_of(status)
