"""Alerts and the notes of unfinished runs, without a Prefect server."""

import json
import logging
import socket
import subprocess
import sys
from datetime import UTC, datetime
from types import SimpleNamespace

import pytest

from liftloop.flows.serving import webhook
from liftloop.flows.serving.alerts import alert_on_killed_runs, alert_on_state, allow_alert
from liftloop.flows.serving.webhook import Alert, payload, post
from liftloop.warehouse.running import noting_run, unfinished_runs
from liftloop.warehouse.store import Store
from tests.pipeline import shop
from tests.pipeline.served import receiver

HOOKED = shop.CONFIG + '[schedule]\nwebhook_env = "HOOK"\n'
ALERT = Alert("shop", "2025-W02", "refused", "Campaign <!channel> & [x](https://example.com)")
TEAMS = "https://example.com/workflows/1"
RUN_THAT_HANGS = """
import sys
from pathlib import Path
from liftloop.warehouse.running import noting_run
from liftloop.warehouse.store import Store
with noting_run(Store(Path(sys.argv[1])), "2025-W02", "run-1"):
    print(flush=True)
    input()
"""


@pytest.fixture
def hook(monkeypatch):
    monkeypatch.setattr(webhook, "PAUSES_SECONDS", (0, 0))
    with receiver() as server:
        monkeypatch.setenv("HOOK", f"{server.url}/s3cret")
        yield server


def end_run(project, kind, **parameters):
    """Calls the hook as Prefect does for the run on the Monday after 2025-W02."""
    run = SimpleNamespace(
        id="run-1",
        parameters={"project": str(project.path), **parameters},
        expected_start_time=datetime(2025, 1, 13, 6, tzinfo=UTC),
    )
    state = SimpleNamespace(
        name=kind,
        message=None,
        is_failed=lambda: kind == "Failed",
        is_crashed=lambda: kind == "Crashed",
    )
    alert_on_state(None, run, state)


def test_the_payload_keeps_its_keys_and_pings_nobody():
    body = payload(ALERT, "https://hooks.slack.com/services/1")
    assert body == {
        "project": "shop",
        "round_id": "2025-W02",
        "state": "refused",
        "message": ALERT.message,
        "text": "liftloop shop 2025-W02 refused: Campaign &lt;!channel&gt; &amp; "
        "[x](https://example.com)",
    }
    for_teams = payload(ALERT, TEAMS)
    assert body.items() <= for_teams.items()
    assert for_teams["type"] == "message"
    (attachment,) = for_teams["attachments"]
    assert attachment["contentType"] == "application/vnd.microsoft.card.adaptive"
    assert attachment["content"]["type"] == "AdaptiveCard"
    assert attachment["content"]["body"][-1] == {
        "type": "RichTextBlock",
        "inlines": [{"type": "TextRun", "text": ALERT.message}],
    }


@pytest.mark.parametrize("character", ["<", '"', "\x01", "\udc80", "😀"], ids=ascii)
def test_a_long_message_fits_slack_and_teams(character):
    body = payload(Alert("shop", "2025-W02", "failed", character * 50_000), TEAMS)
    assert len(body["text"]) <= 4000
    assert body["text"].count("&") == body["text"].count("&lt;")
    assert len(json.dumps(body, ensure_ascii=False).encode()) < 21_000


@pytest.mark.parametrize(
    ("statuses", "posts", "arrives"),
    [([503, 429], 3, True), ([500] * 3, 3, False), ([404], 1, False)],
)
def test_a_busy_hook_is_tried_again_and_its_url_is_never_logged(
    hook, caplog, statuses, posts, arrives
):
    caplog.set_level(logging.DEBUG)
    hook.statuses += statuses
    assert post(ALERT, "HOOK") == arrives
    assert len(hook.calls) == posts
    assert ("could not be called" in caplog.text) != arrives
    assert "s3cret" not in caplog.text


@pytest.mark.parametrize("url", ["", "s3cret", "http://[s3cret", "http://127.0.0.1:{port}/s3cret"])
def test_a_broken_hook_only_warns(hook, caplog, monkeypatch, url):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        monkeypatch.setenv("HOOK", url.format(port=closed.getsockname()[1]))
        assert not post(ALERT, "HOOK")
    assert "HOOK" in caplog.text
    assert "s3cret" not in caplog.text


def test_two_hooks_of_one_run_send_one_alert(hook, make_project):
    project = make_project(HOOKED, {"store/lock": ""})
    end_run(project, "Cancelling")
    end_run(project, "Crashed")
    allow_alert(project.path, "run-1")  # it is retried by hand
    end_run(project, "Failed")
    assert [(call["state"], call["round_id"]) for call in hook.calls] == [
        ("cancelled", "2025-W02"),
        ("failed", "2025-W02"),
    ]


def test_a_config_that_cannot_be_read_is_alerted_on(hook, make_project):
    end_run(make_project("[project"), "Failed", webhook_env="HOOK")
    assert [call["round_id"] for call in hook.calls] == ["(unknown round)"]


def test_status_and_the_next_run_tell_a_killed_run_from_a_running_one(hook, finished, cli):
    program = [sys.executable, "-c", RUN_THAT_HANGS, finished.path]
    with subprocess.Popen(program, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as run:
        run.stdout.readline()
        said = cli("status", "--project", finished.path).out
        assert "going on" in said
        assert "killed" not in said
        alert_on_killed_runs(finished.path, "HOOK")
        assert not hook.calls
        run.kill()
    assert "was killed" in cli("status", "--project", finished.path).out
    for _ in range(2):
        alert_on_killed_runs(finished.path, "HOOK")
    assert [call["state"] for call in hook.calls] == ["crashed"]
    finished.run(shop.WEEKS[-1])
    assert (
        cli("status", "--project", finished.path, "--format", "json").json()["unfinished"] is None
    )


@pytest.mark.parametrize(("error", "states"), [(KeyboardInterrupt, ["interrupted"]), (OSError, [])])
def test_a_run_that_raises_was_not_killed(tmp_path, error, states):
    with pytest.raises(error), noting_run(Store(tmp_path), "2025-W02"):
        raise error
    assert [run.state for run in unfinished_runs(Store(tmp_path))] == states
