"""The report of a real round: as stored, as written by the command, and in a browser."""

import numpy as np
import pandas as pd

from liftloop.report.page import render
from liftloop.report.stored import complete
from liftloop.report.tables import Subject
from liftloop.warehouse.ledger import Ledger
from liftloop.warehouse.store import Store
from liftloop.warehouse.summary import summarise

NAMES = "#campaign-table tbody th"
UNFOLD = """async () => {
    document.querySelectorAll("button.more:not([hidden]), summary").forEach(item => item.click());
    await new Promise(resume => setTimeout(resume));
}"""
CLIPPED = """() => [...document.querySelectorAll(".scroll, td, th")]
    .filter(box => box.scrollWidth > box.clientWidth + 1)
    .map(box => box.innerText.slice(0, 40))"""


def fused(shop):
    query = (
        "SELECT * FROM effects WHERE method = 'fused' AND round_id = '2026-W02' "
        "ORDER BY estimate DESC"
    )
    return shop.sql(query)


def charted(page):
    """The campaigns on the axis of the side-by-side chart, once it is drawn."""
    page.wait_for_selector("[aria-busy=true]", state="detached")
    marks = page.locator("#evidence .mark-symbol.role-mark path")
    return list(
        dict.fromkeys(
            marks.evaluate_all(
                "marks => marks.map(mark => mark.__data__.datum.campaign.slice(0, -1))"
            )
        )
    )


def test_every_round_stores_a_small_page_and_the_command_completes_it(
    shop, shop_report, cli, tmp_path
):
    ledger = Ledger(Store(shop.path))
    for round_id in ("2026-W01", "2026-W02"):
        (page,) = ledger.find(round_id).stage("report").outputs["report"]
        assert (page.suffix, page.bytes < 150_000) == ("html", True)
    run = cli(
        "report",
        "--project",
        shop.path,
        "--round",
        "2026-W01",
        "--output",
        tmp_path / "new" / "first.html",
    )
    first = (tmp_path / "new" / "first.html").read_text()
    assert run.code == 0
    assert "Would have tested next" in first and "2026-W02" not in first
    assert ledger.find("2026-W01").sources["observations"].files[0].sha256 in first
    assert "Would have tested next" not in shop_report.read_text()
    assert str(shop.path) not in shop_report.read_text()


def test_the_opening_gives_the_warehouses_numbers(shop, shop_report):
    now = "round_id = '2026-W02'"
    total = shop.sql(
        f"FROM portfolio WHERE {now} AND attribute IS NULL AND measure = 'incremental_total'"
    ).iloc[0]
    changed = shop.sql(
        "SELECT campaign_id FROM decisions GROUP BY ALL HAVING min(action) < max(action)"
    )
    sections = summarise(Store(shop.path))
    said = " ".join(line for section in sections for line in (section.title, *section.notes))
    for text in (said, shop_report.read_text()):
        for amount in total[["estimate", "ci_low", "ci_high", "claimed"]]:
            assert f"{amount:+,.0f}".replace("-", "−") in text
        assert "from 2026-W01 to 2026-W02" in text
        assert f"{len(changed) or 'no'} action" in text.lower()


def test_the_command_names_what_is_wrong(shop, cli, tmp_path):
    for arguments, text in (
        (("--round", "2026-W09"), "rounds go from"),
        (("--output", tmp_path), "is a folder"),
    ):
        run = cli("report", "--project", shop.path, *arguments)
        assert (run.code, text in run.err) == (2, True)


def test_the_page_is_replayed_to_the_byte(shop):
    before = Ledger(Store(shop.path)).find("2026-W01").stage("report")
    shop.backfill("2026-W01", "2026-W01", force=True)
    after = Ledger(Store(shop.path)).find("2026-W01").stage("report")
    assert after.computed_in != before.computed_in
    assert after.outputs == before.outputs


def test_every_section_shows_and_every_chart_draws(shop, shop_report, open_page):
    page = open_page(shop_report, viewport={"width": 1280, "height": 800})
    assert page.eval_on_selector_all(
        "section", "sections => sections.map(section => section.id)"
    ) == [
        *(
            "money",
            "answers",
            "budget",
            "portfolio",
            "campaigns",
            "evidence",
            "trust",
            "rounds",
            "plan",
            "tests",
            "targeting",
            "heterogeneity",
        ),
        *("latent", "data", "statuses", "lineage"),
    ]
    charts = "returns evidence trust uncertainty trend uplift sensitivity response"
    for chart in charts.split():
        assert page.locator(f"[data-chart={chart}] svg .mark-symbol.role-mark path").count() >= 2, (
            chart
        )
    tallies = page.locator("#answers .tally").last.bounding_box()
    assert tallies["y"] + tallies["height"] <= 800
    assert "set aside 3" in page.inner_text(".card.problems")
    assert "3 rows of observations" in page.inner_text("#data")
    broken = (
        "links => links.map(link => link.hash)"
        ".filter(hash => !document.getElementById(hash.slice(1)))"
    )
    assert page.eval_on_selector_all("a", broken) == []

    effects = fused(shop)
    shown = page.eval_on_selector_all(
        "td.best", "cells => cells.map(cell => Number(cell.dataset.v))"
    )
    np.testing.assert_allclose(shown, effects["estimate"], rtol=1e-5)
    last = effects.iloc[-1]
    page.select_option("#rounds select", label=last["campaign_id"])
    page.wait_for_selector("[aria-busy=true]", state="detached")
    point = page.locator("[data-chart=trend] .mark-symbol.role-mark path").last
    np.testing.assert_allclose(
        point.evaluate("mark => mark.__data__.datum.estimate"), last["estimate"], rtol=1e-4
    )


def test_hostile_names_stay_text(shop, shop_report, open_page):
    page = open_page(shop_report)
    names = fused(shop)["campaign_id"].tolist()
    assert page.locator(NAMES).all_text_contents() == names == charted(page)
    for mark in page.locator("[data-chart=trust] .mark-symbol.role-mark path").all():
        mark.hover(force=True)
        assert any(name in page.text_content("#vg-tooltip-element") for name in names)
        assert page.locator("img, #injected").count() == 0
    assert (page.locator("script").count(), page.locator("#lineage").count()) == (3, 1)


def test_no_table_is_clipped_and_the_page_needs_no_script(shop_report, open_page):
    page = open_page(shop_report, viewport={"width": 1280, "height": 800})
    page.evaluate(UNFOLD)
    assert (page.evaluate(CLIPPED), page.locator(".stacked").count()) == ([], 0)
    page = open_page(shop_report, viewport={"width": 375, "height": 740})
    page.evaluate(UNFOLD)
    for width in (375, 900):
        page.set_viewport_size({"width": width, "height": 740})
        page.evaluate("() => new Promise(requestAnimationFrame)")
        assert page.evaluate(CLIPPED) == []
        assert page.evaluate("document.documentElement.scrollWidth") == width
    page = open_page(shop_report, java_script_enabled=False)
    assert page.locator(f"{NAMES} >> visible=true").count() == 6


def test_thousands_of_campaigns_can_be_sorted_and_searched(library, open_page, tmp_path):
    estimates = np.random.default_rng(0).normal(0, 20, 2583)
    estimates[7] = np.nan
    effects = pd.DataFrame(
        {"campaign_id": [f"ad {number}" for number in range(2583)], "estimate": estimates}
    )
    effects = effects.assign(
        method="fused", ci_low=estimates - 5, ci_high=estimates + 5, status="ok"
    )
    effects.loc[7, "status"] = "empty_arm"
    (tmp_path / "many.html").write_text(
        complete(render({"effects": effects}, Subject("2026-W01")), library)
    )
    page = open_page(tmp_path / "many.html")
    ranked = effects.dropna().sort_values("estimate")["campaign_id"].tolist()
    assert page.locator(NAMES).all_text_contents() == ranked[::-1][:30]
    page.click("#campaign-table button:text('Best estimate')")
    assert page.locator(NAMES).all_text_contents() == ranked[:30] == charted(page)
    page.click("#campaign-table button:text('Campaign')")
    assert page.locator(NAMES).all_text_contents() == [f"ad {number}" for number in range(30)]
    page.fill("#search", "AD 2581")
    assert page.locator(NAMES).all_text_contents() == ["ad 2581"] == charted(page)
    page.fill("#search", "empty arm")
    assert page.locator(NAMES).all_text_contents() == ["ad 7"]
    page.click(".card.fails .rest")
    page.click("#more")
    assert page.locator(f"{NAMES} >> visible=true").count() == (estimates < -5).sum()
