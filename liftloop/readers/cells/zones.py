"""Finds the time zone that a time names, such as America/New_York or CEST."""

from datetime import datetime, timedelta, timezone, tzinfo
from functools import cache
from zoneinfo import ZoneInfo, available_timezones

from liftloop.readers.cells.parsing import Unreadable

# Abbreviations with one usual meaning. CST, IST and BST have several.
_HOURS_FROM_UTC = {
    "est": -5, "edt": -4, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7,
    "akst": -9, "akdt": -8, "hst": -10, "brt": -3,
    "wet": 0, "west": 1, "cet": 1, "cest": 2, "mez": 1, "mesz": 2, "eet": 2, "eest": 3, "msk": 3,
    "sast": 2, "sgt": 8, "hkt": 8, "jst": 9, "kst": 9,
    "awst": 8, "acst": 9.5, "acdt": 10.5, "aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13,
}  # fmt: skip
_NORTH_AMERICAN = {"et": "us/eastern", "ct": "us/central", "mt": "us/mountain", "pt": "us/pacific"}


def in_named_zone(clock_time: datetime, name: str, home: ZoneInfo) -> datetime:
    """The moment at which the clocks of a named zone show a time.

    Args:
        clock_time: The time, with no zone.
        name: The zone's name or abbreviation, in lower case.
        home: The source's zone, whose own abbreviations come first.

    Raises:
        Unreadable: The name is of no zone, or of several.
    """
    for fold in (0, 1):  # The abbreviation tells the two showings of a repeated hour apart.
        at_home = clock_time.replace(tzinfo=home, fold=fold)
        if (at_home.tzname() or "").lower() == name:
            return at_home
    return clock_time.replace(tzinfo=_zone_named(name))


def _zone_named(name: str) -> tzinfo:
    if name in _HOURS_FROM_UTC:
        return timezone(timedelta(hours=_HOURS_FROM_UTC[name]))
    key = _keys_by_lower_case().get(_NORTH_AMERICAN.get(name, name))
    if key is None:
        raise Unreadable(f"{name.upper()} names no single time zone; set the source's timezone")
    return ZoneInfo(key)


@cache
def _keys_by_lower_case() -> dict[str, str]:
    return {key.lower(): key for key in available_timezones()}
