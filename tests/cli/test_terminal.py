"""The live display and the tables on a terminal, and plain output elsewhere."""

import io
import re

import pytest

from liftloop.cli.terminal import Column, print_columns
from tests.cli.screen import on_terminal

ODD_ID = "[red]:smile:\x1b]0;x\x07"
ODD_ID_SHOWN = r"[red]:smile:\x1b]0;x\x07"
PRELUDE = f"""
import logging, logging.config, signal, sys, time
from liftloop.cli.output import print_table, say
from liftloop.cli.progress import progress
log = logging.getLogger("liftloop")
odd = {ODD_ID!r}
def table():
    why = "It should lose a little in every week"
    rows = [(odd, "cut", -1.5, why), ("靴", "keep", 120.25, None)]
    print_table(("campaign", "action", "profit", "why"), rows)
"""
ROUNDS = """
with progress("2026-W03"):
    logging.config.dictConfig({"version": 1, "disable_existing_loggers": False})  # as Prefect does
    log.debug("2026-W01 ingest")
    log.info("2026-W01 computed")
    log.debug("2026-W02 assign: %s", odd)
    log.warning("%s is empty", odd)
    print("[bold]from a library", file=sys.stderr)
    say("a result")
table()
"""
PLAIN_TABLE = [
    "campaign            action  profit  why",
    "------------------  ------  ------  --------------------",
    f"{ODD_ID_SHOWN}  cut       -1.5  It should lose a little in every week",
    "靴                   keep     120.2",
]
MESSAGES = ["2026-W01 computed", f"{ODD_ID_SHOWN} is empty", "[bold]from a library"]


def test_the_display_counts_down_and_leaves_only_messages_and_results():
    shown = on_terminal(PRELUDE + ROUNDS)
    assert any(frame.endswith("3 rounds left 2026-W01 ingest") for frame in shown.frames)
    step = f"2 rounds left 2026-W02 assign: {ODD_ID_SHOWN}"
    assert any(step[:45] in frame for frame in shown.frames)
    assert shown.lines == [
        *MESSAGES,
        "a result",
        "campaign                  action  profit  why",
        "─" * 79,
        f"{ODD_ID_SHOWN}  cut       -1.5  It should lose a little in every week",
        "靴                        keep     120.2",
    ]
    assert "\x1b[31mcut" in shown.raw
    assert "\x1b]" not in shown.raw


def test_piped_results_stay_plain_beside_the_display():
    shown = on_terminal(PRELUDE + ROUNDS, pipe_stdout=True, FORCE_COLOR="1")
    assert shown.piped.decode() == "\n".join(["a result", *PLAIN_TABLE, ""])
    assert shown.lines == MESSAGES


def test_a_dumb_terminal_gets_no_escape_codes():
    shown = on_terminal(PRELUDE + ROUNDS, TERM="dumb")
    assert "\x1b" not in shown.raw
    assert shown.lines == [*MESSAGES, "a result", *PLAIN_TABLE]


def test_a_narrow_terminal_without_colour_loses_no_word():
    shown = on_terminal(PRELUDE + ROUNDS, width=36, NO_COLOR="1")
    assert not re.search(r"\x1b\[([0-9]+;)*[349][0-9]", shown.raw)
    assert max(map(len, shown.frames)) <= 36
    assert any("2 rounds left 2026-W02 assign" in frame for frame in shown.frames)
    words = f"{ODD_ID_SHOWN} cut -1.5 It should lose a little in every week 靴 keep 120.2"
    assert [line.split() for line in shown.lines if line.startswith("2 ")] == [
        ["2", "靴", "keep"],
        ["2", "120.2"],
    ]
    assert set(words.split()) <= set(" ".join(shown.lines).split())


def set_table(monkeypatch, width, **cells):
    """The words of each line of a table, part by part. Columns named `x_...` are numeric."""
    monkeypatch.setenv("COLUMNS", str(width))
    monkeypatch.setenv("TERM", "xterm")
    stream = io.StringIO()
    print_columns(stream, [Column(name, each, name[:2] == "x_") for name, each in cells.items()])
    text = re.sub(r"\x1b\[[0-9;]*m", "", stream.getvalue())
    return [[line.split() for line in part.splitlines()] for part in text.split("\n\n")]


@pytest.mark.parametrize(
    ("methods", "last_row"),
    [
        (["fused", "logs", "logs"], ["b", "logs", "small_test"]),
        (["logs"] * 3, ["3", "3", "small_test"]),
    ],
)
def test_a_status_set_below_its_number_names_its_row(monkeypatch, methods, last_row):
    *_, below = set_table(
        monkeypatch,
        40,
        week=["W01"] * 3,
        id=["a", "a", "b"],
        method=methods,
        x_estimate_of_effect=["1", "2", "3"],
        status=["ok", "ok", "small_test"],
    )
    assert below[-1] == last_row


def test_lining_up_decimal_points_breaks_no_number(monkeypatch):
    numbers = ["-123,456,789,012", "1.234e-07"]
    (table,) = set_table(monkeypatch, 18, x_n=numbers)
    assert table[2:] == [[number] for number in numbers]


def test_ctrl_c_erases_the_display_and_leaves_the_cursor_visible():
    code = """
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job would ignore it
try:
    with progress("2026-W02"):
        log.debug("2026-W01 fuse")
        log.debug("2026-W02 fuse")
        log.debug("2026-W01 ingest")
        time.sleep(30)
except KeyboardInterrupt:
    print("Stopped.")
"""
    shown = on_terminal(PRELUDE + code, interrupt_at="2026-W01 ingest", PYTHONIOENCODING="latin-1")
    assert any(frame.endswith("1 round left 2026-W01 ingest") for frame in shown.frames)
    assert shown.lines == ["Stopped."]
    assert shown.raw.rfind("\x1b[?25h") > shown.raw.rfind("\x1b[?25l")
