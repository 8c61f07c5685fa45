"""The charts of `liftloop compare`."""

from pathlib import Path

import altair as alt
import pandas as pd

from liftloop.errors import ConfigError
from liftloop.methods.decisions import ProfitComparison
from liftloop.methods.selection import Comparison

_STRATEGY_COLOURS = {
    "value": "#0072b2",
    "thompson": "#e69f00",
    "ucb": "#009e73",
    "d-optimal": "#cc79a7",
    "random": "#666666",
    "profit": "#d55e00",
    "largest": "#56b4e9",
}
# A finished replay has no error but rounding. That is off a log scale, so errors below this share
# of the largest are left out.
_NEGLIGIBLE_ERROR = 1e-12
_PIXELS_PER_INCH = 144  # twice the usual, for sharp text in a PNG


def save_chart(chart: alt.LayerChart, path: Path) -> None:
    """Writes the chart in the format of the file's suffix: HTML, SVG or PNG.

    HTML holds its scripts, and so works offline.
    """
    suffix = path.suffix.lower()
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with alt.data_transformers.disable_max_rows():
            if suffix == ".html":
                chart.save(path, format="html", inline=True, embed_options={"actions": False})
            else:
                chart.save(path, format="svg" if suffix == ".svg" else "png", ppi=_PIXELS_PER_INCH)
    except OSError as error:
        raise ConfigError(
            f"Cannot write {path}: {error.strerror}. Choose another --output."
        ) from None


def error_chart(comparison: Comparison) -> alt.LayerChart:
    """Draws error against tests spent, with a band of one standard error."""
    curves = _with_band(comparison.curves)
    if comparison.replayed:
        error_title = "Mean squared distance from the answer with all tests"
    else:
        error_title = "Mean squared error"
    base = alt.Chart(curves).encode(
        x=alt.X(
            "tests:Q",
            title="Tests spent",
            scale=alt.Scale(zero=False),
            axis=alt.Axis(tickMinStep=1),
        ),
        color=_strategy_colour(curves),
    )
    band = base.mark_area(opacity=0.15).encode(y="low:Q", y2="high:Q", detail="estimator:N")
    lines = base.mark_line().encode(
        y=alt.Y(
            "error:Q",
            title=error_title,
            scale=alt.Scale(type="log", nice=False, padding=8),
            axis=alt.Axis(grid=False),
        ),
        strokeDash=alt.StrokeDash("estimator:N", title="Estimator"),
    )
    points = base.mark_circle(size=18, opacity=1).encode(
        y="error:Q",
        tooltip=["estimator:N", "strategy:N", "tests:Q", alt.Tooltip("error:Q", format=".3g")],
    )
    baselines = _baseline_errors(curves, comparison.replayed)
    rule = alt.Chart(baselines).mark_rule(color="#aaaaaa").encode(y="error:Q")
    heading = alt.Title(
        "Error against tests spent", subtitle="The grey line is where random picks end up."
    )
    return alt.LayerChart(layer=[rule, band, lines, points], width=640, height=380, title=heading)


def profit_chart(comparison: ProfitComparison) -> alt.LayerChart:
    """Draws each strategy's lead over random picks by round, with a band of one standard error."""
    curves = comparison.by_round()
    lead_se = curves["lead_se"].fillna(0)
    curves = curves.assign(low=curves["lead"] - lead_se, high=curves["lead"] + lead_se)
    base = alt.Chart(curves).encode(
        x=alt.X("round:Q", title="Rounds of tests", axis=alt.Axis(tickMinStep=1)).scale(zero=False),
        color=_strategy_colour(curves),
    )
    band = base.mark_area(opacity=0.15).encode(y="low:Q", y2="high:Q")
    lines = base.mark_line(point=True).encode(
        y=alt.Y("lead:Q", title="Profit beyond that of random picks"),
        tooltip=["strategy:N", "tests:Q", alt.Tooltip("profit:Q", format=",.0f")],
    )
    heading = alt.Title("Profit against rounds of tests", subtitle="Net of fees and holdouts.")
    return alt.LayerChart(layer=[band, lines], width=640, height=380, title=heading)


def _strategy_colour(curves: pd.DataFrame) -> alt.Color:
    strategies = set(curves["strategy"])
    colours = {name: colour for name, colour in _STRATEGY_COLOURS.items() if name in strategies}
    return alt.Color(
        "strategy:N",
        title="Strategy",
        legend=alt.Legend(symbolOpacity=1),
        scale=alt.Scale(domain=list(colours), range=list(colours.values())),
    )


def _with_band(curves: pd.DataFrame) -> pd.DataFrame:
    """The points that a log scale can show, with the `low` and `high` edges of their band."""
    curves = curves[curves["error"] > _NEGLIGIBLE_ERROR * curves["error"].max()]
    error = curves["error"]
    error_se = curves["error_se"].fillna(0)
    # The band stops at half the error, so that it too stays above zero.
    return curves.assign(low=(error - error_se).clip(lower=error / 2), high=error + error_se)


def _baseline_errors(curves: pd.DataFrame, replayed: bool) -> pd.DataFrame:
    """The last error of random picks: under each estimator in a replay, and else the first."""
    random_picks = curves[curves["strategy"] == "random"]
    last_errors = random_picks.groupby("estimator", sort=False).tail(1)
    return last_errors if replayed else last_errors.head(1)
