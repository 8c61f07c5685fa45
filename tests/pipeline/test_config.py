from datetime import date, datetime, timedelta

import pytest

from liftloop import ConfigError
from liftloop.schemas.config import load_config
from liftloop.schemas.rounds import last_complete_round, monday_of, round_range
from tests.pipeline.shop import CONFIG


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            "covariates",
            "covariate",
            r"\[observations\] covariate is not a known key. Did you mean 'covariates'\?",
        ),
        ("[plan]", "[plans]", r"\[plans\] is not a known section. Did you mean 'plan'\?"),
        (
            '"ad_*"',
            '{ path = "i.csv", unit = "u", campagin = "c" }',
            r"exposures.campagin .* 'campaign'\?",
        ),
        ('arm = "group"', "", r"\[experiments\] arm is missing"),
        ('"2025-W01"', '"2025-W53"', "2025 has no week 53"),
        ('"2025-W01"', '"2025-W01"\ntimezone = "Europe/Pari"', "Did you mean 'Europe/Paris'"),
        ('["age"]', '"age"', r"covariates is 'age', but should be a valid list"),
        ('"2025-W01"', "2025-W01", "not valid TOML.*line 3"),
    ],
)
def test_a_mistake_names_the_file_the_key_and_the_fix(make_project, old, new, message):
    with pytest.raises(ConfigError, match=f"liftloop.toml.*{message}"):
        load_config(make_project(CONFIG.replace(old, new)).path)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_config_saved_on_windows_reads_the_same(make_project, encoding):
    saved = make_project(CONFIG.replace("\n", "\r\n").encode(encoding), name="saved")
    assert load_config(saved.path) == load_config(make_project(CONFIG).path)


def test_rounds_run_through_week_53_and_the_new_year():
    assert round_range("2026-W52", "2027-W01") == ["2026-W52", "2026-W53", "2027-W01"]
    assert round_range("2025-W52", "2026-W01") == ["2025-W52", "2026-W01"]
    assert monday_of("2026-W01") == date(2025, 12, 29)


@pytest.mark.parametrize(
    ("round_id", "ends"),
    [("2026-W12", "03-22 23:00"), ("2026-W13", "03-29 22:00"), ("2026-W43", "10-25 23:00")],
)
def test_a_week_follows_daylight_saving(round_id, ends):
    end = datetime.fromisoformat(f"2026-{ends}Z")
    assert last_complete_round("Europe/Berlin", end) == round_id
    assert last_complete_round("Europe/Berlin", end - timedelta(seconds=1)) < round_id
