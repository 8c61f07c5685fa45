import numpy as np
import pytest

from liftloop import ConfigError
from liftloop.schemas.config import parse_config

ESTIMATES = """[estimates]
path = "e.csv"
campaign = ["study", "metric"]
observational = "obs"
observational_se = "se"
experiment = "rct"
experiment_interval = ["low", "high"]
"""
HEADER = "study,metric,method,obs,se,rct,low,high\n"


def test_lifts_are_put_on_the_log_scale(validated):
    rows = (
        "1,buy,PSM,100,20,50,20,87.5\n1,buy,EM,9,1,,,\n2,buy,psm,10,11,,,\n3,buy,PSM,,,0,-196,196\n"
    )
    config = ESTIMATES + 'scale = "lift_percent"\nwhere = { method = "PSM" }'
    project = validated(config, {"e.csv": HEADER + rows}, 0).run()
    found = project.rows("estimate_rows").set_index("campaign_id").drop(columns="date")
    expected = [
        [np.log(2), 0.1, np.log(1.5), np.log(1.25) / 1.96],
        [np.log(1.1), 0.1, np.nan, np.nan],
        [np.nan, np.nan, 0, 1],
    ]
    assert list(found.index) == ["1/buy", "2/buy", "3/buy"]
    np.testing.assert_allclose(found, expected, rtol=1e-4)
    assert project.sql(
        "SELECT rows_in, rows_used, rows_filtered FROM row_counts"
    ).values.tolist() == [[3, 3, 1]]


def test_impossible_estimates_are_quarantined(validated):
    expected = {
        "1,m,,1,0,,,": "impossible_estimate",
        "2,m,,1,1,5,9,1": "impossible_estimate",
        "3,m,,1,1,50,1,9": "impossible_estimate",
        "4,m,,-100,1,,,": "impossible_estimate",
        "5,m,,,,,,": "no_estimate",
        "6,m,,1,1,,,": "conflicting_campaign",
        "6,m,,2,1,,,": "conflicting_campaign",
        "7,,,1,1,,,": "missing_value",
        "8,m,,1,1,3,,": None,
        "9,m,,1,1,,1,2": None,
    }
    project = validated(
        ESTIMATES + 'scale = "lift_percent"', {"e.csv": HEADER + "\n".join(expected)}
    ).run()
    assert project.reasons("estimates") == {
        row: why for row, why in enumerate(expected.values(), 2) if why
    }
    assert project.rows("estimate_rows")["experiment"].isna().tolist() == [True, True]
    assert project.failed("estimate_has_uncertainty") == ["8/m"]


def test_the_last_cumulative_row_of_a_date_stands(validated):
    project = validated(
        ESTIMATES + "cumulative = true", {"e.csv": HEADER + "1,m,,1,1,,,\n1,m,,2,1,,,\n"}, 0
    ).run()
    assert project.rows("estimate_rows")["observational"].tolist() == [2]
    assert project.failed("one_estimate_per_date") == ["1/m"]


def test_a_filter_that_matches_nothing_is_refused(validated):
    with pytest.raises(ConfigError, match="Did you mean 'PSM2'"):
        validated(
            ESTIMATES + 'where = { method = "PMS2" }', {"e.csv": HEADER + "1,m,PSM2,1,1,,,\n"}
        ).run()


def test_campaigns_and_audience(validated):
    config = """[campaigns]
path = "c.csv"
campaign = "id"
weight = "w"
start = "from"
end = "to"
eligible = "ok"
[audience]
path = "a.csv"
unit = "id"
cost = "cost"
"""
    files = {
        "c.csv": (
            "id,w,from,to,ok\nb,1,2026-01-01,,no\na,,,,\nc,-1,,,\nd,1,2026-02-01,2026-01-01,yes\n"
        ),
        "a.csv": "id,cost\n1,0.1\n1,0.1\n2,-1\n3,0\n3,1\n4,0\n",
    }
    project = validated(config, files).run()
    assert project.rows("campaign_rows")[["campaign_id", "eligible"]].values.tolist() == [
        ["a", True],
        ["b", False],
    ]
    assert project.reasons("campaigns") == {4: "negative", 5: "ends_before_start"}
    assert sorted(project.rows("audience_rows")["unit_id"]) == ["1", "4"]
    assert project.reasons("audience") == {
        3: "duplicate",
        4: "negative",
        5: "conflicting_rows",
        6: "conflicting_rows",
    }


@pytest.mark.parametrize(
    ("section", "keys", "words"),
    [
        ("experiments", {"covariates": ["y"]}, "both outcome and covariates"),
        ("experiments", {"probability": 80}, "Write 80% as 0.8"),
        ("experiments", {"treated": "ad"}, "treated needs campaign"),
        ("observations", {"exposures": "ad"}, r"needs one \*"),
        (
            "observations",
            {"exposures": {"path": "x", "unit": "u", "campaign": "c"}},
            "Name that column with unit",
        ),
        ("estimates", {"experiment": "rct"}, "needs either experiment_se or experiment_interval"),
    ],
)
def test_an_incoherent_section_is_refused(section, keys, words):
    least = {
        "experiments": {"arm": "g", "control": "c", "outcome": "y"},
        "observations": {"outcome": "y"},
        "estimates": {"campaign": "c"},
    }
    with pytest.raises(ConfigError, match=words):
        parse_config(
            {"project": {"start": "2026-W01"}, section: {"path": "x", **least[section], **keys}}
        )
