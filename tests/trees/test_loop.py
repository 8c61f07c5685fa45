"""Design, assignment and returning results, through whole rounds."""

import json

import duckdb
import numpy as np
import pandas as pd
import pytest

from liftloop.methods.trees import Tree

CONFIG = """
[project]
start = "2026-W01"
seed = 1

[experiments]
path = "results/{{round}}.parquet"
unit = "customer"
campaign = "campaign"
arm = "arm"
control = "holdout"
outcome = "revenue"
covariates = ["score", "segment"]
{experiments}

[audience]
path = "audience.parquet"
unit = "customer"

[plan]
tests = 2
units_per_test = {units}
{plan}

[design]
{design}
"""
EFFECT = 2.0  # 1 among casual customers and 3 among loyal ones, who are half each


def customers(count, first=0):
    number = np.arange(first, first + count)
    score = np.random.default_rng(first).normal(size=count).round(2)
    return pd.DataFrame(
        {
            "customer": number.astype(str),
            "score": score,
            "segment": np.where(number % 2, "loyal", "casual"),
        }
    )


def results(units, treated, seed=0):
    """Loyal customers spend far more and vary only if treated; casual ones vary only if held out.

    Neyman shares are then 0.9 and 0.1, and a plain difference in means is off by about 16.
    """
    loyal, treated = (units["segment"] == "loyal").to_numpy(), np.asarray(treated)
    noise = np.random.default_rng(seed).normal(size=len(units)) * np.where(loyal == treated, 6, 0.3)
    revenue = 20 * loyal + np.where(loyal, 3, 1) * treated + noise
    return units.assign(arm=np.where(treated, "ad", "holdout"), revenue=revenue)


@pytest.fixture
def issued(make_project):
    """Runs a first round on even pilots of campaigns a and b.

    Gives the project and its assigned units.
    """

    def issue(
        units=2000,
        audience=None,
        experiments="",
        design="",
        plan="",
        outcomes=results,
        name="project",
    ):
        pilot = customers(2000, first=100_000).assign(campaign=["a"] * 1000 + ["b"] * 1000)
        audience = customers(5000) if audience is None else audience
        files = {
            "results/2026-W01.parquet": outcomes(pilot, np.arange(2000) % 4 < 2),
            "audience.parquet": audience,
        }
        project = make_project(
            CONFIG.format(units=units, experiments=experiments, design=design, plan=plan),
            files,
            name,
        )
        project.run("2026-W01")
        return project, assigned(project, "2026-W01", audience)

    return issue


def assigned(project, round_id, audience):
    query = f"SELECT * FROM assignments WHERE round_id = '{round_id}' ORDER BY campaign_id, unit_id"
    rows = project.sql(query).rename(columns={"campaign_id": "campaign", "unit_id": "customer"})
    return rows.merge(audience, on="customer")


def deliver(project, rows, round_id="2026-W02"):
    """Runs a round on results that hold no strata or probabilities.

    Gives campaign a's effects and checks.
    """
    columns = ["customer", "campaign", "arm", "revenue", "score", "segment"]
    rows[columns].to_parquet(project.path / "results" / f"{round_id}.parquet")
    project.run(round_id)
    where = f"WHERE round_id = '{round_id}' AND campaign_id = 'a'"
    checks = project.sql(f"SELECT * FROM checks {where}").set_index("name")
    return project.sql(f"SELECT * FROM effects {where} AND estimate IS NOT NULL").set_index(
        "method"
    ), checks


def assert_unbiased(effects, truth=EFFECT):
    assert {"difference", "adjusted", "fused"} <= set(effects.index)
    assert (effects["se"] < 0.5).all()
    assert ((effects["estimate"] - truth).abs() < 3 * effects["se"]).all(), effects


def test_strongly_unequal_shares_leave_every_effect_unbiased(issued):
    project, units = issued(design='subgroups = { segment = ["loyal"] }')
    assert units["customer"].is_unique
    assert units.groupby("campaign").size().tolist() == [2000, 2000]
    assert units.groupby("segment")["treated"].mean().tolist() == pytest.approx(
        [0.1, 0.9], abs=0.03
    )
    rows = results(units, units["treated"], seed=1)
    assert rows.groupby("arm")["revenue"].mean().diff().abs().iloc[1] > 15

    effects, checks = deliver(project, rows)
    assert_unbiased(effects)
    assert (effects["status"] == "ok").all()
    assert checks["passed"].all(), checks
    assert checks.index.str.startswith("assignment_").sum() == 5
    assert project.replay()["ok"]
    subgroups = project.sql(
        "SELECT * FROM subgroup_effects WHERE campaign_id = 'a' ORDER BY subgroup"
    )
    assert (np.abs(subgroups["estimate"] - [3, 1]) < 3 * subgroups["se"]).all()

    # The first list is kept past its end while newer ones are issued and ignored.
    for week in range(3, 7):
        effects, checks = deliver(
            project, results(units, units["treated"], seed=week), f"2026-W0{week}"
        )
    assert checks.loc["test_ended", "detail"].startswith("the test issued in 2026-W01 ended")
    assert (effects["status"] == "still_growing").all()
    assert_unbiased(effects)
    newest = assigned(project, "2026-W06", customers(5000))
    effects, checks = deliver(project, results(newest, newest["treated"], seed=7), "2026-W07")
    assert checks.loc["assignment_followed", "detail"].endswith("list of 2026-W06")
    assert_unbiased(effects)


def test_zero_heavy_spend_stays_unbiased_in_money_and_in_logs(issued):
    def purchases(units, treated, seed=0):
        """Half of casual customers buy anyway, at log spend 3.

        The campaign makes half of loyal ones buy, at 5.
        """
        rng, loyal = np.random.default_rng(seed), (units["segment"] == "loyal").to_numpy()
        bought = (rng.random(len(units)) < 0.5) & (~loyal | np.asarray(treated))
        spend = bought * np.expm1(rng.normal(np.where(loyal, 5, 3), 0.3))
        return units.assign(arm=np.where(treated, "ad", "holdout"), revenue=spend)

    project, units = issued(outcomes=purchases)
    assert np.ptp(units["probability"]) > 0.3
    effects, _ = deliver(project, purchases(units, units["treated"], seed=1))
    truth = np.where(effects.index == "latent", 5 / 4, np.expm1(5 + 0.3**2 / 2) / 4)
    assert "latent" in effects.index
    assert ((effects["estimate"] - truth).abs() < 3 * effects["se"]).all(), effects


def test_crossovers_count_as_assigned_and_strangers_are_left_out(issued):
    project, units = issued()
    rows = results(units, units["treated"], seed=1)
    mislabelled = (rows["arm"] == "ad") & (rows["revenue"] > 27)
    rows.loc[mislabelled, "arm"] = "holdout"
    strangers = customers(300, first=50_000).assign(campaign="a", arm="ad", revenue=500.0)
    effects, checks = deliver(project, pd.concat([rows[rows["campaign"] == "a"], strangers]))
    assert_unbiased(effects)
    assert not checks.loc[["assignment_crossover", "assignment_unassigned"], "passed"].any()
    crossed = (mislabelled & (rows["campaign"] == "a")).sum()
    assert checks.loc["assignment_crossover", "detail"].startswith(
        f"{crossed} treated units came back as holdouts"
    )
    assert checks.loc["assignment_unassigned", "detail"].startswith("300 results")
    silent = project.sql(
        "SELECT detail FROM checks WHERE campaign_id = 'b' AND name = 'assignment_returned'"
    )
    assert silent["detail"].tolist() == [
        "none of the 2,000 units assigned in 2026-W01 has a result yet"
    ]


@pytest.mark.parametrize("meaning", ["zero", "drop"])
def test_units_that_never_came_back(issued, meaning):
    """Only buyers come back, and the campaign makes buyers.

    The rest as zeros give the truth; dropped, a flag.
    """
    project, units = issued(experiments=f'missing_outcome = "{meaning}"')
    bought = np.random.default_rng(1).random(len(units)) < np.where(units["treated"], 0.8, 0.4)
    effects, checks = deliver(project, results(units, units["treated"]).assign(revenue=5.0)[bought])
    lost = (~bought & (units["campaign"] == "a")).sum()
    assert checks.loc["assignment_returned", "detail"].startswith(
        f"{lost} of 2,000 assigned units have no result"
    )
    if meaning == "zero":
        assert_unbiased(effects)
    else:
        assert effects.loc["adjusted", "status"] == "sample_ratio_mismatch"


def test_a_quarantined_unit_is_not_counted_as_zero(issued):
    project, units = issued(experiments='missing_outcome = "zero"')
    rows = results(units, units["treated"])
    rows.loc[:4, "revenue"] = np.inf
    _, checks = deliver(project, rows.drop(index=[5, 6]))
    assert checks.loc["assignment_returned", "detail"].endswith(
        "but for 5 whose rows were quarantined"
    )
    assert " of 1,995 treated" in checks.loc["sample_ratio", "detail"]


def test_a_test_of_the_users_own_is_read_as_it_is(issued):
    project, units = issued()
    effects, checks = deliver(
        project, results(units, np.random.default_rng(5).random(len(units)) < 0.5)
    )
    assert not checks.loc["assignment_followed", "passed"]
    assert_unbiased(effects)


def test_unequal_shares_under_mangled_ids_are_not_trusted(issued):
    project, units = issued()
    effects, checks = deliver(
        project, results(units, units["treated"]).assign(customer="0" + units["customer"])
    )
    assert checks.loc["assignment_followed", "detail"].startswith("0 of 2,000 results")
    assert (effects.loc[["difference", "adjusted"], "status"] == "sample_ratio_mismatch").all()


def test_units_of_a_running_test_are_passed_over(issued):
    project, units = issued(plan="test_weeks = 2")
    newcomer = customers(200, first=200_000).assign(campaign="c")
    deliver(
        project,
        pd.concat([results(units, units["treated"]), results(newcomer, np.arange(200) % 4 < 2)]),
    )
    later = assigned(project, "2026-W02", customers(5000))
    assert set(later["customer"]) == set(customers(5000)["customer"]) - set(units["customer"])


def test_assignment_ignores_row_order_respects_the_cap_and_reports_a_small_audience(issued):
    audience = customers(3000)
    project, units = issued(audience=audience, design="max_holdout = 0.2")
    _, shuffled = issued(
        audience=audience.sample(frac=1, random_state=0), design="max_holdout = 0.2", name="other"
    )
    pd.testing.assert_frame_equal(units, shuffled)
    assert units.groupby("campaign").size().tolist() == [1500, 1500]
    strata = units.groupby(["campaign", "stratum"])[["treated", "probability"]].mean()
    assert strata["treated"].min() >= 0.8
    assert strata["treated"].tolist() == pytest.approx(strata["probability"].tolist())
    check = project.sql("SELECT * FROM checks WHERE name = 'audience_size'").iloc[0]
    assert not check["passed"]
    assert "the audience has 3,000 and the plan needs 4,000" in check["detail"]


def test_the_commands_show_the_issued_design(issued, cli):
    project, units = issued()
    units = units[units["campaign"] == "a"]
    at = ("--project", project.path)
    assert "segment is" in cli("tree", *at).out
    tree = Tree.from_json(json.dumps(cli("tree", "a", "--format", "json", *at).json()))
    assert tree.apply(units).astype(str).tolist() == units["stratum"].tolist()
    with duckdb.connect() as db:
        db.register("units", units[["score", "segment"]])
        served = db.sql(f"SELECT {cli('tree', 'a', '--format', 'sql', *at).out} FROM units").df()
    assert served["stratum"].astype(str).tolist() == units["stratum"].tolist()
    assert "Choose from: a, b" in cli("tree", "zebra", *at).err

    # V = 6²/0.9 + 0.3²/0.1 within segments, and 1 between them.
    design = project.sql("SELECT * FROM designs WHERE campaign_id = 'a'").iloc[0]
    assert design["detectable_effect"] == pytest.approx(2.8 * (41.9 / 2000) ** 0.5, rel=0.2)
    (row,) = cli("power", "--campaign", "a", "--units", 2000, "--format", "json", *at).json()
    assert row["effect"] == pytest.approx(2.8 * ((118 + 139) / 1000) ** 0.5, rel=0.05)


def test_tests_randomised_by_cluster_get_a_size_and_no_tree(issued, cli):
    def by_store(units, treated):
        return results(units, treated).assign(store=np.arange(len(units)) % 40)

    project, assignments = issued(experiments='cluster = "store"', outcomes=by_store)
    assert project.sql("FROM designs")["units"].tolist() == [2000, 2000]
    assert project.sql("FROM trees").empty
    assert project.sql("FROM strata").empty
    assert assignments.empty
    assert "by cluster get no tree" in cli("tree", "--project", project.path).err


def test_rows_that_leave_the_window_leave_the_pilot(issued):
    project, _ = issued(design="assign = false\n[evidence]\nwindow = 2")
    project.run("2026-W02")
    project.run("2026-W03")
    pilots = project.sql("SELECT DISTINCT round_id, pilot FROM designs ORDER BY round_id")
    assert pilots["pilot"].tolist() == ["own", "own", "none"]
