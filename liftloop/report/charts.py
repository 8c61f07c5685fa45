"""The charts, as Vega-Lite specifications. The page's script gives each its rows and its size.

Every series differs from the others by shape or dash as well as by colour.
"""

from typing import Any

from liftloop.report.chart_parts import (
    BLUE,
    GREY,
    INK,
    INTERVAL_TITLES,
    ORANGE,
    Marker,
    dots,
    field,
    line_with_band,
    series,
    tooltip,
    zero_line,
)
from liftloop.report.layers import Encoding, Layer
from liftloop.report.return_chart import return_layers
from liftloop.report.tables import Subject
from liftloop.report.targeting import buyer_labels

_SCHEMA = "https://vega.github.io/schema/vega-lite/v6.4.1.json"
_FONT = "Inter, system-ui, -apple-system, 'Segoe UI', Roboto, Helvetica, Arial, sans-serif"
_CONFIG = {
    "font": _FONT,
    "background": None,
    "view": {"stroke": None},
    "axis": {
        "labelFontSize": 12,
        "labelColor": "#4a5462",
        "titleFontSize": 12,
        "titleFontWeight": 500,
        "titleColor": "#4a5462",
        "titlePadding": 8,
        "gridColor": "#eceef1",
        "domain": False,
        "ticks": False,
        "labelPadding": 6,
    },
    "axisQuantitative": {"tickCount": 6},
    "legend": {
        "orient": "top",
        "title": None,
        "labelFontSize": 12,
        "symbolOpacity": 1,
        "labelLimit": 240,
    },
}
_HEIGHT = 250
_TALL = 330
_LOGS = Marker(colour=ORANGE, shape="triangle-up")
_TEST = Marker(colour=GREY, shape="square")
_BEST = Marker(colour=BLUE, shape="circle")

# Lifts run from a few percent to thousands, so their axis is linear only near zero.
_PERCENT_AXIS = {
    "scale": {"type": "symlog", "constant": 20, "nice": False, "padding": 10},
    "axis": {"values": [-90, -50, -20, 0, 20, 100, 500, 2000, 10_000], "tickCount": 20},
}
_ROUND_AXIS = field(
    "round_id",
    "ordinal",
    title=None,
    axis={"labelAngle": 0, "labelOverlap": True, "labelSeparation": 8},
)


def specification(name: str, subject: Subject) -> dict[str, Any]:
    """The chart of that name. Its rows come from the data set `rows`."""
    return {
        "config": _CONFIG,
        "layer": [layer.to_dict() for layer in _LAYERS[name](subject)],
        "data": {"name": "rows"},
        "$schema": _SCHEMA,
        "height": _TALL if name == "returns" else _HEIGHT,
        "autosize": {"type": "fit-x", "contains": "padding"},
    }


def _effect_axis(subject: Subject) -> Encoding:
    """The options of a channel that shows effects."""
    if subject.percent:
        return {"title": subject.measure, **_PERCENT_AXIS}
    return {"title": subject.measure}


def _evidence(subject: Subject) -> list[Layer]:
    """Each campaign's logs, test and best estimate, side by side."""
    markers = {subject.logs_alone: _LOGS, "Test alone": _TEST, "Best estimate": _BEST}
    return _intervals_by_campaign(subject, markers)


def _estimates(subject: Subject) -> list[Layer]:
    """Each campaign's best estimate alone."""
    return _intervals_by_campaign(subject, {"Best estimate": _BEST})


def _intervals_by_campaign(subject: Subject, markers: dict[str, Marker]) -> list[Layer]:
    """A row for each campaign, with a point, an interval and any flag for each `source`."""
    sources = series("source", markers)
    if len(markers) == 1:
        sources = {channel: encoding | {"legend": None} for channel, encoding in sources.items()}
    campaign_axis = {
        "labelLimit": {"expr": "max(125, containerSize()[0] / 4)"},
        "grid": True,
        "tickBand": "extent",
    }
    row = {
        "y": field(
            "campaign",
            "nominal",
            title=None,
            sort=None,
            axis=campaign_axis,
            scale={"paddingInner": 0},
        ),
        "yOffset": field("source", "nominal", scale={"domain": list(markers), "paddingOuter": 0.4}),
    }
    effect = _effect_axis(subject)
    effect["axis"] = effect.get("axis", {}) | {"orient": "top"}
    intervals = (
        Layer()
        .mark("rule", strokeWidth=2)
        .encode(
            x=field("ci_low", **effect),
            x2={"field": "ci_high"},
            **row,
            color=sources["color"],
        )
    )
    points = dots(
        x=field("estimate"), **row, **sources, tooltip=tooltip("campaign", "source", "status")
    )
    flagged = Layer().calculate(
        end="isValid(datum.ci_high) ? datum.ci_high : datum.estimate",
        flag="datum.status == 'ok' ? '' : datum.status",
    )
    flags = flagged.mark(
        "text", align="left", dx=7, fontSize=10, fontStyle="italic", color=INK
    ).encode(
        x=field("end"),
        text=field("flag", "nominal"),
        **row,
    )
    zero = Layer().mark("rule", color=GREY).encode(x={"datum": 0, "type": "quantitative"})
    return [intervals, points, flags, zero]


def _trust(subject: Subject) -> list[Layer]:
    """Predictions against hidden tests, with the diagonal on which they would agree."""
    effect = _effect_axis(subject)
    x = field("experiment", **effect) | {"title": "What the hidden test found"}
    y = field("estimate", **effect) | {"title": "What was predicted"}
    points = dots(
        x=x,
        y=y,
        **series("source", {subject.logs_alone: _LOGS, subject.logs_corrected: _BEST}),
        tooltip=tooltip(
            "campaign", "source", numbers={"estimate": "estimate", "experiment": "test"}
        ),
    )
    dashes = Layer().mark("line", color=INK, strokeDash=[5, 4], strokeWidth=1)
    diagonal = dashes.encode(x=x, y=y | {"field": "experiment"})
    return [points, diagonal]


def _uncertainty(subject: Subject) -> list[Layer]:
    """The median margin of error by round, between its quartiles."""
    title = "Margin of error, ± points" if subject.percent else "Margin of error, ±"
    quartiles = {"estimate": "median", "ci_low": "lower quartile", "ci_high": "upper quartile"}
    points = dots(
        x=_ROUND_AXIS, y=field("estimate"), tooltip=tooltip("round_id", numbers=quartiles)
    )
    return [*line_with_band(_ROUND_AXIS, {"title": title}), points]


def _trend(subject: Subject) -> list[Layer]:
    """One campaign's effect by round, with a cross where it was flagged."""
    shape = {"condition": {"test": "datum.status == 'ok'", "value": "circle"}, "value": "cross"}
    points = dots(
        x=_ROUND_AXIS, y=field("estimate"), shape=shape, tooltip=tooltip("round_id", "status")
    )
    return [*line_with_band(_ROUND_AXIS, _effect_axis(subject)), zero_line(), points]


def _uplift(subject: Subject) -> list[Layer]:
    """The gain from treating the best units first, against treating as many at random."""
    x = field(
        "treated_share",
        title=f"Share of {subject.unit}s shown it, best first",
        axis={"format": ".0%"},
    )
    ends = Layer().filter("datum.treated_share == 0 || datum.treated_share == 1")
    at_random = ends.mark("line", color=ORANGE, strokeDash=[5, 4]).encode(x=x, y=field("estimate"))
    points = dots(
        x=x,
        y=field("estimate"),
        size={"value": 16},
        tooltip=tooltip(numbers=INTERVAL_TITLES | {"treated_share": "share shown"}),
    )
    curve = line_with_band(x, {"title": f"Net gain per {subject.unit}"})
    return [*curve, zero_line(), at_random, points]


def _sensitivity(subject: Subject) -> list[Layer]:
    """The share of each kind of buyer under each assumed log odds ratio."""
    labels = buyer_labels(subject)
    markers = {
        labels["persuadable_buyers"]: Marker(colour=BLUE, shape="circle"),
        labels["always_buyers"]: Marker(colour=GREY, shape="square"),
        labels["discouraged_buyers"]: Marker(colour=ORANGE, shape="triangle-down"),
    }
    kinds = series("kind", markers)
    x = field(
        "assumed", "ordinal", sort=None, title="Assumed log odds ratio", axis={"labelAngle": 0}
    )
    y = field("estimate", title=f"Share of {subject.unit}s", axis={"format": ".2~%"})
    lines = Layer().mark("line").encode(x=x, y=y, color=kinds["color"])
    intervals = (
        Layer()
        .mark("rule")
        .encode(
            x=x,
            y=field("ci_low"),
            y2={"field": "ci_high"},
            color=kinds["color"],
        )
    )
    points = dots(x=x, y=y, **kinds, tooltip=tooltip("kind", "status", number_format=".2%"))
    return [lines, intervals, points]


def _response(subject: Subject) -> list[Layer]:
    """The effect along the predicted response: a fitted curve, and a square for each group."""
    x = field("score", title=subject.score, scale={"zero": False, "nice": False, "padding": 12})
    is_group = "isValid(datum.group)"
    curve = line_with_band(x, _effect_axis(subject))
    intervals = (
        Layer()
        .mark("rule", color=INK, strokeWidth=1.5)
        .encode(
            x=x,
            y=field("ci_low"),
            y2={"field": "ci_high"},
        )
    )
    squares = dots(
        x=x,
        y=field("estimate"),
        color={"value": INK},
        shape={"value": "square"},
        tooltip=tooltip("group", "status"),
    )
    return [
        *(layer.filter(f"!{is_group}") for layer in curve),
        zero_line(),
        intervals.filter(is_group),
        squares.filter(is_group),
    ]


_LAYERS = {
    "returns": return_layers,
    "evidence": _evidence,
    "estimates": _estimates,
    "trust": _trust,
    "uncertainty": _uncertainty,
    "trend": _trend,
    "uplift": _uplift,
    "sensitivity": _sensitivity,
    "response": _response,
}
