"""Times that name a zone, or whose source has one of its own, and the rows that these move."""

from datetime import date, datetime

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from liftloop.errors import ConfigError
from liftloop.readers.request import Field
from tests.readers.reading import Folder, column, cut, written

FIELDS = [Field("date", "at", "date")]
PACIFIC = "America/Los_Angeles"
# In UTC. The first is still on Sunday in Los Angeles, and the second on another day of its week.
TIMES = [datetime(2026, 1, 12, 3), datetime(2026, 1, 14, 3), datetime(2026, 1, 14, 12)]


def rows_and_moved(found):
    return {name: (rows.rows, rows.moved) for name, rows in found.slices.items()}


@pytest.mark.parametrize(
    ("cell", "hour_in_utc"),
    [
        ("2026-07-06 10:00:00.000 America/New_York", 14),
        ("2026-07-06 10:00 America/Argentina/Buenos_Aires", 13),
        ("2026-07-06T10:00+02:00[Europe/Paris]", 8),
        ("2026-07-06 10:00 Asia/Tokyo", 1),
        ("2026-07-06 10:00 Etc/GMT+3", 13),
        ("Jul 6, 2026 1:00 PM PDT", 20),
        ("Jul 6, 2026 10:00 PT", 17),
        ("2026-07-06 10:00:00 +0200 CEST", 8),
        ("Mon Jul 06 2026 10:00:00 GMT+0200 (Central European Summer Time)", 8),
        ("2026-07-06 10:00 BST", 9),
    ],
)
def test_a_time_may_name_its_zone(tmp_path, cell, hour_in_utc):
    instants, _ = column(tmp_path, "time", [cell], timezone="Europe/London")
    assert instants == [datetime(2026, 7, 6, hour_in_utc)]


def test_an_abbreviation_of_several_zones_needs_the_sources(tmp_path):
    cells = ["2026-01-05 10:00 CST"]
    assert "names no single time zone" in column(tmp_path, "time", cells)[1][0]
    for pattern in (None, "%Y-%m-%d %H:%M %Z"):
        options = {"source_timezone": "Asia/Shanghai", "date_format": pattern}
        assert column(tmp_path, "time", cells, **options)[0] == [datetime(2026, 1, 5, 2)]


@pytest.mark.parametrize(
    ("pattern", "source_zone"),
    [
        ("%Y-%m-%dT%H:%M:%SZ", None),
        ("%d %b %Y %H:%M UTC", None),
        ("%Y-%m-%d %H:%M:%S", "UTC"),
        ("%d %b %Y %H:%M", "UTC"),
    ],
)
def test_rows_that_a_zone_moves_to_another_week_are_counted(tmp_path, pattern, source_zone):
    path = written(tmp_path, "at\n" + "".join(f"{time:{pattern}}\n" for time in TIMES))
    options = {"timezone": PACIFIC, "source_timezone": source_zone}
    assert rows_and_moved(cut(path, FIELDS, **options)) == {"2026-W02": (1, 1), "2026-W03": (2, 0)}
    from_wednesday = cut(path, FIELDS, first_weekday=2, **options)
    assert rows_and_moved(from_wednesday) == {"2026-W02": (2, 1), "2026-W03": (1, 0)}


def test_a_sources_zone_moves_times_but_not_days(tmp_path):
    section = {"path": "t.csv", "date": "at", "arm": "arm", "control": "c", "outcome": "y"}
    folder = Folder(tmp_path, PACIFIC, experiments=section | {"timezone": "UTC"})
    folder.write({"t.csv": "at,arm,y\n2026-01-12 03:00:00,t,1\n2026-01-12,c,1\n"})
    assert folder.rows("2026-W02", "date", "arm") == [(date(2026, 1, 11), "t")]
    assert folder.rows("2026-W03", "date", "arm") == [(date(2026, 1, 12), "c")]
    with pytest.raises(ConfigError, match="not an IANA time zone"):
        Folder(tmp_path, experiments=section | {"timezone": "Pacific"})


def test_int96_times_are_in_utc_unless_the_source_says_otherwise_or_they_are_days(tmp_path):
    def cut_int96(times, **options):
        path = tmp_path / "t.parquet"
        pq.write_table(pa.table({"at": times}), path, flavor="spark", store_schema=False)
        return cut(path, FIELDS, timezone=PACIFIC, **options)

    found = cut_int96(TIMES)
    assert rows_and_moved(found) == {"2026-W02": (1, 1), "2026-W03": (2, 0)}
    assert "read as UTC" in found.notices[0]
    assert rows_and_moved(cut_int96(TIMES, source_timezone=PACIFIC)) == {"2026-W03": (3, 0)}
    assert rows_and_moved(cut_int96([datetime(2026, 1, 12)])) == {"2026-W03": (1, 0)}


def test_times_stored_in_the_projects_zone_are_not_moved(tmp_path):
    for stored_zone, moved in {PACIFIC: 0, "-08:00": 0, "UTC": 1}.items():
        times = pa.array(TIMES, pa.timestamp("us", stored_zone))
        pq.write_table(pa.table({"at": times}), tmp_path / "t.parquet")
        assert (
            cut(tmp_path / "t.parquet", FIELDS, timezone=PACIFIC).slices["2026-W02"].moved == moved
        )
