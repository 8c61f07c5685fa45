import numpy as np
import pandas as pd
import pytest
from pytest import approx

from liftloop.methods.fusion.scale import ReportedEffects, to_fusing_scale
from liftloop.methods.platforms import factors
from liftloop.methods.platforms.claims import add_reports, claim_variance, read_claims
from liftloop.methods.platforms.comparison import compare_studies, set_repeats_aside
from liftloop.methods.platforms.corrected import correct_claims
from liftloop.methods.platforms.counting import expected_claims
from liftloop.methods.platforms.days import claims_on_days
from liftloop.methods.recency import Recency
from liftloop.simulate.advertiser import Advertiser
from tests.studies.advertiser import Z90


def january(day):
    return pd.Timestamp("2025-12-31") + pd.Timedelta(days=day)


def reports(period_days=1):
    """Four weeks in which a campaign spends 1,000 a day and claims 80 conversions worth 4,000."""
    first = pd.Series([january(day) for day in range(1, 29, period_days)])
    return pd.DataFrame(
        {
            "campaign_id": "a",
            "platform": "p",
            "first_day": first,
            "last_day": first + pd.Timedelta(days=period_days - 1),
            "spend": 1000.0 * period_days,
            "attributed": 4000.0 * period_days,
            "conversions": 80.0 * period_days,
        }
    )


def claims_of(rows):
    return read_claims(add_reports(None, rows, 0, Recency()), Recency())


def compare(rows, *studies):
    frame = pd.DataFrame(studies, columns=["start", "end", "total", "se", "stated_spend"])
    frame = frame.assign(start=frame["start"].map(january), end=frame["end"].map(january))
    members = frame[["start", "end"]].assign(study=frame.index, campaign_id="a", platform="p")
    return compare_studies(
        frame.assign(subject="a"), claims_on_days(members, rows), claims_of(rows)
    )


@pytest.mark.parametrize(
    ("period_days", "study", "status", "claim"),
    [
        (1, (1, 10, 9000, 3000, np.nan), "ok", 40_000),
        (1, (1, 10, 9000, 3000, 5000), "ok", 20_000),  # half of the regions
        (1, (1, 10, 9000, 3000, 15_000), "different_spend", None),
        (1, (1, 10, 9000, 3000, 10), "different_spend", None),  # in thousands
        (1, (0, 9, 9000, 3000, np.nan), "ok", 40_000),
        (1, (-3, 6, 9000, 3000, np.nan), "different_period", None),
        (1, (-3, 6, 9000, 3000, 11_000), "ok", 44_000),
        (1, (-20, -10, 9000, 3000, 11_000), "different_period", None),
        (7, (3, 16, 9000, 3000, np.nan), "ok", 56_000),
        (28, (1, 7, 9000, 3000, np.nan), "different_period", None),
        (28, (1, 7, 9000, 3000, 14_000), "ok", 56_000),  # a burst within the month
        (1, (1, 10, 400, 60, np.nan), "different_scale", None),  # a count beside a value
        (1, (1, 10, 900_000, 3000, np.nan), "different_scale", None),
    ],
)
def test_a_study_is_converted_or_gets_a_status(period_days, study, status, claim):
    found = compare(reports(period_days), study).studies.iloc[0]
    assert found["status"] == status
    assert claim is None or found["claim"] == approx(claim)


def test_an_interim_result_gives_way_to_the_final_one():
    compared = compare(
        reports(), (1, 7, 9e3, 2e3, np.nan), (1, 14, 2e4, 3e3, np.nan), (14, 28, 2e4, 3e3, np.nan)
    )
    assert set_repeats_aside(*compared)["status"].tolist() == ["repeated_study", "ok", "ok"]


@pytest.mark.parametrize("percent", [False, True])
def test_a_90_percent_interval_gives_the_right_error(percent):
    values = np.array([[0.2], [np.nan], [0.2 - Z90 * 0.05], [0.2 + Z90 * 0.05]])
    reported = ReportedEffects(*(100 * np.expm1(values) if percent else values), level=0.9)
    assert to_fusing_scale(reported, percent=percent).se == approx([0.05])


@pytest.mark.parametrize(("recency", "claimed"), [((), 2), ((1, None), 3), ((None, 1), 7 / 3)])
def test_claims_follow_the_window_and_the_half_life(recency, claimed):
    recency = Recency(*recency)
    pool = add_reports(None, reports().assign(attributed=1000.0), 0, recency)
    pool = add_reports(pool, reports().assign(attributed=3000.0), 1, recency)
    assert len(pool) == 1
    assert read_claims(pool, recency)["claimed"]["a"] == approx(claimed)


@pytest.mark.parametrize("counted", [True, False])
def test_the_noise_of_a_claim_is_that_of_its_conversions(counted):
    advertiser = Advertiser(campaigns=300, weeks=4)
    rows = advertiser.reports if counted else advertiser.reports.assign(conversions=np.nan)
    claims = claims_of(rows)
    truth = advertiser.truth.set_index("campaign_id")
    true = truth["return_on_ad_spend"] / truth["incrementality_factor"]
    assert ((claims["claimed"] - true) / np.sqrt(claim_variance(claims))).std() == approx(
        1, abs=0.2
    )
    expected = expected_claims(
        claims["claimed"].values, claims["exposure"].values, np.ones((300, 0))
    )
    assert np.square(expected.mean - true).mean() < np.square(claims["claimed"] - true).mean()


def test_factors_agree_with_plain_conditioning(monkeypatch):
    for name, value in {"_LEVELS": 0.6, "_GROUP_SPREADS": 0.3, "_OWN_SPREADS": 0.4}.items():
        monkeypatch.setattr(factors, name, {value: 1.0})
    monkeypatch.setattr(factors, "_TILTS", {0.0: 1.0})
    features = np.array([[0.5], [0.5], [-0.5], [-0.5]])
    shares = np.array([[1, 0, 0, 0], [0, 0, 0.3, 0.7]])
    measured = np.array([0.8, 0.2])
    noise = np.array([[0.01, 0.002], [0.002, 0.004]])
    studies = factors.StudySums(shares, measured, noise, np.zeros(2))
    found = factors.fit_factors(studies, features, np.ones(4))

    prior = 0.18**2 + 0.3**2 * (0.6**2 + 0.4**2) * features @ features.T
    prior += np.diag(found.own_variance)
    joint = shares @ prior @ shares.T + noise
    gain = prior @ shares.T @ np.linalg.inv(joint)
    assert found.mean == approx(0.6 + gain @ (measured - 0.6))
    assert found.covariance_with(np.eye(4)) == approx(prior - gain @ shares @ prior)
    assert found.held_out.predicted[0] == approx(0.6 + joint[0, 1] / joint[1, 1] * (0.2 - 0.6))


def test_a_null_study_leaves_no_effect_inside_the_interval():
    compared = compare(reports(), (1, 28, 0, 4000, np.nan))
    claims = claims_of(reports())
    found = correct_claims(claims, claims[[]], compared).returns().iloc[0]
    assert found["ci_low"] < 0 < found["ci_high"] < 0.4


def test_a_campaign_far_from_the_rest_keeps_its_own_study():
    measured = np.array([3.0, *[0.3] * 11])
    studies = factors.StudySums(np.eye(12, 20), measured, 0.15**2 * np.eye(12), np.zeros(12))
    found = factors.fit_factors(studies, np.ones((20, 0)), np.ones(20))
    assert found.mean[0] == approx(3, abs=0.2)
    assert found.mean[-1] == approx(0.3, abs=0.1)


def test_a_campaign_whose_conversions_are_not_tracked_gets_a_status():
    untracked = reports().assign(campaign_id="c", attributed=0.0, conversions=0.0)
    rows = pd.concat([reports(), reports().assign(campaign_id="b"), untracked], ignore_index=True)
    claims = claims_of(rows)
    found = correct_claims(claims, claims[[]], compare(rows, (1, 28, 5e4, 4000, np.nan)))
    assert found.returns()["status"].tolist() == ["ok", "ok", "nothing_attributed"]
