import pandas as pd
import pytest

from liftloop.flows import sequence
from liftloop.tasks.engine.state import find_output
from liftloop.warehouse.ledger import Ledger
from liftloop.warehouse.store import Store


@pytest.fixture
def only_stages(monkeypatch):
    """Has rounds run the stages that build rows and the given others, which is far quicker."""

    def keep(*others):
        names = {"validate", "events", "build_logs", "build_tests", *others}
        stages = tuple(stage for stage in sequence.STAGES if stage.name in names)
        monkeypatch.setattr(sequence, "STAGES", stages)

    return keep


@pytest.fixture
def stored():
    """Gives an output of a project's rounds as one frame, with the `round` of each row."""

    def read(project, name):
        store = Store(project.path)
        ledger = Ledger(store)
        frames = [
            store.get(part).to_pandas().assign(round=round_id)
            for round_id in project.sql("SELECT round_id FROM runs ORDER BY 1")["round_id"]
            for part in find_output(ledger.latest(round_id).stages, name)
        ]
        return pd.concat(frames, ignore_index=True) if frames else pd.DataFrame()

    return read
