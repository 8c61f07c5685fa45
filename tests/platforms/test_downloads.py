"""Reading single downloads, and deciding between several."""

import csv
import io
from datetime import date

import openpyxl
import pytest

from liftloop.errors import ConfigError, DataError
from liftloop.readers.formats.opening import open_table
from liftloop.readers.reports.periods import periods_in_title
from liftloop.readers.reports.reading import read_report
from liftloop.readers.reports.revisions import Download, find_replaced
from liftloop.schemas.config import parse_config
from liftloop.schemas.config.project import ProjectSettings
from liftloop.tasks.ingest.downloads import round_of_period
from liftloop.tasks.ingest.request import request_for
from tests.platforms.downloads import GOOGLE, META, daily

KEYS = {"path": "r", "campaign": "Campaign", "spend": "Cost", "attributed": "Conversions"}
META_KEYS = {"campaign": "Campaign name", "spend": "Amount spent (EUR)", "attributed": "Purchases"}
TITLE = "2026-03-02 - 2026-03-19\n"


def config_of(platform, **sections):
    return parse_config({"project": {"start": "2026-W10"}, "platform": platform, **sections})


@pytest.fixture
def read(tmp_path):
    def run(content, name="report.csv", **keys):
        path = tmp_path / "download"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        request = request_for("platform", config_of(KEYS | keys))
        report = read_report(open_table(path, name, request), name, request)
        return report.rows.to_pandas(date_as_object=False)

    return run


def sums(rows, column="spend"):
    return rows.groupby("campaign_id")[column].sum().to_dict()


def periods(rows):
    return sorted({f"{row.first_day:%m-%d} {row.last_day:%m-%d}" for row in rows.itertuples()})


def as_excel_csv(text):
    lines = ("\t".join(row) for row in csv.reader(io.StringIO(text)))
    return "\r\n".join(lines).encode("utf-16")


def as_workbook(text):
    book = openpyxl.Workbook()
    for row in csv.reader(io.StringIO(text)):
        book.active.append(row)
    book.save(saved := io.BytesIO())
    return saved.getvalue()


def with_totals_first(text):
    lines = text.splitlines(keepends=True)
    return "".join(lines[:3] + lines[5:7] + lines[3:4] + lines[7:] + lines[4:5])


@pytest.mark.parametrize("form", [str, as_excel_csv, as_workbook, with_totals_first])
def test_google_as_downloaded(read, form):
    rows = read(form(GOOGLE))
    assert sums(rows) == {"Brand": 1200.5, "Total Gym": 99.25}
    assert sums(rows, "attributed") == {"Brand": 30, "Total Gym": 0}
    assert periods(rows) == ["03-02 03-19"]
    assert set(rows["currency"]) == {"EUR"}
    assert rows["problem"].isna().all()


def test_two_dates_a_week_apart_are_weeks(read):
    rows = read("Campaign,date,Cost,Conversions\na,2026-03-02,7,1\na,2026-03-09,7,1\n")
    assert periods(rows) == ["03-02 03-08", "03-09 03-15"]


@pytest.mark.parametrize(("title", "quiet"), [(TITLE, [[1, 3], [3, 12]]), ("", [[0, 0], [0, 0]])])
def test_only_a_title_vouches_for_days_without_rows(read, title, quiet):
    rows = read(title + "Campaign,Day,Cost,Conversions\na,2026-03-03,7,1\na,2026-03-07,7,1\n")
    assert rows[["quiet_before", "quiet_after"]].to_numpy().tolist() == quiet


def test_google_in_german(read):
    text = (
        "Kampagnenbericht\n2. März 2026 - 19. März 2026\nKampagne,Kosten,Conversions\n"
        'Marke,"1.200,50","3,00"\nSommer,"99,25", --\nGesamt: Kampagnen,"1.299,75","3,00"\n'
        'Gesamt: Suchnetzwerk,"1.200,50","3,00"\n'
    )
    rows = read(text, campaign="Kampagne", spend="Kosten")
    assert sums(rows) == {"Marke": 1200.5, "Sommer": 99.25}
    assert periods(rows) == ["03-02 03-19"]


@pytest.mark.parametrize("dates", [{}, {"date": "Reporting starts"}, {"date": "Reporting ends"}])
def test_meta_as_downloaded(read, dates):
    rows = read(META, **META_KEYS, **dates)
    assert sums(rows) == {"Reels": 150.5, "Leads": 25}
    assert periods(rows) == ["03-02 03-19"]
    assert not rows[["is_copy", "is_conflict"]].any(axis=None)
    assert rows["result"].isna().all()


def test_meta_says_what_its_results_are_and_in_which_currency(read):
    rows = read(META.replace("EUR", "GBP"), **META_KEYS | {"attributed": "Results"})
    assert list(rows["result"]) == ["purchase", "purchase", "lead"]
    assert set(rows["currency"]) == {"GBP"}


@pytest.mark.parametrize(
    ("body", "expected"),
    [
        ("a,10,1\nTotal: Gym,5,1\nb,7,1\n", {"a": 10, "Total: Gym": 5, "b": 7}),
        ("a,10,1\nTotal: Gym,5,1\nTotal: Account,15,2\n", {"a": 10, "Total: Gym": 5}),
        ("a,10,1\nTotal,5,1\nb,7,1\n", {"a": 10, "Total": 5, "b": 7}),
        ("Grand total,17,2\na,10,1\nb,7,1\n", {"a": 10, "b": 7}),
        ("a,10,1\nTotal: Account,99,2\n", {"a": 10}),
    ],
)
def test_sums_tell_totals_from_campaigns(read, body, expected):
    assert sums(read(TITLE + "Campaign,Cost,Conversions\n" + body)) == expected


@pytest.mark.parametrize(
    ("text", "keys", "cause"),
    [
        (GOOGLE.replace("900,99.25, --", "900,199.25, --"), {}, "1,399.75.*1,299.75.*twice"),
        (GOOGLE.replace("900,99.25, --", "900,9.25, --"), {}, "Rows are missing"),
        (META.rsplit("2026-03-02", 1)[0], META_KEYS, "150.50.*175.50"),
        (GOOGLE.replace("March 2, 2026 - March 19, 2026", "All time"), {}, "which days"),
        (GOOGLE, {"period": ["2026-01-01", "2026-01-31"]}, "Remove period"),
        ("1/2/2026 - 3/2/2026\nCampaign,Cost,Conversions\na,1,1\n", {}, "date_format"),
        (
            TITLE + "Source,Campaign,Cost,Conversions\nGoogle,a,1,1\nMeta,a,2,1\n",
            {},
            "several plat",
        ),
    ],
)
def test_refusals_name_the_cause(read, text, keys, cause):
    with pytest.raises(DataError, match=cause):
        read(text, **keys)


def test_segments_by_week_and_device_with_their_own_totals(read):
    text = (
        "2026-03-04 - 2026-03-10\nWeek,Campaign status,Campaign,Device,Cost,Conversions\n"
        "2026-03-02,Enabled,a,Phones,5,1\n2026-03-02,Enabled,a,Computers,5,1\n"
        "2026-03-02,Enabled,a, --,10,2\n2026-03-09,Enabled,a,Phones,3,1\n"
        " --,Total: Campaigns, --, --,13,3\n2026-03-02,Total: Campaigns, --,Phones,5,1\n"
    )
    rows = read(text, date="Week")
    assert sums(rows) == {"a": 13}
    assert periods(rows) == ["03-04 03-08", "03-09 03-10"]


@pytest.mark.parametrize(
    "body",
    [
        "a,Buy,20,3\na,Call,20,1\n",
        "a, --,20,4\na,Buy, --,3\na,Call,0.00,1\n",
        "a,Buy,20,3\na,Call,20,1\nTotal: Account, --,20,4\n",
    ],
)
def test_spend_counts_once_over_conversion_actions(read, body):
    rows = read(TITLE + "Campaign,Conversion action,Cost,Conversions\n" + body)
    assert (sums(rows), sums(rows, "attributed")) == ({"a": 20}, {"a": 4})


@pytest.mark.parametrize(
    ("column", "cells", "expected"),
    [
        ("Month", ["February 2026"], ["02-01 02-28"]),
        ("Week", ["2026-03-02 - 2026-03-05"], ["03-02 03-05"]),
        ("Week ending", ["2026-03-08"], ["03-02 03-08"]),
        ("Day", ['"Mon, Mar 2, 2026"'], ["03-02 03-02"]),
        ("when", ["2026-03-02", "2026-03-09", "2026-03-16"], ["03-02 03-08", "03-09 03-15"]),
    ],
)
def test_dates_that_stand_for_periods(read, column, cells, expected):
    text = f"Campaign,{column},Cost,Conversions\n" + "".join(f"a,{cell},1,1\n" for cell in cells)
    assert periods(read(text, date=column))[:2] == expected


@pytest.mark.parametrize(
    "title",
    [
        "Campaign report (Mar 2, 2026-Mar 19, 2026)",
        "2 de marzo de 2026 - 19 de marzo de 2026",
        "2 mars 2026 - 19 mars 2026",
        "2026年3月2日 - 2026年3月19日",
        "Report period: 02/03/2026 to 19/03/2026",
        "Mar 2 – 19, 2026",
    ],
)
def test_titles(title):
    titles = ["Downloaded on 2026-04-01", title]
    assert periods_in_title(titles) == [(date(2026, 3, 2), date(2026, 3, 19))]


def test_rows_that_nothing_tells_apart(read):
    pasted = daily(0, 1) + daily(1, 1, conversions=2) + daily(0, 0)
    rows = read(pasted)
    assert list(rows["is_conflict"]) == [False, True, True, False]
    assert list(rows["is_copy"]) == [False, False, False, True]
    assert not read(pasted, repeated_rows="sum")[["is_copy", "is_conflict"]].any(axis=None)


@pytest.fixture
def standing(read):
    """How many rows of each download no other replaces."""

    def count(files):
        downloads = [Download(name, read(text, name)) for name, text in files.items()]
        marks = find_replaced(downloads, "platform")
        return [int((~marks[name]).sum()) for name in files]

    return count


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ({"z": daily(0, 6), "a": daily(3, 9, 2)}, [3, 7]),
        ({"r_2026-04-01": daily(0, 6, 2), "r_2026-03-12": daily(0, 9)}, [7, 3]),
        ({"r.csv": daily(0, 6), "r (1).csv": daily(0, 6, 2)}, [0, 7]),
        ({"a": daily(0, 6), "copy": daily(0, 6)}, [0, 7]),
        ({"a": daily(0, 2), "b": daily(0, 2, 2), "c": daily(0, 6, 3)}, [0, 0, 7]),
        ({"a": daily(0, 1, 1, "ab"), "b": daily(0, 2, 2, "ac")}, [0, 6]),
        ({"a": daily(0, 1, 1, "ab"), "b": daily(0, 2, 2, "a")}, [2, 3]),
        ({"a": daily(0, 1, 1, "a"), "b": daily(0, 1, 2, "b")}, [2, 2]),
    ],
    ids=["span", "day", "number", "copy", "third", "renamed", "filtered", "two accounts"],
)
def test_the_later_download_wins(standing, files, expected):
    assert standing(files) == expected


@pytest.mark.parametrize(
    "files",
    [
        {"a": daily(0, 6), "b": daily(0, 6, 2)},
        {"month": daily(0, 27), "week": daily(7, 13, 2)},
        {"r.csv": daily(0, 27), "r (1).csv": daily(0, 6, 2)},
    ],
)
def test_downloads_in_no_known_order_are_refused(standing, files):
    with pytest.raises(DataError, match="which was downloaded later"):
        standing(files)


@pytest.mark.parametrize("earlier", ["a,x,5,1\n", "a,x,5,1\na,y,9,1\n"])
def test_files_that_divide_a_campaigns_ads_are_refused(standing, earlier):
    header = TITLE + "Campaign,Ad group,Cost,Conversions\n"
    with pytest.raises(DataError, match="different ads"):
        standing({"r_v1": header + earlier, "r_v2": header + "a,y,9,1\n"})


def test_a_period_that_runs_into_this_week_does_not_wait_for_its_end():
    project = ProjectSettings(start="2026-W10")
    month, days = (date(2026, 2, 17), date(2026, 3, 18)), (date(2026, 3, 16), date(2026, 3, 18))
    assert round_of_period(*month, project, last_complete="2026-W11") == "2026-W11"
    assert round_of_period(*month, project, last_complete="2026-W12") == "2026-W12"
    assert round_of_period(*days, project, last_complete="2026-W11") == "2026-W12"


@pytest.mark.parametrize(
    ("platform", "sections", "message"),
    [
        ({"g": KEYS, "m": KEYS | {"attributed": "Conv. value"}}, {}, "a count.*a value"),
        ({"g": KEYS | {"spent": "x"}}, {}, r"\[platform.g\] spent is not a known key.*spend"),
        (KEYS | {"spent": "x"}, {}, r"\[platform\] spent is not a known key"),
        ([KEYS], {}, r"\[platform.google\]"),
        (KEYS | {"attributed": "Conv. value / cost"}, {}, "ratio"),
        (KEYS | {"start": "from"}, {}, "both start and end"),
        (KEYS, {"observations": {"path": "l", "outcome": "y", "exposures": "a*"}}, "Keep one"),
    ],
)
def test_mistakes_in_the_config(platform, sections, message):
    with pytest.raises(ConfigError, match=message):
        config_of(platform, **sections)
