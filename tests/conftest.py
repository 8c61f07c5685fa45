import json
import os
from dataclasses import dataclass
from pathlib import Path

import pytest

from liftloop import Project
from liftloop.cli.main import main

ROOT = Path(__file__).parent.parent


@pytest.fixture(scope="session")
def public_data():
    """Gives the path of a public data file, or skips. docs/development.md lists the sources."""
    folder = os.environ.get("LIFTLOOP_PUBLIC_DATA")

    def find(name):
        if not folder or not Path(folder, name).exists():
            pytest.skip(f"{name} is absent: set LIFTLOOP_PUBLIC_DATA to a folder that holds it")
        return Path(folder, name)

    return find


@pytest.fixture
def make_project(tmp_path):
    """Writes a config and files (frames, text or bytes), and gives a Project that skips Prefect."""

    def make(config, files=None, name="project"):
        folder = tmp_path / name
        for file_name, content in {"liftloop.toml": config, **(files or {})}.items():
            path = folder / file_name
            path.parent.mkdir(parents=True, exist_ok=True)
            if isinstance(content, str | bytes):
                path.write_bytes(content.encode() if isinstance(content, str) else content)
            elif path.suffix == ".parquet":
                content.to_parquet(path, index=False)
            else:
                content.to_csv(path, index=False)
        return Project(folder, prefect=False)

    return make


@dataclass
class Finished:
    code: int
    out: str
    err: str

    def json(self):
        assert self.code == 0, self.err
        return json.loads(self.out)


@pytest.fixture
def cli(capsys, monkeypatch):
    """Runs the command line in this process."""
    monkeypatch.setenv("LIFTLOOP_DEBUG", "1")

    def run(*arguments):
        capsys.readouterr()
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return Finished(stop.value.code or 0, *capsys.readouterr())

    return run
