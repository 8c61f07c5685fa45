"""What the page says, given small tables."""

import json
import re

import numpy as np
import pandas as pd
import pytest

from liftloop.report import campaigns
from liftloop.report.numbers import Scale
from liftloop.report.page import TABLES, render
from liftloop.report.quality import summarise_quarantine
from liftloop.report.tables import Subject, Tables
from liftloop.report.trend import extend_trends
from liftloop.schemas import catalog, verdicts

SUBJECT = Subject("2026-W01", "revenue")


def effects(*rows, method="fused"):
    frame = pd.DataFrame(rows, columns=["campaign_id", "ci_low", "ci_high", "status"])
    return frame.assign(estimate=(frame["ci_low"] + frame["ci_high"]) / 2, method=method)


def sections(page):
    return re.findall(r'<section id="(\w+)"', page)


def test_a_verdict_needs_a_clear_interval_and_no_status():
    frames = {
        "effects": effects(
            ("good", 1, 3, "ok"),
            ("dear", 1, 2, "ok"),
            ("biased", 8, 9, "uncorrected"),
            ("close", -0.1, 2, "ok"),
            ("bad", -3, -1, "ok"),
            ("empty", np.nan, np.nan, "empty_arm"),
        ),
        "returns": effects(("good", 0.5, 1.5, "ok"), ("dear", 0.4, 0.8, "ok")).assign(
            measure="return_on_ad_spend"
        ),
    }
    listed = campaigns.list_campaigns(Tables(frames), SUBJECT)
    assert {campaign.name: campaign.verdict for campaign in listed} == {
        "good": verdicts.WORKS,
        "dear": verdicts.TOO_DEAR,
        "biased": verdicts.FLAGGED,
        "close": verdicts.UNCLEAR,
        "bad": verdicts.HARMS,
        "empty": verdicts.FLAGGED,
    }
    assert (
        campaigns.headline(listed) == "1 of 6 campaigns works, 2 do not, and 3 are still unknown."
    )


@pytest.mark.parametrize(
    ("lows", "sentence"),
    [
        ([1, 1], "Both campaigns work."),
        ([1, 1, -1], "2 of 3 campaigns work, and 1 is still unknown."),
        ([-1, -1], "No campaign has a clear result yet."),
        ([-5, -1], "No campaign is known to work: 1 does not, and 1 is still unknown."),
    ],
)
def test_the_headline_is_a_sentence(lows, sentence):
    frame = effects(*((str(number), low, low + 2, "ok") for number, low in enumerate(lows)))
    assert (
        campaigns.headline(campaigns.list_campaigns(Tables({"effects": frame}), SUBJECT))
        == sentence
    )


def test_log_units_never_become_the_headline():
    frame = pd.concat(
        [
            effects(("a", 5, 6, "ok"), ("b", 5, 6, "ok"), method="latent"),
            effects(("a", -1, 1, "ok")),
        ]
    )
    assert [
        (row.name, row.effect["estimate"])
        for row in campaigns.list_campaigns(Tables({"effects": frame}), SUBJECT)
    ] == [("a", 0)]


def test_sections_without_data_are_left_out():
    assert sections(render({}, SUBJECT)) == ["answers"]
    assert sections(render({"effects": effects(("a", 1, 2, "ok"))}, SUBJECT)) == [
        "answers",
        "campaigns",
        "evidence",
    ]


def test_every_status_and_check_is_explained_with_what_to_do():
    statuses = {name: entry for name, entry in catalog.statuses().items() if name != "ok"}
    frames = {
        "effects": effects(*((name, 1, 2, name) for name in statuses)),
        "checks": pd.DataFrame(
            {"campaign_id": None, "name": list(catalog.checks()), "passed": False, "detail": ""}
        ),
    }
    page = render(frames, SUBJECT)
    for kind, entries in (("status", statuses), ("check", catalog.checks())):
        for name, explanation in entries.items():
            entry = page.split(f'id="{kind}-{name}"')[1].split("</div>")[0]
            for text in explanation:
                assert max(re.findall(r"[\w ,]+", text), key=len) in entry


def test_tables_that_hold_nothing_but_a_status_still_make_a_page():
    known = {
        "campaign_id": "a",
        "status": "small_test",
        "method": "adjusted",
        "rule": "recommended",
        "term": "slope",
        "outcome": "revenue",
        "estimand": "mean",
        "action": "keep",
    }
    issued_whole = (
        "plans",
        "designs",
        "trees",
        "checks",
        "row_counts",
        "subgroup_effects",
        "budget_moves",
    )
    frames = {
        name: pd.DataFrame(
            [{column: known.get(column, np.nan) for column in catalog.tables()[name].columns}]
        )
        for name in TABLES
        if name not in issued_whole
    }
    page = render(frames, SUBJECT)
    assert {"tests", "targeting", "heterogeneity", "latent", "statuses"} <= set(sections(page))
    assert not re.search(r"\b(nan|None)\b", page.split("<main>")[1].split("</main>")[0])


def test_the_trust_check_is_charted_in_percent_when_effects_are():
    trust = pd.DataFrame(
        [{"campaign_id": "a", "experiment": np.log(2), "observational": np.log(5), "fused": 0.0}]
    )
    page = render(
        {"effects": effects(("a", 1, 2, "ok")), "trust": trust}, Subject("2026-W01", percent=True)
    )
    charts = json.loads(page.split('id="payload">')[1].split("</script>")[0])["charts"]
    assert [row[2:] for row in charts["trust"]["rows"]] == [[400, 100], [0, 100]]


def test_a_limit_near_zero_keeps_its_sign():
    scale = Scale([{"ci_low": 0.0, "ci_high": 4.0}])
    assert [scale(value) for value in (1234.56, -0.004, 0.0, None)] == [
        "+1,234.6",
        "−0.004",
        "0.0",
        "–",
    ]
    assert Scale([{"ci_low": 0.0, "ci_high": 0.0004}])(0.00123) == "+0.00123"
    assert Scale([{"ci_low": -20.0, "ci_high": 23.0}], "×", signed=False)(1.4) == "1.4×"


def test_the_trend_stays_bounded_and_uncertainty_ignores_uncorrected_logs():
    trend = uncertainty = None
    for week in range(1, 10):
        frame = effects(
            *(
                (str(number), 0, 2 / week, "ok" if week > 1 else "uncorrected")
                for number in range(2583)
            )
        )
        trend, uncertainty = extend_trends(f"2026-W{week:02d}", frame, trend, uncertainty)
    assert trend["round_id"].unique().tolist() == [f"2026-W{week:02d}" for week in range(4, 10)]
    assert uncertainty["estimate"].tolist() == pytest.approx([1 / week for week in range(2, 10)])


def test_the_quarantine_is_counted_across_parts():
    part = pd.DataFrame(
        {
            "source": "experiments",
            "reason": ["duplicate", "both_arms", "duplicate"],
            "row": [4, 5, 6],
        }
    )
    summary = summarise_quarantine([part, part.assign(row=9)])
    assert summary[["reason", "rows", "row"]].to_numpy().tolist() == [
        ["duplicate", 4, 4],
        ["both_arms", 2, 5],
    ]


def test_a_test_alone_is_per_exposed_unit_like_the_estimate_beside_it():
    frames = {
        "effects": effects(("a", 1, 3, "ok"), ("b", 1, 3, "ok"), method="adjusted"),
        "evidence": pd.DataFrame(
            {"campaign_id": ["a", "b"], "side": "experiment", "reach": [0.25, np.nan]}
        ),
    }
    listed = campaigns.list_campaigns(Tables(frames), SUBJECT)
    assert [(row.test["estimate"], row.test["ci_high"]) for row in listed] == [(8, 12), (2, 3)]
