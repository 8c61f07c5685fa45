"""The opening in money, in the page and in the terminal, given small tables."""

import html
import json
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from liftloop.methods.fusion.joint import EffectCovariance
from liftloop.methods.fusion.portfolio import Increments
from liftloop.report.findings import gather_findings
from liftloop.report.page import render
from liftloop.report.tables import Subject, Tables
from liftloop.report.terminal import opening_of
from liftloop.tasks.effects.portfolio import sums_with_claims
from tests.report.rounds import market, portfolio, priced

SUBJECT = Subject("2026-W02", "revenue", has_spend=True, decides=True, margin=0.5)
RETURNS = {
    "best": (3, 5),
    "close": (1.5, 3),
    "thin": (1.2, 2.4),
    "dear": (1.1, 1.9),
    "unclear": (-1, 3),
    "bad": (-3, -1),
}


def page_text(frames, subject):
    body = render(frames, subject).split("<body>")[1].split("</main>")[0]
    return " ".join(html.unescape(re.sub(r"<[^>]+>", " ", body)).split())


def terminal_text(frames, subject):
    tables = Tables(frames)
    sections = opening_of(gather_findings(tables, subject), tables, subject).sections
    return " ".join(line for section in sections for line in (section.title, *section.notes))


def verdicts_of(frames, subject):
    campaigns = gather_findings(Tables(frames), subject).campaigns
    return [(campaign.name, campaign.verdict.label) for campaign in campaigns]


def charted(frames, subject):
    payload = render(frames, subject).split('id="payload">')[1].split("</script>")[0]
    names, charts = json.loads(payload).values()
    rows = pd.DataFrame(charts["returns"]["rows"], columns=charts["returns"]["columns"])
    return rows.set_axis([names[key] for key in rows["key"]])


@pytest.mark.parametrize("sign", [1, -1])
def test_verdicts_follow_the_margin_and_the_direction(sign):
    frames, subject = priced(RETURNS, sign=sign), replace(SUBJECT, sign=sign)
    assert verdicts_of(frames, subject) == [
        ("best", "Works"),
        ("close", "Helps, but may not pay"),
        ("thin", "Helps, but may not pay"),
        ("dear", "Does not pay"),
        ("unclear", "Could go either way"),
        ("bad", "Does harm"),
    ]
    assert "1 of 6 campaigns works, 2 do not, and 3 are still unknown" in page_text(frames, subject)
    said = terminal_text(frames, subject)
    assert "Working: 1. Not working: 2. Still unknown: 3." in said
    assert "cut 4, scale 1, keep 1, test 0" in said
    assert "The cuts should save 2,850 a week" in said  # 100 + 250 + 500 + 2,000
    assert "saves 2,850 now spends 4,000" in page_text(frames, subject)


@pytest.mark.parametrize("sign", [1, -1])
def test_with_a_margin_each_all_campaigns_break_even_at_one(sign):
    frames = priced({"rich": (3, 5), "poor": (3, 5)}, sign=sign, margins=[0.5, 0.1])
    subject = replace(SUBJECT, sign=sign, margin=None)
    assert dict(verdicts_of(frames, subject)) == {"rich": "Works", "poor": "Does not pay"}
    drawn = charted(frames, subject)[["ci_low", "point", "ci_high"]]
    assert drawn.T.to_dict("list") == {"rich": [1.5, 2, 2.5], "poor": [0.3, 0.4, 0.5]}


def test_a_campaign_that_loses_on_each_sale_does_not_pay():
    frames = priced({"rich": (3, 5), "loser": (3, 5)}, margins=[0.5, -0.1])
    frames["decisions"] = frames["decisions"].query("campaign_id == 'rich'")
    verdicts = dict(verdicts_of(frames, replace(SUBJECT, margin=None)))
    assert verdicts == {"rich": "Works", "loser": "Does not pay"}


def test_a_wild_return_does_not_flatten_the_chart():
    drawn = charted(*market(300))
    assert (len(drawn), drawn["estimate"].max(), drawn["top"].count()) == (300, 900, 40)
    assert drawn["point"].max() < 12
    assert ((drawn["point"] < 2) == (drawn["action"] == "cut")).all()


@pytest.mark.parametrize(
    ("total", "sign", "said"),
    [
        (portfolio(900, 100, claimed=2700), 1, "added 900 to revenue. The logs claimed 2,700."),
        (portfolio(900, 100, claimed=2700), 1, "+2,700: 3.0 times as much."),
        (portfolio(-900, 100, claimed=-1200), -1, "campaigns took 900 off revenue."),
        (portfolio(-900, 100, claimed=-1200), -1, "−1,200: 33% more."),
        (portfolio(900, 100, claimed=-500), -1, "did harm, and added 900 to revenue."),
        (portfolio(900, 100, claimed=-500), -1, "The logs claimed a fall of 500."),
        (portfolio(900, 1000), 1, "may have added 900"),
        (portfolio(900, 100, status="extrapolated"), 1, "The total is not reliable yet"),
        (portfolio(900, 100, claimed=900, status="uncorrected"), 1, "No test has checked that"),
        (
            portfolio(900, 100, claimed=700, estimate_where_claimed=400, campaigns_claimed=2),
            1,
            "For the 2 campaigns that they cover, the logs claimed +700, against +400.",
        ),
    ],
)
def test_the_page_and_the_terminal_say_the_same_of_the_total(total, sign, said):
    frames = priced(RETURNS, sign=sign) | {"portfolio": total}
    for text in (page_text, terminal_text):
        assert said in text(frames, replace(SUBJECT, sign=sign))
        assert "3 of 6 campaigns" in text(frames, replace(SUBJECT, sign=sign))


def test_the_logs_can_go_by_another_name():
    frames = priced(RETURNS) | {"portfolio": portfolio(900, 100, claimed=2700)}
    effects = frames["effects"]
    others = [effects.assign(method=method) for method in ("observational", "adjusted")]
    frames["effects"] = pd.concat([effects, *others])
    for text in (page_text, terminal_text):
        said = text(frames, replace(SUBJECT, logs="platforms"))
        assert "The platforms claimed 2,700" in said and "logs" not in said.lower()


def test_a_claim_is_set_against_the_same_campaigns():
    estimate = np.array([10.0, 20.0, 40.0, np.nan])
    totals = pd.DataFrame(
        {"estimate": estimate, "ci_low": estimate - 1, "ci_high": estimate + 1, "status": "ok"}
    )
    spend = np.array([5.0, np.nan, 10.0, 1.0])
    increments = Increments(
        totals, np.ones(4), spend, EffectCovariance(np.ones(4), np.zeros((4, 0)))
    )
    claims, segment = pd.Series([30.0, 50.0, np.nan, 99.0]), pd.Series("all", range(4))
    columns = ["estimate", "claimed", "estimate_where_claimed", "campaigns_claimed"]
    sums = sums_with_claims(increments, claims, segment)[columns]
    np.testing.assert_allclose(sums, [[70, 80, 30, 2], [50 / 15, 6, 2, 1]])
    unclaimed = sums_with_claims(increments, claims * np.nan, segment)
    assert unclaimed["claimed"].isna().all() and unclaimed["campaigns_claimed"].tolist() == [0, 0]


def test_changes_are_the_actions_that_differ_and_the_totals():
    frames = priced(RETURNS) | {
        "portfolio": portfolio(900, 100),
        "previous_portfolio": portfolio(600, 100),
        "previous_decisions": priced(RETURNS | {"dear": (3, 5)})["decisions"].iloc[1:],
    }
    assert (
        "2 actions changed. best: scale (new)"
        " dear: cut (was scale) Total to date: from +600 to +900."
    ) in terminal_text(frames, SUBJECT)
    assert "best new → scale dear scale → cut Total to date +900 was +600" in page_text(
        frames, SUBJECT
    )


@pytest.mark.parametrize(
    ("settings", "said"),
    [
        ({}, "[campaigns] spend"),
        ({"has_spend": True}, "what to scale, add"),
        ({"has_spend": True, "decides": True}, "no running campaign has both"),
        ({"percent": True}, "lifts in percent"),
    ],
)
def test_what_decisions_lack_is_said(settings, said):
    frames = {"effects": priced(RETURNS)["effects"]}
    for text in (page_text, terminal_text):
        assert said in text(frames, Subject("2026-W01", **settings))
