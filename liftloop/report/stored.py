"""Turns the page that a round stored into one file that needs nothing else.

The chart library is the same in every round, and the manifest does not exist until the round is over. So the stored
page has a slot for each, which is filled here. Users' text cannot imitate a slot, as its `<` is always escaped.
"""

import re
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path

from liftloop.errors import ConfigError
from liftloop.report.templates import environment
from liftloop.schemas.manifest import Manifest
from liftloop.warehouse.ledger import Ledger
from liftloop.warehouse.store import Store, open_store

_SLOT = re.compile(r"<!--(library|lineage)-->")
_NOTICE = "/* Vega, Vega-Lite, Vega-Embed: BSD 3-Clause, (c) University of Washington Interactive Data Lab */"


def write_report(
    project: str | Path = ".", round_id: str | None = None, output: str | Path | None = None
) -> Path:
    """Writes the report of a round (default: the latest) or of a run as one HTML file, and gives its path.

    Without `output` it goes in the project folder, as report.html or, for a named round, report-<round>.html.
    """
    store = open_store(Path(project))
    run = Ledger(store).find(round_id)
    record = run.stage("report")
    if record is None or "report" not in record.outputs:
        raise ConfigError(
            f"Run {run.run_id} stored no report. `liftloop backfill --to {run.round_id}` adds one."
        )
    page = store.checked_path(record.outputs["report"][0]).read_text(encoding="utf-8")
    path = (
        Path(output)
        if output
        else Path(project) / (f"report-{round_id}.html" if round_id else "report.html")
    )
    if path.is_dir():
        raise ConfigError(
            f"{path} is a folder. Give the file's name, such as {path / 'report.html'}."
        )
    text = complete(page, _library(store), run)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text, encoding="utf-8")
    return path


def complete(page: str, library: str, run: Manifest | None = None) -> str:
    """A page from `render`, with the chart library and, given its run, the lineage."""
    parts = {
        "library": f"<script type='module'>{_NOTICE}\n{library}</script>",
        "lineage": environment().get_template("lineage.j2").render(run=run) if run else "",
    }
    return _SLOT.sub(lambda slot: parts[slot[1]], page)


def chart_library() -> str:
    """Vega, Vega-Lite and Vega-Embed as one script. It is made without the network, and takes a few seconds."""
    import vl_convert
    from altair import SCHEMA_VERSION

    release = "_".join(SCHEMA_VERSION.split(".")[:2])
    return vl_convert.javascript_bundle(vl_version=release)  # type: ignore[call-arg]  # its stub lacks a default


def _library(store: Store) -> str:
    path = store.cache / f"charts-{version('altair')}-{version('vl-convert-python')}.js"
    with suppress(OSError):
        return path.read_text(encoding="utf-8")
    library = chart_library()
    with suppress(OSError):  # a project that cannot be written to still has its reports
        store.write_text(path, library)
    return library
