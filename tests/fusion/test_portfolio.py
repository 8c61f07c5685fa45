import numpy as np
import pandas as pd
import pytest

from liftloop.methods.fusion import fuse
from liftloop.methods.fusion.joint import EffectCovariance, effect_covariance
from liftloop.methods.fusion.portfolio import Increments, sum_by_segment
from liftloop.methods.intervals import Z95
from liftloop.simulate import ReferenceScenario
from liftloop.warehouse.ledger import Ledger
from liftloop.warehouse.store import Store
from tests.fusion.projects import EXPERIMENTS, OBSERVATIONS, START, logs, trial


def increments(estimate, own, loadings, status="ok", spend=1.0):
    estimate, own, loadings = np.array(estimate, float), np.array(own), np.array(loadings)
    margin = Z95 * np.sqrt(own + np.square(loadings).sum(axis=1))
    totals = pd.DataFrame(
        {
            "estimate": estimate,
            "ci_low": estimate - margin,
            "ci_high": estimate + margin,
            "status": status,
        }
    )
    ones = np.ones(len(estimate))
    return Increments(totals, ones, spend * ones, EffectCovariance(own, loadings))


def overall(campaigns):
    everything = pd.Series("all", campaigns.totals.index)
    return sum_by_segment(campaigns, everything).set_index("measure")


def test_a_sum_has_the_variance_that_the_full_covariance_matrix_gives():
    rng = np.random.default_rng(0)
    own, loadings = rng.random(6), rng.normal(size=(6, 2))
    campaigns = increments(np.arange(6), own, loadings, spend=2.0)
    sums = sum_by_segment(campaigns, pd.Series(["a", "b", "a", None, "b", "a"]))
    a = sums[sums["segment"] == "a"].set_index("measure")
    members = np.array([1, 0, 1, 0, 0, 1])
    margin = Z95 * np.sqrt(members @ (np.diag(own) + loadings @ loadings.T) @ members)
    numbers = a[["estimate", "ci_low", "ci_high"]].to_numpy()
    assert numbers[0] == pytest.approx([7, 7 - margin, 7 + margin])
    assert numbers[1] == pytest.approx(numbers[0] / 6)
    assert a["campaigns"].tolist() == [3, 3]


def test_the_return_leaves_out_campaigns_whose_spend_is_unknown():
    campaigns = increments([6, 100], [1, 1], [[0], [0]], spend=np.array([2, np.nan]))
    assert overall(campaigns)["estimate"].tolist() == [106, 3]


@pytest.mark.parametrize(
    ("last", "status"), [(1.0, "ok"), (10.0, "different_scale"), (np.nan, "ok")]
)
def test_a_status_reaches_the_sum_once_it_matters(last, status):
    statuses = ["ok"] * 49 + ["different_scale"]
    campaigns = increments([1] * 49 + [last], np.ones(50), np.zeros((50, 0)), statuses)
    assert set(overall(campaigns)["status"]) == {status}


def test_a_large_campaign_without_a_number_is_not_left_out_in_silence():
    statuses = ["ok", "no_evidence"]
    campaigns = increments([1, np.nan], [1, np.nan], np.zeros((2, 0)), statuses)
    assert set(overall(campaigns)["status"]) == {"no_evidence"}


def test_the_sum_of_fused_effects_covers_the_truth():
    covered = []
    for seed in range(40):
        scenario = ReferenceScenario(seed, unexplained=0.1)
        fused = fuse(scenario.run(scenario.start(), list(range(0, 100, 5))))
        ones = np.ones(100)
        total = overall(Increments(fused.to_pandas(), ones, ones, effect_covariance(fused))).iloc[0]
        covered.append(total["ci_low"] < scenario.effects.sum() < total["ci_high"])
    assert np.mean(covered) >= 0.85


def test_a_round_sums_its_returns_by_attribute(make_project, cli):
    truth = {"a": 1.0, "b": 2.0, "c": 3.0}
    listed = pd.DataFrame({"id": list(truth), "kind": ["x", "<y>", "x"], "spend": [100, 200, 300]})
    campaigns = (
        '[campaigns]\npath = "c.csv"\ncampaign = "id"\nattributes = ["kind"]\nspend = "spend"'
    )
    files = {"logs.csv": logs(truth), "tests.csv": trial(truth), "c.csv": listed}
    project = make_project(START + OBSERVATIONS + EXPERIMENTS + campaigns, files)
    project.run("2026-W01")
    totals = project.sql("FROM returns WHERE measure = 'incremental_total' ORDER BY campaign_id")
    a, b, c = totals["estimate"]
    sums = project.sql("FROM portfolio").set_index(["measure", "segment"])
    assert sums["estimate"]["incremental_total"].to_dict() == pytest.approx(
        {"all": a + b + c, "x": a + c, "<y>": b}
    )
    assert sums["estimate"]["return_on_ad_spend", "x"] == pytest.approx((a + c) / 400)
    assert sums["attribute"]["incremental_total"].fillna("").tolist() == ["", "kind", "kind"]
    # The logs' exposures are random, so they claim the true effect for each exposed customer.
    exposed = files["logs.csv"][["ad_a", "ad_b", "ad_c"]].sum()
    claimed = sums["claimed"]["incremental_total", "all"]
    assert claimed == pytest.approx(exposed @ list(truth.values()), rel=0.05)

    summary = cli("run", "--round", "2026-W01", "--project", project.path, "--no-prefect").out
    assert "All campaigns together" in summary
    ledger = Ledger(Store(project.path))
    (page,) = ledger.find().stage("report").outputs["report"]
    assert "kind</span> &lt;y&gt;" in ledger.store.checked_path(page).read_text()
