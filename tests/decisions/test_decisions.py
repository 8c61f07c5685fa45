import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from scipy.stats import norm

from liftloop.errors import ConfigError
from liftloop.methods.decisions import HoldoutTerms, Prospects, decide, plan_for_profit
from liftloop.methods.decisions.worth import Valuer
from liftloop.methods.fusion import Evidence, fuse
from tests.fusion import projects
from tests.fusion.plain import ATTRIBUTES, campaigns

TERMS = HoldoutTerms(most_units=10_000)


def known(**returns):
    """Campaigns with a spend of 1,000 and, by name, a tested return and its error."""
    frame = pd.DataFrame(returns, ["experiment", "experiment_se"]).T.rename_axis("campaign_id")
    frame = frame.reset_index().assign(
        experiment_units=10_000, spend=1000, exposed=1000, audience=20_000
    )
    return Prospects.from_frame(fuse(Evidence.from_frame(frame)), frame)


@pytest.fixture(scope="module")
def market():
    frame = campaigns(30, tested=12)
    frame = frame.assign(spend=1000 * frame["weight"], exposed=3000, audience=1e6)
    return Prospects.from_frame(fuse(Evidence.from_frame(frame, attributes=ATTRIBUTES[:1])), frame)


def test_each_action_and_its_numbers():
    prospects = known(bad=(0.3, 0.1), close=(1.1, 0.5), fair=(1.3, 0.05), good=(5, 0.5))
    found = decide(prospects, terms=TERMS).campaigns.set_index("campaign_id")
    assert list(found["action"]) == ["cut", "test", "keep", "scale"]
    close = found.loc["close"]
    assert close["expected_profit"] == pytest.approx(100)
    assert close["chance_profitable"] == pytest.approx(norm.cdf(0.2))
    assert close["expected_regret"] == pytest.approx(norm(100, 500).expect(lambda x: -x, ub=0))
    for limit in ({"never_test": ["close"]}, {"costs": {"close": 1e6}}):
        assert decide(prospects, terms=TERMS, **limit).campaigns["action"][1] == "keep"


def test_only_tests_that_pay_are_planned():
    prospects = known(close=(1.1, 0.5), good=(10, 3), sure=(10, 0.5))
    picks = plan_for_profit(prospects, terms=TERMS, tests=5).picks
    assert list(picks["campaign_id"]) == ["close"]
    assert plan_for_profit(prospects, tests=5, costs={"close": 1e6}).picks.empty
    forced = plan_for_profit(prospects, terms=TERMS, tests=1, must_test=["sure"]).picks
    assert forced[["campaign_id", "units"]].to_numpy().tolist() == [["sure", 10_000]]
    assert forced["expected_profit"][0] == pytest.approx(-9000 * 5000 / 20_000)


def test_a_flagged_effect_moves_no_budget():
    frame = campaigns(12, tested=0).assign(spend=1000, exposed=3000)
    found = decide(
        Prospects.from_frame(fuse(Evidence.from_frame(frame)), frame), never_test=["c00"]
    )
    assert set(found.campaigns["action"]) == {"test", "keep"}
    assert found.move.moved == 0


def test_the_worth_of_two_tests_equals_a_dense_calculation(market):
    valuer = Valuer(market, TERMS, np.zeros(30))
    rows = [3, 20]
    gain = 0
    for row in rows:
        offer = valuer.offer(row, -1)
        gain += offer.own_gain + offer.other_gain
        valuer.take(row, -1)

    sd = np.where(market.is_trusted, market.sd, np.maximum(market.sd, np.abs(market.profit)))
    loadings = market.common_correlation() * market.sd[:, None]
    covariance = loadings @ loadings.T
    np.fill_diagonal(covariance, sd**2)
    noise = (valuer.effect_noise[:, -1] * (market.sd / market.fused.se) ** 2)[rows]
    weights = covariance[:, rows] @ np.linalg.inv(covariance[np.ix_(rows, rows)] + np.diag(noise))
    moves = np.sqrt((weights * covariance[:, rows]).sum(axis=1))
    z = market.profit / moves
    after = market.profit * norm.cdf(z) + moves * norm.pdf(z)
    assert gain == pytest.approx(13 * (after - market.profit.clip(0)).sum(), rel=1e-4)


def test_the_move_equals_a_general_solver():
    returns = np.array([0.3, 0.9, 1.3, 1.5, 5])
    prospects = known(**{f"c{at}": (value, 0.1) for at, value in enumerate(returns)})
    move = decide(prospects).move
    best = minimize(
        lambda factor: -returns @ (factor**0.7 - 1),
        np.ones(5),
        bounds=[(0.8, 1.0)] * 3
        + [(1.0, min(1.2, (0.7 * one) ** (1 / 0.3))) for one in returns[3:]],
        constraints={"type": "eq", "fun": lambda factor: factor.sum() - 5},
        tol=1e-12,
    )
    assert move.suggested_spend == pytest.approx(1000 * best.x, rel=1e-4)
    assert move.expected_gain == pytest.approx(-1000 * best.fun, rel=1e-4)
    weights = best.x**0.7 - 1
    correlation = 0.2 * np.equal.outer(weights > 0, weights > 0) + 0.8 * np.eye(5)
    error = 100 * np.sqrt(weights @ correlation @ weights)
    assert move.ci_high - move.expected_gain == pytest.approx(1.96 * error, rel=1e-3)


def test_a_round_decides_plans_and_designs(make_project, cli):
    effects = {"bad": 0.2, "close": 1.0, "good": 4.0, "unpriced": 1.0}
    listed = pd.DataFrame({"campaign_id": list(effects), "spend": [300, 300, 300, None], "m": 0.5})
    files = {
        "campaigns.csv": listed,
        "logs.csv": projects.logs(effects),
        "tests.csv": projects.trial(effects, baseline=12.0),
    }
    config = f"""{projects.START}{projects.OBSERVATIONS}{projects.EXPERIMENTS}
        reach = 1.0
        [campaigns]
        path = "campaigns.csv"
        campaign = "campaign_id"
        spend = "spend"
        [readout]
        latent = false
        [decisions]
        margin = "m"
    """
    project = make_project(config, files)
    said = cli("run", "--round", "2026-W01", "--project", project.path, "--no-prefect").out
    found = project.sql("SELECT * FROM decisions ORDER BY campaign_id")
    returns = project.sql("FROM returns WHERE measure = 'return_on_ad_spend' ORDER BY campaign_id")
    assert list(found["action"]) == ["cut", "test", "scale"]
    assert list(found["expected_profit"]) == pytest.approx(
        list(300 * (returns["estimate"] / 2 - 1))
    )
    assert "cut 1, scale 1, keep 0, test 1" in said
    assert "spend_known: unpriced" in said
    plans = project.sql("FROM plans JOIN designs USING (campaign_id, units)")
    assert list(plans["campaign_id"]) == ["close"]
    assert plans["holdout_share"][0] <= plans["holdout"][0]


def test_what_decisions_lack_is_said(make_project, cli):
    config = projects.START + projects.ESTIMATES
    files = {"estimates.csv": campaigns(10, 3)}
    project = make_project(config + "[decisions]", files)
    said = cli("run", "--round", "2026-W01", "--project", project.path, "--no-prefect").out
    assert "set [campaigns] spend" in said
    assert len(project.sql("FROM plans")) == 5
    with pytest.raises(ConfigError, match=r"needs \[decisions\]"):
        make_project(config + '[plan]\nstrategy = "profit"', files, "other").run("2026-W01")


def test_conversions_with_no_margin_cut_nothing_and_tests_calibrate_a_mix_model(make_project):
    effects = {"a": 2.0, "b": 4.0}
    files = {
        "campaigns.csv": pd.DataFrame(
            {"campaign_id": ["a", "b"], "spend": [3e5, 1e5], "via": "tv"}
        ),
        "logs.csv": projects.logs(effects),
        "tests.csv": projects.trial(effects, baseline=11.2),
    }
    config = f"""{projects.START}{projects.OBSERVATIONS}{projects.EXPERIMENTS}
        reach = 1.0
        [campaigns]
        path = "campaigns.csv"
        campaign = "campaign_id"
        spend = "spend"
        attributes = ["via"]
        [readout]
        latent = false
        [decisions]
    """
    project = make_project(config, files)
    project.run("2026-W01")
    found = project.sql("FROM decisions")
    assert set(found["status"]) == {"margin_in_doubt"}
    assert "cut" not in set(found["action"])

    rows = project.calibration("pymc-marketing", by="via").rows
    reached = files["logs.csv"][["ad_a", "ad_b"]].sum().to_numpy()
    tested = projects.effects(project, "adjusted")
    assert list(rows["delta_y"]) == pytest.approx(list(tested["estimate"] * reached))
    assert list(rows["sigma"]) == pytest.approx(list(tested["se"] * reached), rel=0.01)
    assert rows[["x", "delta_x"]].to_numpy().tolist() == [[1e5, 3e5], [3e5, 1e5]]
