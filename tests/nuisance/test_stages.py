import numpy as np
import pandas as pd
import pytest
from scipy import special

from liftloop.methods.nuisance import assign_folds
from liftloop.methods.observational import doubly_robust
from liftloop.schemas.config.models import Models
from liftloop.tasks.effects.nuisance import _predict_part
from liftloop.warehouse.store import Store

CONFIG = """
[project]
start = "2026-W02"
seed = 4

[observations]
path = "logs.parquet"
unit = "id"
date = "day"
outcome = "revenue"
covariates = ["age", "region"]
exposures = "ad_*"
"""
UNITS = 1500


def week(number):
    """The same customers every week, with the same habits.

    `kept` is shown to the same ones each time.
    """
    fixed, rng = np.random.default_rng(0), np.random.default_rng(number)
    age, habit, kept = (
        fixed.normal(size=UNITS),
        fixed.normal(0, 3, UNITS),
        fixed.random(UNITS) < 0.7,
    )
    fresh = rng.random(UNITS) < special.expit(age)
    ads = {
        "fresh": fresh,
        "kept": kept,
        "all": True,
        "none": False,
        "one": np.arange(UNITS) == 0,
        "old": age > 0,
    }
    return pd.DataFrame(
        {
            "id": [f"u{unit}" for unit in range(UNITS)],
            "day": pd.Timestamp.fromisocalendar(2026, number, 3),
            "age": age,
            "region": fixed.choice(["north", "south", None], UNITS),
            "revenue": 2 * age + habit + fresh + rng.normal(0, 0.5, UNITS),
            **{f"ad_{name}": seen for name, seen in ads.items()},
        }
    )


def table(project, name, round_id, where="true"):
    query = f"SELECT * FROM {name} WHERE round_id = '{round_id}' AND {where}"
    return project.sql(query).set_index("campaign_id")


def effects(project, round_id):
    return table(project, "effects", round_id, "method = 'observational'")


@pytest.mark.parametrize(
    ("models", "options"),
    [("", {}), ('estimand = "exposed"\nfolds = 3', {"estimand": "exposed", "folds": 3})],
)
def test_a_round_gives_what_the_library_gives_with_statuses_and_overlap(
    make_project, models, options
):
    logs = week(2)
    project = make_project(f"{CONFIG}[models]\n{models}", {"logs.parquet": logs})
    project.run("2026-W02")
    exposures = logs.filter(like="ad_").rename(columns=lambda name: name[3:])
    library = doubly_robust(
        logs.revenue, exposures, logs[["age", "region"]], units=logs.id, seed=4, **options
    )

    found = effects(project, "2026-W02").loc[exposures.columns]
    assert found.status.tolist() == [
        "ok",
        "ok",
        "everyone_exposed",
        "nobody_exposed",
        "small_group",
        "poor_overlap",
    ]
    columns = ["estimate", "se", "ci_low", "ci_high"]
    np.testing.assert_allclose(found[columns], library.effects[columns], rtol=1e-8)
    strengths = table(project, "confounding", "2026-W02").strength_to_erase[exposures.columns]
    np.testing.assert_allclose(strengths, library.confounding.strength_to_erase, rtol=1e-8)
    clipped = table(project, "nuisance_fits", "2026-W02").clipped_units["old"]
    checks = table(project, "checks", "2026-W02", "name = 'overlap'")
    assert checks.passed.to_dict() == {
        "fresh": True,
        "kept": True,
        "all": False,
        "one": False,
        "old": False,
    }
    assert f"{clipped:,.0f} propensities" in checks.detail["old"]


def test_weeks_pool_by_unit_and_a_week_without_logs_keeps_the_estimates(make_project):
    project = make_project(
        CONFIG, {"logs.parquet": pd.concat([week(2), week(3), week(4), week(6)])}
    )
    project.run("2026-W06")
    first, third, empty = (effects(project, f"2026-W0{number}") for number in (2, 4, 5))
    assert third.se["fresh"] / first.se["fresh"] == pytest.approx(3**-0.5, rel=0.15)
    assert third.se["kept"] / first.se["kept"] == pytest.approx(1, rel=0.1)
    assert abs(third.estimate["fresh"] - 1) < 3 * third.se["fresh"]
    pd.testing.assert_frame_equal(
        *(frame[["estimate", "se", "status"]].sort_index() for frame in (third, empty))
    )


@pytest.mark.parametrize(
    ("config", "change", "status"),
    [
        (CONFIG.replace('["age", "region"]', "[]"), {}, "ok"),
        (CONFIG + '[models]\nlearner = "boosting"\nfolds = 2', {}, "ok"),
        (CONFIG, {"revenue": 0.0}, "no_variation"),
        (CONFIG, {"ad_fresh": False}, "nobody_exposed"),
    ],
    ids=["no covariates", "boosting", "all zero", "no exposures"],
)
def test_bare_projects(make_project, config, change, status):
    project = make_project(config, {"logs.parquet": week(2).loc[:, :"ad_fresh"].assign(**change)})
    project.run("2026-W02")
    assert effects(project, "2026-W02").status.to_dict() == {"fresh": status}


def test_experiment_predictions_follow_clusters_and_stand_for_all_units(tmp_path):
    rng = np.random.default_rng(0)
    keen = rng.random(8000) < 0.5
    probability = np.where(keen, 0.9, 0.1)
    rows = pd.DataFrame(
        {
            "campaign_id": np.repeat(["a", "b"], 4000),
            "unit_id": np.arange(8000).astype(str),
            "cluster": (np.arange(8000) // 4).astype(str),
            "treated": rng.random(8000) < probability,
            "probability": probability,
            "outcome": keen + np.repeat([0.0, 10.0], 4000),
            "x.noise": rng.normal(size=8000),
        }
    )
    store = Store(tmp_path)
    found = store.get(_predict_part(store, Models(), 1, store.put(rows))).to_pandas()
    np.testing.assert_array_equal(found.fold, assign_folds(rows.cluster, 5, 1))
    np.testing.assert_allclose(
        found[["mu0", "mu1"]].groupby(rows.campaign_id).mean(), [[0.5] * 2, [10.5] * 2], atol=0.05
    )
