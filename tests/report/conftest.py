import shutil

import pandas as pd
import pytest

from liftloop import Project
from liftloop.report.stored import chart_library, write_report
from liftloop.simulate import RetailMarketplace, write_project

HOSTILE = (
    "</script><img src=x onerror=alert(1)>",
    "\"'><b id=injected>{{ 7 * 7 }}",
    "<!--library--><!--lineage-->",
    "=cmd|../../etc",
    "__proto__",
    "constructor",
)
QUIET = (
    "--disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update"
)


@pytest.fixture(scope="session")
def shop(tmp_path_factory):
    """Two rounds with every stage on, a repeated row, and campaigns with hostile names.

    The names would do harm as markup.
    """
    folder = tmp_path_factory.mktemp("shop")
    market = RetailMarketplace(len(HOSTILE), 6000)
    market.campaigns["campaign_id"] = market.truth["campaign_id"] = HOSTILE
    market.units_per_test = 3000
    rounds = write_project(folder, market, rounds=2, tests=2, targeting=True)
    with (folder / "liftloop.toml").open("a") as config:
        config.write("\n[decisions]\nmargin = 0.4\n")
    logs = folder / "data" / "logs" / f"{rounds[-1]}.parquet"
    rows = pd.read_parquet(logs)
    pd.concat([rows, rows.head(3)]).to_parquet(logs, index=False)
    project = Project(folder, prefect=False)
    project.run(rounds[-1])
    return project


@pytest.fixture(scope="session")
def shop_report(shop):
    return write_report(shop.path)


@pytest.fixture(scope="session")
def library():
    return chart_library()


@pytest.fixture(scope="module")
def browser():
    path = next(
        filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None
    )
    if path is None:
        pytest.skip(
            "Chromium is not on PATH: install it (Debian: apt-get install chromium) "
            "to open the report"
        )
    playwright = pytest.importorskip("playwright.sync_api", reason="playwright is not installed")
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=path, args=[*QUIET.split(), "--disable-sync"])


@pytest.fixture
def open_page(browser):
    """Opens a file.

    The test fails if the page complains, raises a dialog or asks for anything else.
    """
    trouble, pages = [], []

    def open_file(path, **options):
        page = browser.new_page(**options)
        pages.append(page)
        page.set_default_timeout(90_000)
        page.on("console", lambda message: trouble.append(f"{message.type}: {message.text}"))
        page.on("pageerror", trouble.append)
        page.on("dialog", lambda dialog: (trouble.append(dialog.message), dialog.dismiss()))
        page.on(
            "request", lambda request: request.url == path.as_uri() or trouble.append(request.url)
        )
        page.goto(path.as_uri())
        page.wait_for_selector("[aria-busy=true]", state="detached")
        return page

    yield open_file
    for page in pages:
        page.close()
    assert trouble == []
