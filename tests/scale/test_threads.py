import threading
import time
from itertools import count, islice

import pytest

from liftloop import DataError
from liftloop.tasks.engine.fanout import map_in_threads


@pytest.fixture(autouse=True)
def _three_threads(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "3")


def test_pieces_run_together_and_come_back_in_order():
    together = threading.Barrier(3, timeout=30)

    def piece(number):
        together.wait()
        time.sleep(0.02 * (2 - number % 3))
        return number

    assert list(map_in_threads(piece, range(6))) == list(range(6))


def test_only_a_few_pieces_are_ahead_of_the_reader():
    numbers = count()
    assert list(islice(map_in_threads(abs, numbers), 5)) == list(range(5))
    assert next(numbers) <= 9


def test_no_piece_outlives_an_error():
    active = set()

    def piece(number):
        if number == 0:
            raise DataError("row 7 is wrong")
        active.add(number)
        time.sleep(0.05)
        active.remove(number)

    with pytest.raises(DataError, match="row 7"):
        list(map_in_threads(piece, range(50)))
    assert not active
