"""Turns the page that a round stored into one file that needs nothing else.

The chart library is the same in every round, and the manifest does not exist until the round is
over. So the stored page has a slot for each, which is filled here. Users' text cannot imitate a
slot, as its `<` is always escaped.
"""

import re
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path

from liftloop.errors import ConfigError
from liftloop.report.templates import environment
from liftloop.schemas.manifest import Manifest
from liftloop.warehouse.inventory import Inventory, load_inventory
from liftloop.warehouse.ledger import Ledger
from liftloop.warehouse.store import Store, open_store

_SLOT = re.compile(r"<!--(library|lineage)-->")
_LICENCE_NOTICE = (
    "/* Vega, Vega-Lite, Vega-Embed: BSD 3-Clause, "
    "(c) University of Washington Interactive Data Lab */"
)


def write_report(
    project: str | Path = ".", round_id: str | None = None, output: str | Path | None = None
) -> Path:
    """Writes a round's report as one HTML file.

    Args:
        project: The project's folder.
        round_id: A round or one of its runs. Default: the latest round.
        output: The file to write. Default: report.html in the project's folder, or for a named
            round report-<round>.html.

    Returns:
        The file's path.
    """
    store = open_store(Path(project))
    run = Ledger(store).find(round_id)
    record = run.stage("report")
    if record is None or "report" not in record.outputs:
        raise ConfigError(
            f"Run {run.run_id} stored no report. `liftloop backfill --to {run.round_id}` adds one."
        )
    page = store.checked_path(record.outputs["report"][0]).read_text(encoding="utf-8")
    default_name = f"report-{round_id}.html" if round_id else "report.html"
    path = Path(output) if output else Path(project) / default_name
    if path.is_dir():
        raise ConfigError(
            f"{path} is a folder. Give the file's name, such as {path / 'report.html'}."
        )
    is_current = Ledger(store).current()[run.round_id].run_id == run.run_id
    inventory = load_inventory(store, run.round_id) if is_current else None
    text = complete(page, _cached_chart_library(store), run, inventory)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text, encoding="utf-8")
    return path


def complete(
    page: str, library: str, run: Manifest | None = None, inventory: Inventory | None = None
) -> str:
    """Fills the slots of a page.

    Args:
        page: The result of `render`.
        library: The result of `chart_library`.
        run: The run whose lineage to show. Without one, that section is left out.
        inventory: Where the rows of all files went, to show in that section.
    """
    fillings = {
        "library": f"<script type='module'>{_LICENCE_NOTICE}\n{library}</script>",
        "lineage": environment().get_template("lineage.j2").render(run=run, inventory=inventory)
        if run
        else "",
    }
    return _SLOT.sub(lambda slot: fillings[slot[1]], page)


def chart_library() -> str:
    """Bundles Vega, Vega-Lite and Vega-Embed as one script, offline, in a few seconds."""
    import vl_convert
    from altair import SCHEMA_VERSION

    major, minor, *_ = SCHEMA_VERSION.split(".")
    # The stub lacks the default of an argument.
    return vl_convert.javascript_bundle(vl_version=f"{major}_{minor}")  # type: ignore[call-arg]


def _cached_chart_library(store: Store) -> str:
    path = store.cache / f"charts-{version('altair')}-{version('vl-convert-python')}.js"
    with suppress(OSError):
        return path.read_text(encoding="utf-8")
    library = chart_library()
    with suppress(OSError):  # a project that cannot be written to still has its reports
        store.write_text(path, library)
    return library
