import altair as alt
import pytest

from liftloop.report import charts
from liftloop.report.tables import Subject


@pytest.mark.parametrize("name", charts._LAYERS)
def test_each_chart_meets_the_schema_of_vega_lite(name):
    subject = Subject(round_id="2026-W01", outcome="sales", unit="user", percent=True, weekly=True)
    specification = charts.specification(name, subject)
    assert specification["$schema"].startswith(alt.SCHEMA_URL.split(alt.SCHEMA_VERSION)[0])
    assert specification["layer"]
    # The config is left out, as the schema lacks the null background that Vega takes.
    alt.LayerChart.validate(specification | {"config": {}})
