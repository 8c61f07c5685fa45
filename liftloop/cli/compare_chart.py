"""The chart of `liftloop compare`."""

from pathlib import Path

import altair as alt

from liftloop.errors import ConfigError
from liftloop.methods.selection import Comparison

_STRATEGY_COLOURS = {
    "value": "#0072b2",
    "thompson": "#e69f00",
    "ucb": "#009e73",
    "d-optimal": "#cc79a7",
    "random": "#666666",
}


def chart(comparison: Comparison) -> alt.LayerChart:
    """Error against tests spent, with a band of one standard error and a rule at each baseline's last error."""
    curves = comparison.curves
    curves = curves[
        curves["error"] > 1e-12 * curves["error"].max()
    ]  # a finished replay is at zero, off a log scale
    spread = curves["error_se"].fillna(0)
    curves = curves.assign(
        low=(curves["error"] - spread).clip(lower=curves["error"] / 2),
        high=curves["error"] + spread,
    )
    last = curves[curves["strategy"] == "random"].groupby("estimator", sort=False).tail(1)
    shown = {
        name: colour
        for name, colour in _STRATEGY_COLOURS.items()
        if name in set(curves["strategy"])
    }

    title = (
        "Mean squared distance from the answer with all tests"
        if comparison.replayed
        else "Mean squared error"
    )
    base = alt.Chart(curves).encode(
        x=alt.X(
            "tests:Q",
            title="Tests spent",
            scale=alt.Scale(zero=False),
            axis=alt.Axis(tickMinStep=1),
        ),
        color=alt.Color(
            "strategy:N",
            title="Strategy",
            legend=alt.Legend(symbolOpacity=1),
            scale=alt.Scale(domain=list(shown), range=list(shown.values())),
        ),
    )
    band = base.mark_area(opacity=0.15).encode(y="low:Q", y2="high:Q", detail="estimator:N")
    lines = base.mark_line().encode(
        y=alt.Y(
            "error:Q",
            title=title,
            scale=alt.Scale(type="log", nice=False, padding=8),
            axis=alt.Axis(grid=False),
        ),
        strokeDash=alt.StrokeDash("estimator:N", title="Estimator"),
    )
    points = base.mark_circle(size=18, opacity=1).encode(
        y="error:Q",
        tooltip=["estimator:N", "strategy:N", "tests:Q", alt.Tooltip("error:Q", format=".3g")],
    )
    rule = (
        alt.Chart(last if comparison.replayed else last.head(1))
        .mark_rule(color="#aaaaaa")
        .encode(y="error:Q")
    )
    heading = alt.Title(
        "Error against tests spent", subtitle="The grey line is where random picks end up."
    )
    return alt.LayerChart(layer=[rule, band, lines, points], width=640, height=380, title=heading)


def save_chart(comparison: Comparison, path: Path) -> None:
    """Writes the chart in the format of the file's suffix. HTML holds its scripts, and so works offline."""
    kind = path.suffix.lower().removeprefix(".")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with alt.data_transformers.disable_max_rows():
            if kind == "html":
                chart(comparison).save(
                    path, format="html", inline=True, embed_options={"actions": False}
                )
            else:
                chart(comparison).save(path, format="svg" if kind == "svg" else "png", ppi=144)
    except OSError as error:
        raise ConfigError(
            f"Cannot write {path}: {error.strerror}. Choose another --output."
        ) from None
