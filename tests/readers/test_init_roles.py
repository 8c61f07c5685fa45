"""`liftloop init` on tables of results: it finds the roles from the values, or asks."""

import numpy as np
import pandas as pd
import pytest

from benchmarks import init_guesses
from liftloop import Project
from liftloop.cli.commands import init as init_command
from liftloop.errors import ConfigError, DataError
from liftloop.readers.guessing.choices import Choices, UnsettledError
from liftloop.readers.guessing.draft import draft_config
from liftloop.schemas.config import load_config

ROWS = 400


@pytest.fixture
def rng():
    return np.random.default_rng(2)


@pytest.fixture
def results(rng):
    treated = rng.random(ROWS) < 0.5
    bought = rng.random(ROWS) < 0.3 + 0.1 * treated
    return pd.DataFrame(
        {
            "arm": np.where(treated, "ad", "control"),
            "age": rng.integers(18, 70, ROWS),
            "amount": bought * rng.exponential(30, ROWS).round(2),
        }
    )


@pytest.fixture
def write(tmp_path):
    def run(files):
        for name, frame in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            frame.to_csv(tmp_path / name, index=False)

    return run


@pytest.fixture
def draft(tmp_path):
    """Gives the config that is drafted for some paths, and the warnings."""

    def run(*paths, control=None, **columns):
        choices = Choices({role: [name] for role, name in columns.items()}, control)
        drafted = draft_config([tmp_path / path for path in paths], tmp_path, choices)
        (tmp_path / "liftloop.toml").write_text(drafted.text)
        return load_config(tmp_path), "\n".join(drafted.warnings)

    return run


@pytest.fixture
def guess(write, draft):
    """Gives the [experiments] that is drafted for one frame."""

    def run(frame, **flags):
        write({"t.csv": frame})
        return draft("t.csv", **flags)[0].experiments

    return run


def relabel(results, name, control, treated):
    labels = results["arm"].map({"control": control, "ad": treated})
    return results.drop(columns="arm").assign(**{name: labels})


def test_columns_made_from_the_outcome_are_no_covariates(guess, results, rng):
    bought = results["amount"] > 0
    frame = results.assign(
        gave=bought.astype(int),
        channel=np.where(bought, "shop", None),
        k1=np.log1p(results["amount"]),
        k2=results["amount"].rank() + rng.normal(0, 150, ROWS),
        prior_spend=results["amount"] + rng.normal(0, 20, ROWS),
        k3=rng.random(ROWS),
    )
    assert guess(frame).covariates == ["age", "prior_spend", "k3"]


@pytest.mark.parametrize(
    ("name", "control", "treated", "names"),
    [
        ("version", "v9", "v10", {}),
        ("Offer", "No", "Yes", {"Yes": "Offer"}),
        ("treated", "0", "1", {"1": "treatment"}),
        ("holdout", "True", "False", {"False": "treatment"}),
        ("k", "old", "new", {}),
        ("group", "organic", "ad", {}),
    ],
)
def test_arms_are_found_and_named(guess, results, name, control, treated, names):
    found = guess(relabel(results, name, control, treated))
    assert (found.arm, found.control, found.names) == (name, control, names)


def test_a_controls_label_outweighs_a_name_and_a_trait_is_not_balanced(guess, results):
    is_old = results["age"] > 44
    assert guess(relabel(results, "k", "control", "ad").assign(group=is_old)).arm == "k"
    assert guess(relabel(results, "k2", 0, 1).assign(k1=is_old)).arm == "k2"


def test_a_units_many_rows_do_not_make_its_arm_look_unbalanced(guess, results, rng):
    people = relabel(results, "k1", 0, 1).assign(user_id=range(ROWS))
    people["age"] += 3 * people["k1"]
    days = pd.concat(people.assign(amount=rng.random(ROWS)) for _ in range(20))
    with pytest.raises(UnsettledError, match="Several columns may hold the arms"):
        guess(days.assign(k2=rng.integers(0, 2, len(days))))


def test_a_coin_toss_writes_nothing_and_names_the_flag(guess, results, rng, tmp_path):
    coin = rng.integers(0, 2, ROWS)
    # Only k2 differs between the arms, which is no reason to pick it.
    measures = {"k1": rng.random(ROWS), "k2": rng.random(ROWS) + (results["arm"] == "ad")}
    for frame, message in (
        (relabel(results, "k1", 0, 1).assign(k2=coin), "--arm with one of: k1, k2"),
        (relabel(results, "is_member", 0, 1), "--arm with one of: is_member"),
        (results.drop(columns="amount").assign(**measures), "--outcome with one of: k1, k2"),
        (relabel(results, "arm", "red", "blue"), "--control with one of: blue, red"),
    ):
        with pytest.raises(UnsettledError, match=message):
            guess(frame)
    assert not (tmp_path / "liftloop.toml").exists()


def test_a_terminal_is_asked_and_a_pipe_is_not(tmp_path, write, results, rng, cli, monkeypatch):
    write({"t.csv": relabel(results, "k1", "v1", "v2").assign(k2=rng.integers(0, 2, ROWS))})
    arguments = ("init", tmp_path / "t.csv", "--project", tmp_path, "--force")
    assert "Pass --arm" in cli(*arguments).err
    assert cli(*arguments, "--arm", "K2", "--outcome", "age").code == 0
    assert load_config(tmp_path).experiments.outcome == "age"

    answers = iter(["1", "v2"])
    monkeypatch.setattr(init_command, "_is_on_terminal", lambda: True)
    monkeypatch.setattr(init_command.typer, "prompt", lambda *_, **__: next(answers))
    assert "Warning" not in cli(*arguments).out
    found = load_config(tmp_path).experiments
    assert (found.arm, found.control) == ("k1", "v2")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ({"outcome": "amont"}, "Did you mean 'amount'"),
        ({"outcome": "arm"}, "neither numbers nor yes and no"),
        ({"arm": "amount"}, "different values"),
        ({"control": "holdout"}, "no row has that in arm"),
        ({"date": "arm"}, "holds no dates"),
        ({"unit": "age", "outcome": "age"}, "both name 'age'"),
    ],
)
def test_a_flag_that_does_not_fit_is_refused(guess, results, flags, message):
    with pytest.raises(ConfigError, match=message):
        guess(results, **flags)


def test_files_with_nothing_to_go_by_get_a_plain_error(tmp_path, draft, guess, results):
    (tmp_path / "same.csv").write_text("a,a\n1,2\n3,4\n")
    with pytest.raises(DataError, match="name of its own"):
        draft("same.csv")
    with pytest.raises(ConfigError, match="no config was written"):
        guess(relabel(results, "arm", "t", "T"))
    with pytest.raises(ConfigError, match="whose only label is"):
        guess(relabel(results, "arm", "t", "T"), arm="arm")


def test_recurring_values_within_one_arm_are_units_or_clusters(guess, results, rng):
    people = results.assign(k=[f"p{number}" for number in range(ROWS)])
    days = pd.concat(
        people.assign(day=f"2024-03-0{day}", amount=rng.random(ROWS)) for day in (4, 5, 6)
    )
    found = guess(days.assign(id=range(3 * ROWS)))
    assert (found.unit, found.repeated_rows, found.cluster) == ("k", "sum", None)

    found = guess(results.assign(store=results["arm"] + rng.integers(0, 15, ROWS).astype(str)))
    assert (found.unit, found.cluster) == (None, "store")


def test_a_score_is_no_chance_of_treatment_and_a_buyers_date_dates_no_row(guess, results, rng):
    paid_on = np.where(results["amount"] > 0, "2024-03-05", None)
    found = guess(results.assign(propensity=rng.uniform(0.01, 0.99, ROWS), date=paid_on))
    assert (found.probability, found.date) == (None, None)


def test_the_dates_of_all_files_are_read(write, draft, results):
    days = {8: "2024-02-19", 9: "2024-02-26", 10: "2024-03-04", 11: "2024-03-11"}
    write({f"t/week{week}.csv": results.assign(day=day) for week, day in days.items()})
    project = draft("t")[0].project
    assert (project.start, project.end) == ("2024-W08", "2024-W11")


@pytest.mark.parametrize(("early_rows", "start"), [(2, "2024-W10"), (200, "2021-W09")])
def test_only_a_few_early_rows_are_taken_for_slips(write, draft, results, early_rows, start):
    write(
        {
            "t.csv": results.assign(
                day=np.where(results.index < early_rows, "2021-03-01", "2024-03-04")
            )
        }
    )
    assert draft("t.csv")[0].project.start == start


def test_folders_named_after_arms_are_a_test(write, draft, results):
    rows = results.drop(columns="arm")
    write({f"t/arm={arm}/part.csv": rows for arm in ("ad", "control", "mail")})
    found = draft("t")[0].experiments
    assert (found.path, found.arm, found.control) == ("t", "arm", "control")


@pytest.mark.parametrize("paths", [["d"], ["d/df_arms.csv", "d/df_ages.csv"]])
def test_files_with_other_columns_share_no_path(write, draft, results, paths):
    people = results.assign(client_id=range(ROWS))
    write({f"d/df_{column}s.csv": people[["client_id", column]] for column in ("arm", "age")})
    with pytest.raises(ConfigError, match=r"df_arms\.csv has arms and no outcome"):
        draft(*paths)


def test_a_path_matches_no_file_that_was_not_given(write, draft, results):
    names = ("ab", "ba", "aa", "notes", "x-2024-W10", "x-2024-W11")
    write({f"{name}.csv": results for name in names})
    assert draft("aa.csv", "ab.csv")[0].experiments.path == "a*.csv"
    assert draft("aa.csv", "ba.csv")[0].experiments.path == "*a.csv"
    assert draft("ab.csv", "aa.csv", "notes.csv")[0].experiments.path == "[an]*.csv"
    assert draft("x-2024-W11.csv")[0].experiments.path == "x-2024-W11.csv"
    with pytest.raises(ConfigError, match=r"also matches aa\.csv"):
        draft("ab.csv", "ba.csv")


def test_a_column_that_some_files_lack_is_no_covariate(write, draft, results):
    write({"t/1.csv": results, "t/2.csv": results.drop(columns="age")})
    for paths in (["t"], ["t/1.csv", "t/2.csv"]):
        config, warnings = draft(*paths)
        assert (config.experiments.covariates, "some files lack" in warnings) == ([], True)


def test_a_plain_run_answers_for_a_test_that_ended_years_ago(tmp_path, guess, results):
    guess(relabel(results, "treated", 0, 1).assign(day="2021-03-02"))
    project = Project(tmp_path, prefect=False)
    project.run()
    effects = project.sql("SELECT * FROM effects WHERE method = 'difference'")
    means = results.groupby("arm")["amount"].mean()
    assert effects[["round_id", "campaign_id"]].to_numpy().tolist() == [["2021-W09", "treatment"]]
    assert effects["estimate"][0] == pytest.approx(means["ad"] - means["control"])


def test_tables_with_decoys_are_read_rightly_or_asked_about(tmp_path):
    verdicts = {init_guesses.judge(seed, tmp_path) for seed in range(20)}
    assert verdicts == {"right", "right once answered"}


@pytest.mark.parametrize("seed", range(2))
def test_a_run_on_a_table_with_decoys_gives_the_true_difference(tmp_path, seed):
    drawn = init_guesses.draw(seed)
    truth = init_guesses.true_effect(drawn).estimate
    assert init_guesses.run_difference(drawn, tmp_path) == pytest.approx(truth)


@pytest.mark.parametrize(
    ("name", "outcome", "estimate", "se"),
    [
        ("job_corps.csv", "earny4", 16.055, 4.074),
        ("cookie_cats.csv", "retention_7", -0.0082013, 0.002592),
    ],
)
def test_public_tests_need_only_their_outcome(draft, public_data, name, outcome, estimate, se):
    keys = draft(public_data(name), outcome=outcome)[0].experiments.model_dump(exclude_unset=True)
    effect = init_guesses.read_out(pd.read_csv(public_data(name)), keys)
    assert (effect.estimate, effect.se) == pytest.approx((estimate, se), rel=1e-3)
    assert not [column for column in keys.get("covariates", []) if column[-1].isdigit()]


def test_yandex_needs_no_edit(tmp_path, draft, public_data):
    draft(public_data("yandex/orders.csv"), public_data("yandex/visitors.csv"))
    project = Project(tmp_path, prefect=False)
    project.run()
    readouts = project.sql("SELECT * FROM readouts WHERE method = 'difference'")
    estimates = readouts.set_index("outcome")["estimate"].to_dict()
    assert estimates == pytest.approx({"revenue": 94.30, "orders": 0.004105}, rel=1e-4)
