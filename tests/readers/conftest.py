import pytest

from liftloop.readers.formats import text


@pytest.fixture
def small_blocks(monkeypatch):
    """Makes a file of a few hundred lines span many blocks."""
    monkeypatch.setattr(text, "FIRST_BLOCK_BYTES", 256)
    monkeypatch.setattr(text, "BLOCK_BYTES", 256)
