import numpy as np
import pandas as pd
import pytest

from liftloop.methods.latent import fit_latent
from liftloop.methods.readout import difference

CONFIG = """
[project]
start = "2026-W01"
[experiments]
path = "tests.parquet"
unit = "customer"
date = "day"
campaign = "campaign"
arm = "group"
control = "holdout"
outcome = "spend"
covariates = ["before"]
missing_outcome = "drop"
wait = false
"""


def week(campaign, day, seed, units=2000, **changes):
    rng = np.random.default_rng(seed)
    treated, before = np.arange(units) % 2 == 0, rng.normal(size=units)
    columns = {
        "campaign": campaign,
        "customer": np.arange(units) + 100_000 * seed,
        "day": day,
        "group": np.where(treated, "ad", "holdout"),
        "before": before,
        "spend": 10 + 2 * before + treated + rng.normal(size=units),
    }
    return pd.DataFrame(columns | changes)


def run(project, last, query):
    project.run(last)
    return project.sql(query)


def test_troubled_campaigns_get_statuses_and_harm_no_other(make_project):
    good = [week("good", "2026-01-01", 1), week("good", "2026-01-08", 2)]
    troubled = [
        week("empty", "2026-01-01", 3, group="ad"),
        week("single", "2026-01-08", 4, group=["holdout"] + ["ad"] * 1999),
        week("zeros", "2026-01-08", 5, spend=0.0),
        week(
            "leaky",
            "2026-01-08",
            6,
            spend=np.where(np.arange(2000) % 40 == 1, np.nan, np.arange(2000)),
        ),
    ]
    project = make_project(CONFIG, {"tests.parquet": pd.concat(good + troubled)})
    query = (
        "SELECT * FROM effects WHERE round_id = '2026-W03' AND method IN ('difference', 'adjusted')"
    )
    effects = run(project, "2026-W03", query).set_index(["method", "campaign_id"])
    for method in ("difference", "adjusted"):
        statuses = {
            "empty": "empty_arm",
            "good": "ok",
            "single": "one_unit_arm",
            "zeros": "no_variation",
        }
        assert effects.status[method].to_dict() == statuses | {"leaky": "sample_ratio_mismatch"}
    first, second = (difference(rows.spend, rows.group == "ad") for rows in good)
    assert effects.estimate["difference", "good"] == pytest.approx(
        (first.estimate + second.estimate) / 2
    )
    assert effects.se["difference", "good"] == pytest.approx(np.hypot(first.se, second.se) / 2)
    assert effects.se["adjusted", "good"] == pytest.approx(2 / np.sqrt(4000), rel=0.05)


def test_hillstrom_gives_welchs_values(make_project, public_data):
    config = f"""
        [project]
        start = "2026-W01"
        [experiments]
        path = '{public_data("hillstrom.csv.gz")}'
        arm = "segment"
        control = "No E-Mail"
        outcome = "spend"
    """
    query = (
        "SELECT estimate, se, status FROM effects "
        "WHERE round_id = '2026-W02' AND method = 'difference' ORDER BY campaign_id"
    )
    effects = run(make_project(config), "2026-W02", query)
    assert effects.round(6).to_numpy().tolist() == [
        [0.769827, 0.145247, "ok"],
        [0.424412, 0.130333, "ok"],
    ]


def test_other_estimands_are_published_and_fusion_gets_the_exposed(make_project):
    weeks = pd.concat([week("a", "2026-01-01", 1), week("a", "2026-01-08", 2)], ignore_index=True)
    treated = weeks.group == "ad"
    weeks = weeks.assign(
        saw=np.where(treated, weeks.index % 8 == 0, np.nan),
        orders=1 + weeks.index % 3,
        visits=weeks.spend.round(),
    )
    options = """
        exposed = "saw"
        secondary = ["visits"]
        ratios = { order_value = ["spend", "orders"] }
        [readout]
        winsorize = 0.99
    """
    project = make_project(CONFIG + options, {"tests.parquet": weeks})
    rows = run(project, "2026-W02", "SELECT * FROM readouts WHERE round_id = '2026-W02'")
    plain, fitted = (
        rows[rows.method == m].set_index(["outcome", "estimand"])
        for m in ("difference", "adjusted")
    )
    expected = {
        ("spend", "mean"): difference(weeks.spend, treated),
        ("spend", "exposed"): difference(weeks.spend, treated, exposed=weeks.saw == 1),
        ("visits", "mean"): difference(weeks.visits, treated),
        ("order_value", "ratio"): difference(weeks.spend, treated, denominator=weeks.orders),
    }
    for key, effect in expected.items():
        assert (plain.estimate[key], plain.baseline[key]) == pytest.approx(
            (effect.estimate, effect.baseline)
        )
        assert plain.se[key] == pytest.approx(effect.se, rel=0.002)
        assert fitted.se[key] < plain.se[key]
    interval = plain.loc[("spend", "mean"), ["always_valid_low", "always_valid_high"]].tolist()
    assert interval == pytest.approx(expected["spend", "mean"].always_valid(2), rel=0.001)
    assert plain.capped_share["spend", "winsorized"] == 0.01
    assert rows.discovery.all()
    headline = project.sql(
        "SELECT estimate FROM effects WHERE round_id = '2026-W02' AND method = 'fused'"
    )
    assert headline.estimate.tolist() == pytest.approx([fitted.estimate["spend", "exposed"]])


@pytest.mark.parametrize("window", [None, 2])
def test_latent_follows_the_rounds_that_count(make_project, window):
    def spend(seed):
        rng, treated = np.random.default_rng(seed), np.arange(2000) % 2 == 0
        kind = rng.random(2000)
        return np.expm1(
            np.select([kind < 0.2, treated & (kind < 0.3)], [5, 3])
            + (kind < 0.2 + 0.1 * treated) * rng.normal(0, 0.5, 2000)
        )

    weeks = [
        week("a", day, seed, spend=spend(seed))
        for seed, day in enumerate(["2026-01-01", "2026-01-08"])
    ]
    others = [
        week("dense", "2026-01-01", 3, spend=np.arange(2000.0)),
        week("binary", "2026-01-01", 4, spend=1.0 * (spend(4) > 0)),
        week(
            "refunds",
            "2026-01-08",
            5,
            spend=spend(5) - 7 * (np.arange(2000) == 9) - spend(5) * (np.arange(2000) == 9),
        ),
    ]
    config = CONFIG + (f"[evidence]\nwindow = {window}" if window else "")
    project = make_project(config, {"tests.parquet": pd.concat(weeks + others)})
    project.run("2026-W03")
    fits = project.sql("SELECT * FROM latent_fits WHERE round_id = '2026-W03'").set_index(
        "campaign_id"
    )
    counted = pd.concat(weeks[-1:] if window else weeks)
    direct = fit_latent(counted.spend, counted.group == "ad")
    assert fits.index.tolist() == ["a", "refunds"]
    assert fits.status["refunds"] == "negative_spend"
    found = fits.loc["a", ["estimate", "se", "difference", "added_mean"]].tolist()
    assert found == pytest.approx(
        [direct.estimate, direct.se, direct.difference, direct.model.added_mean], rel=1e-4
    )
    published = project.sql(
        "SELECT estimate FROM effects "
        "WHERE round_id = '2026-W03' AND method = 'latent' ORDER BY campaign_id"
    )
    assert published.estimate[0] == fits.estimate["a"]


def test_skewed_spend_marks_the_difference_and_still_enters_fusion(make_project):
    rng, treated = np.random.default_rng(0), np.arange(4000) >= 200
    spend = (rng.random(4000) < 0.25) * rng.lognormal(3, 1.5, 4000)
    changes = {"group": np.where(treated, "ad", "holdout"), "spend": spend}
    fair = week("fair", "2026-01-01", 1, 4000, **changes)
    unfair = week("unfair", "2026-01-01", 2, 4000, **changes)
    unfair["before"] += treated
    project = make_project(
        CONFIG + "[readout]\nlatent = false", {"tests.parquet": pd.concat([fair, unfair])}
    )
    effects = run(project, "2026-W01", "SELECT * FROM effects").set_index(["campaign_id", "method"])
    statuses = effects.status["fair"][["difference", "adjusted", "fused"]]
    assert statuses.tolist() == ["skewed_outcome", "ok", "ok"]
    assert effects.se["fair", "fused"] == pytest.approx(spend.std() / np.sqrt(190), rel=0.05)
    assert effects.status["unfair", "difference"] == "unbalanced_arms"
