"""Tells people how a run went: an artifact in Prefect's UI, and a webhook for failures."""

import logging
import os
import re
from pathlib import Path

import httpx
from prefect.artifacts import create_markdown_artifact

from liftloop.cells import cell
from liftloop.schemas.config.schedule import Schedule
from liftloop.warehouse.store import Store
from liftloop.warehouse.summary import summarise
from liftloop.warehouse.summary_sections import Section

log = logging.getLogger("liftloop")


def leave_summary(project: Path, round_id: str) -> None:
    """Attaches a published round's summary to the current flow run."""
    _attach(summarise(Store(project), round_id))


def leave_failure(title: str, message: str) -> None:
    """Attaches the reason why nothing was published to the current flow run."""
    _attach([Section(title, notes=message.splitlines())])


def call_webhook(
    schedule: Schedule, project: Path, round_id: str, state: str, message: str
) -> None:
    """Posts a failed run's `state` and `message`, if a webhook is configured.

    A failure of the call itself is only logged, and never with the URL, which is a secret.
    """
    if schedule.webhook_env is None:
        return
    text = f"liftloop {project.name} {round_id} {state}: {message}"
    body = {
        "project": project.name,
        "round_id": round_id,
        "state": state,
        "message": message,
        "text": text,
    }
    request_log = logging.getLogger("httpx")  # it logs each request's URL
    was_disabled = request_log.disabled
    request_log.disabled = True
    try:
        httpx.post(os.environ[schedule.webhook_env], json=body, timeout=15).raise_for_status()
    except (KeyError, httpx.HTTPError, httpx.InvalidURL) as error:
        log.warning(
            f"The webhook in {schedule.webhook_env} could not be called ({type(error).__name__})."
        )
    finally:
        request_log.disabled = was_disabled


def _attach(sections: list[Section]) -> None:
    blocks = []
    for section in sections:
        blocks.append(f"**{_escaped(section.title)}**")
        if section.rows:
            rows = [map(_escaped, section.columns), ["---"] * len(section.columns)]
            rows += [map(_escaped, map(cell, row)) for row in section.rows]
            blocks.append("\n".join(f"| {' | '.join(row)} |" for row in rows))
        blocks += map(_escaped, section.notes)
    create_markdown_artifact("\n\n".join(blocks), key="liftloop-round")


def _escaped(text: str) -> str:
    """Users' text, with nothing left that Markdown would read as markup."""
    one_line = " ".join(text.splitlines())
    return re.sub(r"[\\`*_\[\]<>|&!#~]", lambda match: f"&#{ord(match[0])};", one_line)
