"""The charts, as Vega-Lite specifications. The page's script gives each its rows and its size.

Every series differs from the others by shape or dash as well as by colour.
"""

from functools import cache
from typing import Any

import altair as alt

from liftloop.report.tables import Subject

_BLUE, _ORANGE, _INK, _GREY = "#1d5bbf", "#c96a12", "#1c2430", "#66707d"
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
_SOURCES = {
    "Logs alone": (_ORANGE, "triangle-up"),
    "Test alone": (_GREY, "square"),
    "Best estimate": (_BLUE, "circle"),
}
_HEIGHT = 250
_PERCENT_TICKS = [-90, -50, -20, 0, 20, 100, 500, 2000, 10_000]
_ROUNDS = {"title": None, "axis": {"labelAngle": 0, "labelOverlap": True, "labelSeparation": 8}}

Encoding = dict[str, Any]


def specification(name: str, subject: Subject) -> dict[str, Any]:
    """The chart of that name. Its rows come from the data set `rows`."""
    return _specification(name, subject.measure, subject.percent, subject.unit, subject.score)


@cache
def _specification(name: str, measure: str, percent: bool, unit: str, score: str) -> dict[str, Any]:
    effect: Encoding = {"title": measure}
    if percent:  # lifts run from a few percent to thousands
        effect |= {
            "scale": {"type": "symlog", "constant": 20, "nice": False, "padding": 10},
            "axis": {"values": _PERCENT_TICKS, "tickCount": 20},
        }
    layers = {
        "evidence": lambda: _evidence(effect, _SOURCES),
        "estimates": lambda: _evidence(effect, {"Best estimate": _SOURCES["Best estimate"]}),
        "trust": lambda: _trust(effect),
        "uncertainty": lambda: _uncertainty(
            "Margin of error, ± points" if percent else "Margin of error, ±"
        ),
        "trend": lambda: _trend(effect),
        "uplift": lambda: _uplift(unit),
        "sensitivity": lambda: _sensitivity(unit),
        "response": lambda: _response(effect, score),
    }[name]()
    chart = alt.layer(*layers, data=alt.NamedData("rows")).to_dict(validate=False)
    return chart | {
        "height": _HEIGHT,
        "autosize": {"type": "fit-x", "contains": "padding"},
        "config": _CONFIG,
    }


def _field(name: str, kind: str = "quantitative", **options: Any) -> Encoding:
    return {"field": name, "type": kind, **options}


def _channels(**channels: Any) -> dict[str, Any]:
    """Channels as Altair's own classes. It takes plain dicts too, but searches its whole schema for each."""

    def build(name: str, options: Encoding) -> Any:
        kind = "Value" if "value" in options else "Datum" if "datum" in options else ""
        return getattr(alt, name[0].upper() + name[1:] + kind)(**options)

    return {
        name: [build(name, item) for item in value]
        if isinstance(value, list)
        else build(name, value)
        for name, value in channels.items()
    }


def _series(field: str, styles: dict[str, tuple[str, str]]) -> Encoding:
    colours, shapes = zip(*styles.values(), strict=True)
    return {
        "color": _field(field, "nominal", scale={"domain": list(styles), "range": list(colours)}),
        "shape": _field(field, "nominal", scale={"domain": list(styles), "range": list(shapes)}),
    }


def _tooltip(*labels: str, numbers: str = ",.3~f", **renamed: str) -> list[Encoding]:
    titles = {"estimate": "estimate", "ci_low": "95% low", "ci_high": "95% high"} | renamed
    return [
        *(_field(label, "nominal", title=label.removesuffix("_id")) for label in labels),
        *(_field(name, title=title, format=numbers) for name, title in titles.items() if title),
    ]


def _zero(channel: str) -> alt.Chart:
    line = alt.Chart().transform_aggregate(rows="count()").transform_calculate(zero="0")
    return line.mark_rule(color=_GREY).encode(**_channels(**{channel: _field("zero")}))


def _band(x: Encoding, y: Encoding) -> list[alt.Chart]:
    return [
        alt.Chart()
        .mark_area(color=_BLUE, opacity=0.14)
        .encode(**_channels(x=x, y=_field("ci_low", **y), y2={"field": "ci_high"})),
        alt.Chart()
        .mark_line(color=_BLUE, strokeWidth=2)
        .encode(**_channels(x=x, y=_field("estimate", **y))),
    ]


def _dots(**encoding: Any) -> alt.Chart:
    return (
        alt.Chart()
        .mark_point(filled=True, size=60, opacity=1, color=_BLUE)
        .encode(**_channels(**encoding))
    )


def _evidence(effect: Encoding, styles: dict[str, tuple[str, str]]) -> list[alt.Chart]:
    series = _series("source", styles)
    axis = {
        "labelLimit": {"expr": "max(125, containerSize()[0] / 4)"},
        "grid": True,
        "tickBand": "extent",
    }
    place = {
        "y": _field(
            "campaign", "nominal", title=None, sort=None, axis=axis, scale={"paddingInner": 0}
        ),
        "yOffset": _field("source", "nominal", scale={"domain": list(styles), "paddingOuter": 0.4}),
    }
    effect = effect | {"axis": effect.get("axis", {}) | {"orient": "top"}}
    limits = {"x": _field("ci_low", **effect), "x2": {"field": "ci_high"}}
    flags = (
        alt.Chart()
        .transform_calculate(
            end="isValid(datum.ci_high) ? datum.ci_high : datum.estimate",
            flag="datum.status == 'ok' ? '' : datum.status",
        )
        .mark_text(align="left", dx=7, fontSize=10, fontStyle="italic", color=_INK)
        .encode(**_channels(x=_field("end"), text=_field("flag", "nominal"), **place))
    )
    return [
        alt.Chart()
        .mark_rule(strokeWidth=2)
        .encode(**_channels(**limits, **place, color=series["color"])),
        _dots(
            x=_field("estimate"),
            **place,
            **series,
            tooltip=_tooltip("campaign", "source", "status"),
        ),
        flags,
        alt.Chart()
        .mark_rule(color=_GREY)
        .encode(**_channels(x={"datum": 0, "type": "quantitative"})),
    ]


def _trust(effect: Encoding) -> list[alt.Chart]:
    x = _field("experiment", **effect | {"title": "What the hidden test found"})
    y = _field("estimate", **effect | {"title": "What was predicted"})
    series = _series(
        "source", {"Logs alone": (_ORANGE, "triangle-up"), "Corrected logs": (_BLUE, "circle")}
    )
    tooltip = _tooltip("campaign", "source", ci_low="", ci_high="", experiment="test")
    return [
        _dots(x=x, y=y, **series, tooltip=tooltip),
        alt.Chart()
        .mark_line(color=_INK, strokeDash=[5, 4], strokeWidth=1)
        .encode(**_channels(x=x, y=y | {"field": "experiment"})),
    ]


def _uncertainty(title: str) -> list[alt.Chart]:
    x = _field("round_id", "ordinal", **_ROUNDS)
    tooltip = _tooltip(
        "round_id", estimate="median", ci_low="lower quartile", ci_high="upper quartile"
    )
    return [*_band(x, {"title": title}), _dots(x=x, y=_field("estimate"), tooltip=tooltip)]


def _trend(effect: Encoding) -> list[alt.Chart]:
    x, y = _field("round_id", "ordinal", **_ROUNDS), _field("estimate")
    shape = {"condition": {"test": "datum.status == 'ok'", "value": "circle"}, "value": "cross"}
    return [
        *_band(x, effect),
        _zero("y"),
        _dots(x=x, y=y, shape=shape, tooltip=_tooltip("round_id", "status")),
    ]


def _uplift(unit: str) -> list[alt.Chart]:
    x = _field(
        "treated_share", title=f"Share of {unit}s shown it, best first", axis={"format": ".0%"}
    )
    ends = alt.Chart().transform_filter("datum.treated_share == 0 || datum.treated_share == 1")
    return [
        *_band(x, {"title": f"Net gain per {unit}"}),
        _zero("y"),
        ends.mark_line(color=_ORANGE, strokeDash=[5, 4]).encode(
            **_channels(x=x, y=_field("estimate"))
        ),
        _dots(
            x=x,
            y=_field("estimate"),
            size={"value": 16},
            tooltip=_tooltip(treated_share="share shown"),
        ),
    ]


def _sensitivity(unit: str) -> list[alt.Chart]:
    styles = {
        "Buy only with it": (_BLUE, "circle"),
        "Buy either way": (_GREY, "square"),
        "Put off by it": (_ORANGE, "triangle-down"),
    }
    series = _series("kind", styles)
    x = _field(
        "assumed", "ordinal", sort=None, title="Assumed log odds ratio", axis={"labelAngle": 0}
    )
    y = _field("estimate", title=f"Share of {unit}s", axis={"format": ".2~%"})
    return [
        alt.Chart().mark_line().encode(**_channels(x=x, y=y, color=series["color"])),
        alt.Chart()
        .mark_rule()
        .encode(
            **_channels(x=x, y=_field("ci_low"), y2={"field": "ci_high"}, color=series["color"])
        ),
        _dots(x=x, y=y, **series, tooltip=_tooltip("kind", "status", numbers=".2%")),
    ]


def _response(effect: Encoding, score: str) -> list[alt.Chart]:
    x = _field("score", title=score, scale={"zero": False, "nice": False, "padding": 12})
    groups = "isValid(datum.group)"
    limits = (
        alt.Chart()
        .mark_rule(color=_INK, strokeWidth=1.5)
        .encode(**_channels(x=x, y=_field("ci_low"), y2={"field": "ci_high"}))
    )
    style = {"color": {"value": _INK}, "shape": {"value": "square"}}
    return [
        *(layer.transform_filter(f"!{groups}") for layer in _band(x, effect)),
        _zero("y"),
        limits.transform_filter(groups),
        _dots(
            x=x, y=_field("estimate"), **style, tooltip=_tooltip("group", "status")
        ).transform_filter(groups),
    ]
