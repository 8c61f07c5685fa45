import pytest

from liftloop.flows import sequence
from liftloop.warehouse.ledger import Ledger
from liftloop.warehouse.store import Store


class Validated:
    """A project that runs only the stages under test."""

    def __init__(self, project):
        self.project, self.path, self.sql = project, project.path, project.sql

    def run(self, round_id="2026-W01"):
        self.project.run(round_id)
        return self

    def parts(self, name, round_id="2026-W01"):
        manifest = Ledger(Store(self.path)).latest(round_id)
        return [part for _, output, part in manifest.artifacts() if output == name]

    def rows(self, name, round_id="2026-W01"):
        import pyarrow as pa

        return pa.concat_tables(
            Store(self.path).get(part) for part in self.parts(name, round_id)
        ).to_pandas()

    def reasons(self, source):
        found = self.sql(f"SELECT row, reason FROM quarantine WHERE source = '{source}'")
        return dict(zip(found["row"], found["reason"], strict=True))

    def failed(self, name):
        return self.sql(f"SELECT * FROM checks WHERE name = '{name}' AND NOT passed")[
            "campaign_id"
        ].tolist()


@pytest.fixture
def validated(make_project, monkeypatch):
    stages = [
        stage for stage in sequence.STAGES if stage.name in ("validate", "balance", "audience")
    ]
    monkeypatch.setattr(sequence, "STAGES", stages)

    def make(config, files, share=1.0, name="project"):
        head = f'[project]\nstart = "2026-W01"\n[validation]\nmax_bad_share = {share}\n'
        return Validated(make_project(head + config, files, name))

    return make
