"""A program written against a release keeps working."""

import json
from pathlib import Path

import pytest

from tests.promises.surface import broken_promises, describe

RELEASES = sorted((Path(__file__).parent / "released").glob("*.json"))


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_nothing_released_is_removed_or_changed(release):
    assert broken_promises(json.loads(release.read_text()), describe()) == []


RELEASED = {"f": "callable", "f(a)": "required", "f(b)": "default 1"}


@pytest.mark.parametrize(
    ("current", "expected"),
    [
        (RELEASED | {"f(c)": "default 2", "g": "callable", "g(a)": "required"}, []),
        (RELEASED | {"f(a)": "default 0"}, []),
        ({"f": "callable", "f(a)": "required"}, ["f(b) is gone"]),
        (RELEASED | {"f(b)": "default 2"}, ["f(b) was default 1 and is now default 2"]),
        (RELEASED | {"f(b)": "required"}, ["f(b) was default 1 and is now required"]),
        (RELEASED | {"f(c)": "required"}, ["f(c) is new and required"]),
    ],
)
def test_additions_pass_and_breaks_fail(current, expected):
    assert broken_promises(RELEASED, current) == expected
