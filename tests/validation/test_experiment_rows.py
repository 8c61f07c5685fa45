import numpy as np
import pandas as pd
import pytest

from liftloop import ConfigError, DataError
from liftloop.tasks.validation import shuffle

ARMS = """[experiments]
path = "tests.csv"
unit = "id"
arm = "group"
control = "holdout"
outcome = "y"
"""
TESTS = ARMS + 'campaign = "campaign"\n'
CAMPAIGNS = '[campaigns]\npath = "campaigns.csv"\ncampaign = "campaign"\n'


def lines(*rows, header="id,campaign,group,y"):
    return "\n".join([header, *rows]) + "\n"


def arms(rows):
    return {key: sorted(ids) for key, ids in rows.groupby(["campaign_id", "treated"])["unit_id"]}


def test_each_kind_of_bad_row_gets_its_reason(validated):
    expected = {
        "1,a,ad,1,0.5": None,
        "2,a,holdout,0,0.5": None,
        "2,a, HoldOut ,0,0.5": "duplicate",
        "2,b,ad,3,0.5": None,
        "3,a,ad,1,0.5": "conflicting_rows",
        "3,a,ad,2,0.5": "conflicting_rows",
        "4,a,ad,1,0.5": "both_arms",
        "4,a,holdout,1,0.5": "both_arms",
        "5,z,ad,1,0.5": "unknown_campaign",
        "6,a,ad,inf,0.5": "not_finite",
        "7,a,ad,lots,0.5": "unreadable",
        "8,a,ad,1,1": "impossible_probability",
        "9,a,ad,1,": "missing_value",
        ",a,ad,1,0.5": "missing_value",
        "10,,ad,1,0.5": "missing_value",
        "11,a,,1,0.5": "missing_value",
        "12,,holdout,1,0.5": None,
    }
    files = {
        "tests.csv": lines(*expected, header="id,campaign,group,y,p"),
        "campaigns.csv": "campaign\na\nb\n",
    }
    project = validated(CAMPAIGNS + TESTS + 'probability = "p"', files).run()
    assert project.reasons("experiments") == {
        row: why for row, why in enumerate(expected.values(), 2) if why
    }
    assert arms(project.rows("experiment_rows")) == {
        ("a", False): ["2"],
        ("a", True): ["1"],
        ("b", False): ["12"],
        ("b", True): ["2"],
    }
    counts = project.sql(
        "SELECT rows_in, rows_used, rows_quarantined FROM row_counts WHERE source = 'experiments'"
    )
    assert counts.values.tolist() == [[17, 4, 13]]


def test_too_many_bad_rows_stop_the_round_and_publish_nothing(validated, cli):
    rows = [
        f"{unit},a,{'ad' if unit % 2 else 'holdout'},{'inf' if unit < 300 else 1}"
        for unit in range(1000)
    ]
    project = validated(TESTS, {"tests.csv": lines(*rows)}, share=0.05)
    done = cli("run", "--project", project.path, "--round", "2026-W01", "--no-prefect")
    assert done.code == 3
    for words in (
        "300 of 1,000",
        "not_finite",
        "tests.csv, row 2: y is inf",
        "Fix:",
        "max_bad_share",
    ):
        assert words in done.err
    assert not (project.path / "warehouse.duckdb").exists()


def test_a_missing_outcome_is_never_guessed(validated):
    files = {"tests.csv": lines("1,a,ad,", "2,a,ad,4", "3,a,holdout,1")}
    with pytest.raises(DataError, match=r"(?s)row 2: y is empty.*missing_outcome"):
        validated(TESTS, files).run()
    zero = validated(TESTS + 'missing_outcome = "zero"', files, 0, "zero").run()
    assert zero.rows("experiment_rows")["outcome"].tolist() == [0, 4, 1]
    drop = validated(TESTS + 'missing_outcome = "drop"', files, 0, "drop").run()
    assert drop.reasons("experiments") == {2: "dropped_outcome"}


def test_a_control_label_that_matches_nothing_is_refused(validated):
    with pytest.raises(ConfigError, match="Did you mean 'hold-out'"):
        validated(TESTS, {"tests.csv": lines("1,a,ad,1", "2,a,hold-out,1")}).run()


def test_a_control_of_zero_matches_its_spellings(validated):
    files = {"tests.csv": lines("1,a,1.0,1", "2,a,0.0,1", "3,a,FALSE,1", "4,a,yes,1")}
    project = validated(TESTS.replace('"holdout"', "0"), files, 0).run()
    assert arms(project.rows("experiment_rows")) == {
        ("a", False): ["2", "3"],
        ("a", True): ["1", "4"],
    }


def test_arms_are_campaigns_that_keep_their_ids_from_week_to_week(validated):
    weeks = {
        "2026-W01.csv": ["1,Mens Mail,1", "2,holdout,0", "3,mens mail,1", "4,Mens Mail,2"],
        "2026-W02.csv": ["1,holdout,0"],
        "2026-W03.csv": ["1,MENS  MAIL,1", "2,holdout,0", "3,Kids,1", "4,Kids,1", "4,mens mail,1"],
    }
    files = {name: lines(*rows, header="id,group,y") for name, rows in weeks.items()}
    project = validated(ARMS.replace("tests.csv", "{round}.csv"), files).run("2026-W03")
    assert arms(project.rows("experiment_rows", "2026-W03")) == {
        ("Kids", False): ["2"],
        ("Kids", True): ["3"],
        ("Mens Mail", False): ["2"],
        ("Mens Mail", True): ["1"],
    }
    assert project.reasons("experiments") == {2: "unused_control", 5: "both_arms", 6: "both_arms"}


def test_a_shared_control_takes_each_campaigns_chance(validated):
    rows = ["1,a,ad,1,0.8", "1,b,ad,1,0.6", "2,,holdout,0,", "3,,holdout,0,", "3,b,ad,1,0.6"]
    project = validated(
        TESTS + 'probability = "p"', {"tests.csv": lines(*rows, header="id,campaign,group,y,p")}
    ).run()
    found = project.rows("experiment_rows")[["campaign_id", "unit_id", "probability"]]
    assert found.values.tolist() == [
        ["a", "1", 0.8],
        ["a", "2", 0.8],
        ["b", "1", 0.6],
        ["b", "2", 0.6],
    ]
    assert project.reasons("experiments") == {5: "both_arms", 6: "both_arms"}


def test_several_treated_arms_are_pooled_only_when_asked(validated):
    rows = [f"{unit},a,{('holdout', 'red', 'blue')[unit % 3]},1" for unit in range(90)]
    files = {"tests.csv": lines(*rows, "90,a,hodlout,1")}
    apart = validated(TESTS + f"probability = {2 / 3}", files).run()
    found = apart.rows("experiment_rows")
    assert found["campaign_id"].value_counts().to_dict() == {"a / blue": 60, "a / red": 60}
    assert np.allclose(found["probability"], 0.5)
    assert (apart.failed("one_treated_arm"), apart.reasons("experiments")) == (
        ["a"],
        {92: "unknown_arm"},
    )
    pooled = validated(TESTS + 'treated = ["Red", "blue"]', files, name="pooled").run()
    assert pooled.rows("experiment_rows")["campaign_id"].value_counts().to_dict() == {"a": 90}


def test_a_new_arm_does_not_take_over_its_campaign(validated):
    files = {
        "2026-W01.csv": lines("1,a,red,1", "2,a,holdout,1"),
        "2026-W02.csv": lines("1,a,red,1", "2,a,holdout,1", "3,a,blue,1"),
    }
    project = validated(TESTS.replace("tests.csv", "{round}.csv"), files).run("2026-W02")
    found = arms(project.rows("experiment_rows", "2026-W02"))
    assert (found["a", True], found["a / blue", True]) == (["1"], ["3"])


def test_a_cluster_in_both_arms_is_quarantined(validated):
    rows = ["1,a,ad,1,x", "2,a,holdout,1,x", "3,a,ad,1,y", "4,a,holdout,1,z", "5,b,holdout,1,y"]
    project = validated(
        TESTS + 'cluster = "town"', {"tests.csv": lines(*rows, header="id,campaign,group,y,town")}
    )
    assert project.run().reasons("experiments") == {2: "split_cluster", 3: "split_cluster"}


def test_made_up_units_differ_between_rounds_and_a_copied_file_is_refused(validated):
    config = TESTS.replace('unit = "id"\n', "").replace("tests.csv", "{round}*.csv")
    week = lines("1,a,ad,1", "1,a,ad,1", "2,a,holdout,0")
    project = validated(config, {"2026-W01.csv": week, "2026-W02.csv": week}, 0).run("2026-W02")
    assert (
        pd.concat(project.rows("experiment_rows", f"2026-W0{n}") for n in (1, 2))[
            "unit_id"
        ].nunique()
        == 6
    )
    (project.path / "2026-W02 copy.csv").write_text(week)
    with pytest.raises(DataError, match="is a copy of"):
        project.run("2026-W02")


def test_design_checks_flag_only_the_broken_tests(validated):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {"id": range(8000), "campaign": np.repeat(["fair", "short", "steered", "leaky"], 2000)}
    )
    frame["age"] = rng.normal(size=8000)
    chance = (
        0.5
        - 0.1 * (frame["campaign"] == "short")
        + 0.2 * (frame["campaign"] == "steered") * np.sign(frame["age"])
    )
    frame["group"] = np.where(rng.random(8000) < chance, "ad", "holdout")
    frame["y"] = np.where(
        (frame["campaign"] == "leaky") & (frame["group"] == "ad") & (frame.index % 25 == 0), None, 1
    )
    config = TESTS + 'probability = 0.5\ncovariates = ["age"]\nmissing_outcome = "drop"'
    project = validated(config, {"tests.csv": frame}).run()
    failed = [project.failed(name) for name in ("sample_ratio", "covariate_balance", "attrition")]
    assert failed == [["short"], ["steered"], ["leaky"]]


def test_partitions_change_nothing(validated, monkeypatch):
    rng = np.random.default_rng(1)
    group = rng.choice(["ad", "holdout"], 900)
    campaign = np.where(group == "ad", rng.choice(list("abcd"), 900), rng.choice(["a", ""], 900))
    frame = pd.DataFrame({"id": rng.integers(0, 900, 900), "campaign": campaign, "group": group})
    frame["y"] = rng.integers(0, 2, 900)
    files = {"tests1.csv": frame[:500], "tests2.csv": frame[500:]}
    config = TESTS.replace("tests.csv", "tests*.csv")
    whole = validated(config, files).run()
    monkeypatch.setattr(shuffle, "PARTITION_ROWS", 300)
    split = validated(config, files, name="split").run()
    assert len(split.parts("experiment_rows")) > 1
    pd.testing.assert_frame_equal(split.rows("experiment_rows"), whole.rows("experiment_rows"))
    query = "SELECT file, row, reason FROM quarantine ORDER BY ALL"
    pd.testing.assert_frame_equal(split.sql(query), whole.sql(query))
    assert set(whole.sql(query)["reason"]) == {"both_arms", "conflicting_rows", "duplicate"}
