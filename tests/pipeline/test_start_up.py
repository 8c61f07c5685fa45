import os
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from liftloop import loading
from liftloop.flows.serving.server_process import on_one_core


@pytest.fixture
def library(tmp_path, monkeypatch):
    """Loads a library with the given source. It imports `extra`, which it seldom needs."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setitem(loading._UNUSED_IMPORTS, "library", ("extra",))
    (tmp_path / "extra.py").write_text("ANSWER = 42")

    def load(source):
        (tmp_path / "library.py").write_text(source)
        loading.load("library")
        return sys.modules["library"]

    yield load
    for name in ("library", "extra"):
        sys.modules.pop(name, None)


def test_what_a_library_seldom_needs_is_imported_at_its_first_use(library):
    loaded = library("import extra")
    assert "extra" not in sys.modules
    assert loaded.extra.ANSWER == 42
    assert sys.modules["extra"].__file__.endswith("extra.py")


def test_a_library_may_use_it_while_it_is_imported(library):
    assert library("from extra import ANSWER").ANSWER == 42
    assert sys.modules["extra"].__file__.endswith("extra.py")


def test_one_that_is_imported_already_is_left_alone(library):
    import extra

    assert library("import extra").extra is extra is sys.modules["extra"]


@pytest.mark.skipif(not hasattr(os, "sched_getaffinity"), reason="needs Linux")
def test_threads_from_a_servers_start_get_every_core_back():
    cores = os.sched_getaffinity(0)
    with ThreadPoolExecutor(1) as pool:
        with on_one_core():
            assert len(pool.submit(os.sched_getaffinity, 0).result()) == 1
        assert pool.submit(os.sched_getaffinity, 0).result() == os.sched_getaffinity(0) == cores
