"""Posts an alert as JSON that Slack, Teams and plain receivers can each read."""

import html
import logging
import os
import re
import time
from dataclasses import asdict, dataclass, replace
from http import HTTPStatus
from typing import Any
from urllib.parse import urlsplit

import httpx

log = logging.getLogger("liftloop")

# Slack splits a text of over 4,000 characters, and Teams refuses a body of over 28 KB.
_MOST_BYTES = 3000
_SLACK_HOSTS = ("hooks.slack.com", "hooks.slack-gov.com")
_CONTROL_CHARACTERS = re.compile(r"[\x00-\x09\x0b-\x1f\x7f]")
_TIMEOUT_SECONDS = 15
PAUSES_SECONDS = (1, 4)  # before the second and the third try


@dataclass(frozen=True)
class Alert:
    """Says that a run did not complete.

    Attributes:
        project: The name of the project's folder.
        round_id: The round that the run was for.
        state: `waiting`, `refused`, `failed`, `crashed` or `cancelled`; or `stopped`, of `serve`.
        message: Why.
    """

    project: str
    round_id: str
    state: str
    message: str


def payload(alert: Alert, url: str) -> dict[str, Any]:
    """The alert's own fields, a `text` for Slack, and a card for Teams."""
    alert = replace(alert, project=_clipped(alert.project), message=_clipped(alert.message))
    title = f"liftloop {alert.project} {alert.round_id} {alert.state}"
    # Slack reads mentions and links between < and >.
    text = _clipped(html.escape(f"{title}: {alert.message}", quote=False))
    body = asdict(alert) | {"text": re.sub(r"&\w*…$", "…", text)}
    # Slack, and the servers that copy its hooks, mean something else by the card's two keys.
    address = urlsplit(url)
    if address.hostname in _SLACK_HOSTS or address.path.startswith("/hooks/"):
        return body
    return body | {"type": "message", "attachments": [_card(title, alert.message)]}


def post(alert: Alert, variable: str) -> bool:
    """Posts to the URL in an environment variable, and says whether that may have arrived.

    A failure is only logged, and never with the URL, which is a secret.
    """
    url = os.environ.get(variable, "").strip()
    if not url:
        log.warning(f"No alert was sent: {variable} is not set for this process.")
        return False
    for pause in (*PAUSES_SECONDS, None):
        try:
            response = _post_unlogged(url, payload(alert, url))
        except (httpx.ConnectError, httpx.ConnectTimeout) as error:
            fault = type(error).__name__
        except Exception as error:  # its words may quote the URL
            _warn(variable, type(error).__name__)
            # An answer that never came may be to a post that did, so it is not sent again.
            return isinstance(error, httpx.ReadTimeout | httpx.ReadError)
        else:
            if response.is_success:
                return True
            fault = f"HTTP {response.status_code}"
            is_busy = response.status_code == HTTPStatus.TOO_MANY_REQUESTS
            if not (is_busy or response.is_server_error):
                break
        if pause is not None:
            time.sleep(pause)
    _warn(variable, fault)
    return False


def _warn(variable: str, fault: str) -> None:
    log.warning(f"The webhook in {variable} could not be called ({fault}).")


def _post_unlogged(url: str, body: dict[str, Any]) -> httpx.Response:
    def hides_url(record: logging.LogRecord) -> bool:
        return False

    request_log = logging.getLogger("httpx")  # it logs each request's URL
    request_log.addFilter(hides_url)
    try:
        return httpx.post(url, json=body, timeout=_TIMEOUT_SECONDS)
    finally:
        request_log.removeFilter(hides_url)


def _card(title: str, message: str) -> dict[str, Any]:
    """An Adaptive Card. Unlike a TextBlock, a TextRun is not read as Markdown."""
    runs = [
        {"type": "TextRun", "text": title, "weight": "Bolder"},
        {"type": "TextRun", "text": message},
    ]
    return {
        "contentType": "application/vnd.microsoft.card.adaptive",
        "contentUrl": None,
        "content": {
            "$schema": "http://adaptivecards.io/schemas/adaptive-card.json",
            "type": "AdaptiveCard",
            "version": "1.2",
            "body": [{"type": "RichTextBlock", "inlines": [run]} for run in runs],
        },
    }


def _clipped(text: str) -> str:
    """The text as valid UTF-8 without control characters, cut short if it is too long."""
    encoded = _CONTROL_CHARACTERS.sub(" ", text).encode(errors="replace")
    if len(encoded) <= _MOST_BYTES:
        return encoded.decode()
    return encoded[:_MOST_BYTES].decode(errors="ignore") + "…"
