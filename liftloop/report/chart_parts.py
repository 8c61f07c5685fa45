"""The colours, encodings and layers that the report's charts share."""

from typing import Any, NamedTuple

from liftloop.report.layers import Encoding, Layer

BLUE = "#1d5bbf"
ORANGE = "#c96a12"
INK = "#1c2430"
GREY = "#66707d"
GREEN = "#14714a"
RED = "#b3261e"

INTERVAL_TITLES = {"estimate": "estimate", "ci_low": "95% low", "ci_high": "95% high"}


class Marker(NamedTuple):
    """How the points of one series look."""

    colour: str
    shape: str


def field(name: str, kind: str = "quantitative", **options: Any) -> Encoding:
    """The encoding of a column, of Vega-Lite's type `kind`."""
    return {"field": name, "type": kind, **options}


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


def zero_line() -> Layer:
    """A horizontal rule at zero."""
    one_row = Layer().as_one_row().calculate(zero="0")
    return one_row.mark("rule", color=GREY).encode(y=field("zero"))


def line_with_band(x: Encoding, y_options: Encoding) -> list[Layer]:
    """The layers of a line through `estimate`, in a band from `ci_low` to `ci_high`."""
    band = Layer().mark("area", color=BLUE, opacity=0.14)
    line = Layer().mark("line", color=BLUE, strokeWidth=2)
    return [
        band.encode(x=x, y=field("ci_low", **y_options), y2={"field": "ci_high"}),
        line.encode(x=x, y=field("estimate", **y_options)),
    ]


def dots(**channels: Encoding | list[Encoding]) -> Layer:
    """A layer of filled points."""
    return Layer().mark("point", filled=True, size=60, opacity=1, color=BLUE).encode(**channels)
