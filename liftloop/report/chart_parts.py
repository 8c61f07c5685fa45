"""The colours, encodings and layers that the report's charts share."""

from typing import Any, NamedTuple

import altair as alt

BLUE = "#1d5bbf"
ORANGE = "#c96a12"
INK = "#1c2430"
GREY = "#66707d"
GREEN = "#14714a"
RED = "#b3261e"

Encoding = dict[str, Any]
"""A Vega-Lite encoding of one channel, or some of its options."""

INTERVAL_TITLES = {"estimate": "estimate", "ci_low": "95% low", "ci_high": "95% high"}


class Marker(NamedTuple):
    """How the points of one series look."""

    colour: str
    shape: str


def field(name: str, kind: str = "quantitative", **options: Any) -> Encoding:
    """The encoding of a column, of Vega-Lite's type `kind`."""
    return {"field": name, "type": kind, **options}


def encode(chart: alt.Chart, **channels: Encoding | list[Encoding]) -> alt.Chart:
    """Encodes a chart's channels.

    They are turned into Altair's own classes first. It takes plain dicts too, but searches its
    whole schema for each.
    """
    built: dict[str, Any] = {}
    for name, encoding in channels.items():
        if isinstance(encoding, list):
            built[name] = [_channel(name, item) for item in encoding]
        else:
            built[name] = _channel(name, encoding)
    return chart.encode(**built)


def _channel(name: str, encoding: Encoding) -> Any:
    """An encoding as Altair's class for it, such as `YOffset`, `SizeValue` or `XDatum`."""
    class_name = name[0].upper() + name[1:]
    if "value" in encoding:
        class_name += "Value"
    elif "datum" in encoding:
        class_name += "Datum"
    return getattr(alt, class_name)(**encoding)


def series(column: str, markers: dict[str, Marker]) -> dict[str, Encoding]:
    """The channels `color` and `shape` that give each value of a column its marker."""
    colours = [marker.colour for marker in markers.values()]
    shapes = [marker.shape for marker in markers.values()]
    return {
        "color": field(column, "nominal", scale={"domain": list(markers), "range": colours}),
        "shape": field(column, "nominal", scale={"domain": list(markers), "range": shapes}),
    }


def tooltip(
    *labels: str, numbers: dict[str, str] = INTERVAL_TITLES, number_format: str = ",.3~f"
) -> list[Encoding]:
    """The lines of a tooltip.

    Args:
        *labels: The columns of text, which come first.
        numbers: The columns of numbers, each with its title.
        number_format: How d3 prints those.
    """
    lines = [field(label, "nominal", title=label.removesuffix("_id")) for label in labels]
    for column, title in numbers.items():
        lines.append(field(column, title=title, format=number_format))
    return lines


def zero_line() -> alt.Chart:
    """A horizontal rule at zero. The rows are reduced to one, so that it is drawn once."""
    one_row = alt.Chart().transform_aggregate(rows="count()").transform_calculate(zero="0")
    return encode(one_row.mark_rule(color=GREY), y=field("zero"))


def line_with_band(x: Encoding, y_options: Encoding) -> list[alt.Chart]:
    """The layers of a line through `estimate`, in a band from `ci_low` to `ci_high`."""
    band = alt.Chart().mark_area(color=BLUE, opacity=0.14)
    line = alt.Chart().mark_line(color=BLUE, strokeWidth=2)
    return [
        encode(band, x=x, y=field("ci_low", **y_options), y2={"field": "ci_high"}),
        encode(line, x=x, y=field("estimate", **y_options)),
    ]


def dots(**channels: Encoding | list[Encoding]) -> alt.Chart:
    """A layer of filled points."""
    return encode(alt.Chart().mark_point(filled=True, size=60, opacity=1, color=BLUE), **channels)
