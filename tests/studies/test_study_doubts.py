"""Holes in reports, other scales, namesakes and part weeks: the right number, or a status."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from liftloop.methods.platforms.comparison import compare_studies
from liftloop.methods.platforms.corrected import correct_claims
from liftloop.methods.platforms.days import claims_on_days
from liftloop.methods.platforms.pace import present_spend
from liftloop.methods.platforms.readings import choose_reading
from liftloop.methods.platforms.reported import day_numbers
from liftloop.schemas.columns import covariate_column
from liftloop.tasks.effects.study_list import Subjects
from liftloop.tasks.shared.evidence import stored_output
from liftloop.warehouse.ledger import Ledger
from liftloop.warehouse.store import Store
from tests.studies import advertiser
from tests.studies.test_study_methods import claims_of, compare, january, reports

NAN = np.nan


def without_days(first, last):
    rows = reports()
    return rows[~rows["first_day"].between(january(first), january(last))]


def on_weekdays():
    return reports()[lambda rows: rows["first_day"].dt.day_of_week < 5]


def with_quiet_days():
    rows = without_days(9, 14)
    return rows.assign(quiet_after=np.where(rows["last_day"] == january(8), 6, 0))


def with_a_lost_day():
    rows = reports().assign(lost_spend=0.0)
    rows.loc[3, ["spend", "attributed", "conversions", "lost_spend"]] = [0, 0, 0, 1000]
    return rows


@pytest.mark.parametrize(
    ("rows", "stated", "spend"),
    [
        (without_days(9, 14), NAN, None),
        (without_days(9, 10), NAN, 21_000),
        (without_days(5, 18), 7_000, 7_000),  # its spend shows that nothing ran
        (with_quiet_days(), NAN, 15_000),
        (on_weekdays(), NAN, 15_000),
        (with_a_lost_day(), NAN, 21_000),
    ],
)
def test_days_without_rows_are_in_doubt_unless_explained(rows, stated, spend):
    found = compare(rows, (1, 21, 30_000, 3000, stated)).studies.iloc[0]
    assert found["status"] == ("ok" if spend else "different_period")
    assert spend is None or found["spend"] == approx(spend)


def test_the_interval_allows_that_filled_in_days_had_no_spend():
    rows = without_days(9, 12)
    claims = claims_of(rows)
    compared = compare(rows, (1, 21, 2 * 17_000, 1500, NAN))
    found = correct_claims(claims, claims[[]], compared).returns().iloc[0]
    assert found["ci_low"] < 2 * 17 / 21 < 2 < found["ci_high"]


def test_a_platform_whose_reports_start_late_is_weighed_by_what_it_may_have_spent():
    late = without_days(1, 14).assign(campaign_id="b", platform="q")
    rows = pd.concat([reports(), late], ignore_index=True)
    days = {"start": january(1), "end": january(21)}
    members = pd.DataFrame({"study": 0, "campaign_id": ["a", "b"], "platform": ["p", "q"], **days})
    study = pd.DataFrame([{"total": 56_000, "se": 3000, "stated_spend": NAN, **days}])
    compared = compare_studies(study, claims_on_days(members, rows), claims_of(rows))
    assert compared.studies["status"].tolist() == ["different_period"]


@pytest.mark.parametrize("counted", [True, False])
@pytest.mark.parametrize(
    ("results", "flagged"),
    [
        ([(560, 40)], [True]),
        ([(560, 200)], [True]),
        ([(0.12, 0.03)], [True]),
        ([(1_400_000, 600_000)], [True]),
        ([(560, 40), (900, 900)], [True, True]),
        ([(560, 40), (900, 900), (28_000, 2000), (20_000, 2000)], [True, False, False, False]),
        ([(0, 900), (-1500, 2000)], [False, False]),
        ([(168_000, 2000), (28_000, 100), (9000, 90_000)], [False] * 3),
    ],
)
def test_studies_on_another_scale_are_judged_together(counted, results, flagged):
    rows = reports() if counted else reports().assign(conversions=NAN)
    rows["attributed"] += 450 * (-1) ** rows.index
    found = compare(rows, *[(1, 14, total, se, NAN) for total, se in results]).studies
    assert found["status"].tolist() == ["different_scale" if flag else "ok" for flag in flagged]


@pytest.mark.parametrize("days", [28, 18])
def test_a_precise_study_of_most_days_decides_the_return(days):
    whole = reports(28).assign(conversions=NAN)
    others = [whole.assign(campaign_id=name, spend=1e5, attributed=1.2e6) for name in "bcd"]
    rows = pd.concat([whole, *others], ignore_index=True)
    claims = claims_of(rows)
    compared = compare(rows, (1, days, 3600 * days, 60 * days, NAN))
    assert correct_claims(claims, claims[[]], compared).returns()["estimate"]["a"] == approx(
        3.6, rel=0.06
    )


@pytest.mark.parametrize(
    ("rows", "weekly"),
    [
        (without_days(17, 28), 7000),
        (without_days(3, 28), 7000),
        (without_days(22, 26), 7000),
        (on_weekdays(), 5000),
        (reports(7), 7000),
        (reports(28), 7000),
        (pd.concat([without_days(23, 28), reports().assign(campaign_id="b")]), 0),
        (pd.concat([on_weekdays(), reports().assign(campaign_id="b")]), 5000),
    ],
)
def test_the_present_spend_is_that_of_the_last_seven_reported_days(rows, weekly):
    today = day_numbers(pd.Series([january(28)]))[0]
    assert present_spend(rows.reset_index(drop=True), today)["a"] == approx(weekly)


def test_a_name_may_mean_a_campaign_or_a_channel():
    subjects = Subjects(pd.DataFrame({covariate_column("type"): "Search"}, ["a", "search"]))
    assert subjects.readings("Search", "channel") == [("a", "search")]
    assert subjects.readings("campaign=search") == [("search",)]
    assert len(subjects.readings("search")) == 2


@pytest.mark.parametrize(
    ("other", "stated", "chosen"),
    [(900, NAN, None), (900, 50, None), (900, 98, "one"), (900, 500, "all"), (1, NAN, "one")],
)
def test_spend_settles_a_namesake(other, stated, chosen):
    members = pd.DataFrame(
        {"reading": ["one", "all", "all"], "campaign_id": [*"ssa"], "spend": [100, 100, other]}
    )
    assert choose_reading(members, stated) == chosen


def test_unlisted_campaigns_namesakes_and_a_part_week_through_the_rounds(make_project):
    rows = advertiser.report().replace({"b1": "beta"})
    rows = rows[rows["day"].astype(str) <= "2026-01-13"]
    rows = rows.assign(cost=rows["cost"].mask(rows.index == len(rows) - 1, 11_000))  # g1
    week = advertiser.WEEK_ONE
    studies = advertiser.studies(
        (None, week, 140_000, 5000, None),
        ("beta", week, 70_000, 5000, None),
        ("brand", week, 84_000, 5000, None),
    ).assign(channel=["Beta", None, None])
    config = advertiser.PROJECT + advertiser.PLATFORM + advertiser.ESTIMATES
    config += 'channel = "channel"\n[campaigns]\npath = "c.csv"\ncampaign = "id"\n'
    files = {"report.csv": rows, "studies.csv": studies, "c.csv": "id,aim\na1,brand\na3,new\n"}
    project = make_project(config + 'attributes = ["aim"]\n', files)
    project.run("2026-W03")

    found = advertiser.latest(project, "studies", "subject")
    assert found["status"].tolist() == ["ok", "unknown_subject", "unknown_subject"]
    assert found["spend"]["Beta"] == 70_000
    store = Store(project.path)
    inputs = stored_output(store, Ledger(store).find(None), "fusion_inputs")
    spends = inputs.set_index("campaign_id")[["spend", "usual_spend"]]
    assert spends.loc["a2"].tolist() == approx([21_000, 21_000])
    assert spends.loc["g1"].tolist() == approx([35_000, 43_000 * 7 / 9])
