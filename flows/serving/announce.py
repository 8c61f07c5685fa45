"""Tells people how a run went, with an artifact in Prefect's UI."""

import logging
import re
from pathlib import Path

from prefect.artifacts import create_markdown_artifact

from liftloop.cells import cell
from liftloop.warehouse.looks import describe_not_looked_at, not_looked_at
from liftloop.warehouse.store import Store
from liftloop.warehouse.summary import summarise
from liftloop.warehouse.summary_sections import Section

log = logging.getLogger("liftloop")


def leave_summary(project: Path, round_id: str) -> None:
    """Attaches a published round's summary to the current flow run."""
    store = Store(project)
    sections = summarise(store, round_id)
    if notes := describe_not_looked_at(not_looked_at(store)):
        sections.append(Section("Late rows", notes=notes))
    _attach(sections)


def leave_failure(title: str, message: str) -> None:
    """Attaches the reason why nothing was published to the current flow run."""
    _attach([Section(title, notes=message.splitlines())])


def _attach(sections: list[Section]) -> None:
    blocks = []
    for section in sections:
        blocks.append(f"**{_escaped(section.title)}**")
        if section.rows:
            rows = [map(_escaped, section.columns), ["---"] * len(section.columns)]
            rows += [map(_escaped, map(cell, row)) for row in section.rows]
            blocks.append("\n".join(f"| {' | '.join(row)} |" for row in rows))
        blocks += map(_escaped, section.notes)
    try:
        create_markdown_artifact("\n\n".join(blocks), key="liftloop-round")
    except Exception as error:  # it must not take the place of the run's own result
        log.warning(f"The summary could not be left in Prefect ({type(error).__name__}).")


def _escaped(text: str) -> str:
    """Users' text, with nothing left that Markdown would read as markup."""
    one_line = " ".join(text.splitlines())
    return re.sub(r"[\\`*_\[\]<>|&!#~]", lambda match: f"&#{ord(match[0])};", one_line)
