import json

import numpy as np
import pandas as pd
import pytest

from liftloop import DataError
from liftloop.tasks.validation import shuffle
from liftloop.warehouse.store import Store

LOGS = '[observations]\npath = "logs*.csv"\nunit = "id"\noutcome = "y"\n'
WIDE = LOGS + 'exposures = "ad_*"\n'
LONG = LOGS + 'exposures = { path = "seen.csv", unit = "id", campaign = "campaign" }\n'
CAMPAIGNS = '[campaigns]\npath = "campaigns.csv"\ncampaign = "campaign"\n'


def seen(project):
    names = project.rows("exposure_campaigns")["campaign_id"].to_numpy()
    rows = project.rows("observation_rows")
    return {
        unit: "".join(names[at])
        for unit, at in zip(rows["unit_id"], rows["exposures"], strict=True)
    }


def test_wide_logs_account_for_every_row(validated):
    rows = ["1,5,1,1", "1,5,1,1", "2,5,1,0", "2,5,0,1", "3,,0,0", "4,1,,1", "5,0,0,0", "6,0,2,0"]
    text = "\n".join(
        ["day,id,y,ad_a,ad_b", *(f"2026-01-01,{row}" for row in rows), "2026-01-08,1,9,0,0\n"]
    )
    project = validated(WIDE + 'date = "day"', {"logs.csv": text}).run()
    assert seen(project) == {"1": "ab", "5": ""}
    assert project.reasons("observations") == {
        3: "duplicate",
        4: "conflicting_rows",
        5: "conflicting_rows",
        6: "missing_outcome",
        7: "missing_exposure",
        9: "unreadable",
    }
    counts = project.sql(
        "SELECT rows_in, rows_used, rows_quarantined, rows_other_rounds FROM row_counts"
    )
    assert counts.values.tolist() == [[9, 2, 6, 1]]


def test_the_stored_suite_runs_in_great_expectations(validated):
    import great_expectations as gx

    project = validated(WIDE, {"logs.csv": "id,y,ad_a\n1,inf,1\n2,1,0\n"}).run()
    stored = json.loads(Store(project.path).path(project.parts("suites")[0]).read_text())
    finite = next(
        one
        for one in gx.ExpectationSuite(**stored).expectations
        if one.meta["reason"] == "not_finite"
    )
    batch = gx.get_context(mode="ephemeral").data_sources.pandas_default.read_dataframe(
        pd.DataFrame({"outcome": [1, np.inf, -np.inf]})
    )
    assert batch.validate(finite).result["unexpected_count"] == 2
    assert project.rows("suite_results").query("unexpected > 0")["reason"].tolist() == [
        "not_finite"
    ]


def test_absent_empty_and_unknown_exposure_columns(validated):
    files = {
        "logs1.csv": "id,y,ad_a,ad_c,ad_z\n1,1,1,,1\n2,1,0,,0\n",
        "logs2.csv": "id,y,ad_a,ad_b\n3,1,0,1\n4,1,1,1\n",
        "campaigns.csv": "campaign\na\nb\nc\n",
    }
    project = validated(CAMPAIGNS + WIDE, files, 0).run()
    assert seen(project) == {"1": "a", "2": "", "3": "b", "4": "ab"}
    assert project.rows("exposure_campaigns")["campaign_id"].tolist() == ["a", "b"]
    assert (project.failed("exposure_column"), project.failed("known_campaign")) == (["b"], ["z"])


def test_a_pattern_that_finds_no_listed_campaign_is_refused(validated):
    with pytest.raises(DataError, match="Did you mean 'ad_spring'"):
        validated(
            CAMPAIGNS + WIDE,
            {"logs.csv": "id,y,ad_spring\n1,1,1\n", "campaigns.csv": "campaign\nad_spring"},
        ).run()


def test_long_exposures_may_repeat_but_need_their_units(validated):
    files = {
        "logs.csv": "id,y\n1,1\n2,0\n3,inf\n",
        "seen.csv": "id,campaign\n1,b\n1,a\n1,b\n3,a\n4,a\n2,z\n2,\n",
        "campaigns.csv": "campaign\na\nb\n",
    }
    project = validated(CAMPAIGNS + LONG, files).run()
    assert seen(project) == {"1": "ab", "2": ""}
    expected = {5: "unit_quarantined", 6: "unknown_unit", 7: "unknown_campaign", 8: "missing_value"}
    assert project.reasons("exposures") == expected


def test_wide_and_partitioned_long_logs_give_the_same_rows(validated, monkeypatch):
    rng = np.random.default_rng(0)
    logs = pd.DataFrame({"id": range(600), "y": rng.integers(0, 9, 600)})
    flags = pd.DataFrame(rng.random((600, 3)) < 0.3, columns=list("abc"))
    wide = validated(WIDE, {"logs.csv": logs.join(flags.add_prefix("ad_"))}).run()
    pairs = flags.stack().loc[lambda exposed: exposed].index.to_frame(name=["id", "campaign"])
    monkeypatch.setattr(shuffle, "PARTITION_ROWS", 200)
    monkeypatch.setenv("OMP_NUM_THREADS", "3")
    files = {
        "logs1.csv": logs[300:],
        "logs2.csv": logs[:301],
        "seen.csv": pairs.sample(frac=1, random_state=0),
    }
    long = validated(LONG, files, name="long").run()
    assert len(long.parts("observation_rows")) >= 4
    pd.testing.assert_frame_equal(long.rows("observation_rows"), wide.rows("observation_rows"))
    assert list(long.reasons("observations").values()) == ["duplicate"]
    assert not list((long.path / "store" / "tmp").iterdir())


def test_a_changed_campaign_list_leaves_clean_rows_byte_identical(validated):
    tests = '[experiments]\npath = "tests.csv"\narm = "group"\ncontrol = "holdout"\noutcome = "y"\n'
    files = {"logs.csv": "id,y,ad_b\n1,1,1\n2,0,0\n", "tests.csv": "group,y\nb,1\nholdout,0\n"}
    project = validated(CAMPAIGNS + WIDE + tests, files | {"campaigns.csv": "campaign\nb\n"}).run()
    names = ("observation_rows", "exposure_campaigns", "experiment_rows")
    before = [project.parts(name) for name in names]
    (project.path / "campaigns.csv").write_text("campaign\na\nb\n")
    assert len(project.run().rows("campaign_rows")) == 2
    assert [project.parts(name) for name in names] == before
