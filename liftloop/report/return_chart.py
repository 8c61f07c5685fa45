"""The chart of return against spend: where each campaign stands against break-even."""

import math

import numpy as np

from liftloop.report.campaigns import Campaign
from liftloop.report.chart_parts import (
    BLUE,
    GREEN,
    GREY,
    INK,
    RED,
    Marker,
    dots,
    field,
    series,
    tooltip,
)
from liftloop.report.layers import Encoding, Layer
from liftloop.report.money import most_at_stake_first
from liftloop.report.tables import Row, Subject

COLUMNS = (
    *("action", "status", "spend", "estimate", "ci_low", "ci_high"),
    *("point", "bottom", "top", "size", "label"),
)
"""A row's numbers as they are, and then as they are drawn."""

_MARKERS = {
    "scale": Marker(colour=GREEN, shape="triangle-up"),
    "keep": Marker(colour=GREY, shape="circle"),
    "test": Marker(colour=BLUE, shape="diamond"),
    "cut": Marker(colour=RED, shape="triangle-down"),
}
_MOST_INTERVALS = 40
_MOST_LABELS = 12
_LARGE_DOT, _SMALL_DOT = 90, 16
_OUTLYING_SHARE = 0.02  # of many campaigns, this share at each end may lie off the scale
_LETTER_WIDTH, _LABEL_HEIGHT = 0.0075, 0.05  # the room that a name needs, as shares of the plot


def return_rows(campaigns: list[Campaign], subject: Subject) -> list[Row]:
    """A row for each campaign with a decision and a return, the most at stake last.

    The return is that at the present spend, and higher is better whatever is better in the outcome.
    With a margin for each campaign, returns are multiplied by it, so that all break even at 1.
    """
    rows = []
    for campaign in campaigns:
        decision = campaign.decision
        if decision is None or decision["expected_profit"] is None:
            continue
        estimate, low, high = (
            (1 + decision[name] / decision["spend"]) * _break_even(subject)
            for name in ("expected_profit", "ci_low", "ci_high")
        )
        rows.append(decision | {"estimate": estimate, "ci_low": low, "ci_high": high})
    if not rows:
        return []
    rows = most_at_stake_first(rows)
    low, high = _range_shown(rows, _break_even(subject))
    for rank, row in enumerate(rows):
        stands_out = rank < _MOST_INTERVALS
        row["point"] = min(max(row["estimate"], low), high)
        row["bottom"] = min(max(row["ci_low"], low), high) if stands_out else None
        row["top"] = min(max(row["ci_high"], low), high) if stands_out else None
        row["size"] = _LARGE_DOT if stands_out else _SMALL_DOT
    _place_labels(rows, high - low)
    return rows[::-1]


def _break_even(subject: Subject) -> float:
    return 1 / (subject.margin or 1)


def _range_shown(rows: list[Row], break_even: float) -> tuple[float, float]:
    """The ends of the axis. A few wild returns or intervals must not flatten all the others."""
    estimates = np.array([row["estimate"] for row in rows])
    low = min(np.quantile(estimates, _OUTLYING_SHARE, method="lower"), 0.0)
    high = max(np.quantile(estimates, 1 - _OUTLYING_SHARE, method="higher"), break_even)
    room = (high - low) * (0.75 if len(rows) <= _MOST_INTERVALS else 0.1)
    return (
        float(max(low - room, min(0.0, *(row["ci_low"] for row in rows)))),
        float(min(high + room, max(break_even, *(row["ci_high"] for row in rows)))),
    )


def _place_labels(rows: list[Row], height: float) -> None:
    """Says on which side each name goes, or None where it would cover another or a point."""
    logs = [math.log(row["spend"]) for row in rows]
    first, width = min(logs), (max(logs) - min(logs)) or 1.0
    spots = [
        ((x - first) / width, row["point"] / height) for x, row in zip(logs, rows, strict=True)
    ]
    taken = [(x, x, y) for x, y in spots[:_MOST_INTERVALS]]
    for row in rows:
        row["label"] = None
    if len(rows) > _MOST_INTERVALS:
        return
    for row, (x, y) in zip(rows[:_MOST_LABELS], spots, strict=False):
        length = _LETTER_WIDTH * (len(row["campaign_id"]) + 2)
        sides = {"right": (x, x + length), "left": (x - length, x)}
        for side, (start, end) in sides.items():
            is_covered = any(
                other_start < end and start < other_end and abs(y - other_y) < _LABEL_HEIGHT
                for other_start, other_end, other_y in taken
            )
            if start >= 0 and end <= 1 and not is_covered:
                row["label"] = side
                taken.append((start, end, y))
                break


def return_layers(subject: Subject) -> list[Layer]:
    """Intervals, the break-even line, points by action, and names."""
    title = "Return on spend" if subject.sign > 0 else f"Fall in {subject.outcome} per 1 spent"
    if subject.margin is None:
        title += " × margin"
    x = field(
        "spend",
        title="Spend a week (log scale)",
        scale={"type": "log", "nice": False, "padding": 24},
        axis={
            "format": ",~r",
            "labelOverlap": True,
            "labelSeparation": 10,
            "labelBound": True,
            "grid": False,
        },
    )
    y = field("point", title=title, scale={"nice": False, "padding": 10})
    actions = series("action", _MARKERS)
    intervals = (
        Layer()
        .filter("isValid(datum.top)")
        .mark("rule", strokeWidth=1.5, opacity=0.5)
        .encode(
            x=x,
            y=y | {"field": "bottom"},
            y2={"field": "top"},
            color=actions["color"],
        )
    )
    numbers = {"spend": "spend", "estimate": "return", "ci_low": "95% low", "ci_high": "95% high"}
    points = dots(
        x=x,
        y=y,
        **actions,
        size=field("size", scale=None, legend=None),
        opacity={"condition": {"test": "datum.status == 'ok'", "value": 0.9}, "value": 0.35},
        tooltip=tooltip("campaign", "action", "status", numbers=numbers),
    )
    return [intervals, points, _break_even_line(subject, y), *_names(x, y)]


def _break_even_line(subject: Subject, y: Encoding) -> Layer:
    level = _break_even(subject)
    one_row = Layer().as_one_row().calculate(point=repr(level))
    line = one_row.mark("rule", color=INK, strokeDash=[5, 4], strokeWidth=1.5)
    return line.encode(y=y)


def _names(x: Encoding, y: Encoding) -> list[Layer]:
    """Names beside their points, on charts that are wide enough."""
    layers = []
    for side, offset in (("right", 9), ("left", -9)):
        chosen = Layer().filter(f"datum.label == '{side}' && containerSize()[0] > 900")
        text = chosen.mark(
            "text", align="left" if side == "right" else "right", dx=offset, fontSize=11, color=INK
        )
        layers.append(text.encode(x=x, y=y, text=field("campaign", "nominal")))
    return layers
