import sqlite3

import duckdb
import numpy as np
import pandas as pd
import pytest

from liftloop.errors import ParameterError
from liftloop.methods.trees import Tree, fit_tree

ODD_NAME, ODD_CATEGORY = 'home "town"', "L'Aquila\\"


def pilot(rows=4000, seed=0, probability=0.5):
    """Above age 50 the treated have deviation 4 against 1, so the Neyman share there is 0.8."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {"age": rng.integers(41, 61, rows).astype(float), "noise": rng.normal(size=rows)}
    )
    chance = np.broadcast_to(probability(frame) if callable(probability) else probability, rows)
    treated = rng.random(rows) < chance
    return (
        frame,
        rng.normal(size=rows) * np.where(treated & (frame["age"] > 50), 4, 1),
        treated,
        chance,
    )


def shares(tree, frame):
    return tree.to_pandas()["treated_share"].to_numpy()[tree.apply(frame) - 1]


def test_recovers_the_neyman_shares_and_their_variance():
    frame, outcome, treated, _ = pilot()
    tree = fit_tree(frame, outcome, treated, strata=1)
    assert np.abs(shares(tree, frame) - np.where(frame["age"] > 50, 0.8, 0.5)).mean() < 0.02
    assert fit_tree(frame, outcome, treated, depth=1, strata=1).to_pandas()["rule"].tolist() == [
        "age <= 50",
        "age > 50",
    ]
    assert tree.variance == pytest.approx((2**2 + 5**2) / 2, rel=0.1)
    assert tree.unstratified_variance == pytest.approx(2 * (1 + 8.5), rel=0.1)


def test_an_unequally_assigned_pilot_is_weighted():
    frame, outcome, treated, chance = pilot(
        20_000, probability=lambda frame: np.where(frame["age"] > 50, 0.1, 0.9)
    )
    weighted = fit_tree(frame, outcome, treated, probability=chance, depth=0, strata=1)
    assert shares(weighted, frame)[0] == pytest.approx(8.5**0.5 / (1 + 8.5**0.5), abs=0.02)
    assert shares(fit_tree(frame, outcome, treated, depth=0, strata=1), frame)[0] < 0.65


def test_noise_gets_even_shares_and_rare_buyers_no_splits():
    rng = np.random.default_rng(1)
    frame, treated = pd.DataFrame(rng.normal(size=(3000, 3))), rng.random(3000) < 0.5
    assert shares(fit_tree(frame, rng.normal(size=3000), treated), frame) == pytest.approx(
        0.5, abs=0.05
    )
    spend = np.zeros(3000)
    spend[:8] = rng.lognormal(4, 1, 8)
    assert fit_tree(frame, spend, treated).depth == 0
    assert shares(fit_tree(frame, spend * treated, treated), frame) == pytest.approx(0.5, abs=0.1)
    assert shares(fit_tree(frame, np.zeros(3000), treated), frame) == pytest.approx(0.5)


def test_the_outcome_scale_and_pooled_tests_levels_do_not_matter():
    frame, outcome, treated, _ = pilot(1000)
    tests = np.arange(1000) % 3
    plain = fit_tree(frame, outcome, treated, tests=tests)
    moved = fit_tree(frame, 1e6 * (outcome + 50 * tests * treated) + 1e9, treated, tests=tests)
    pd.testing.assert_frame_equal(plain.to_pandas(), moved.to_pandas())


def test_further_strata_keep_their_leafs_share_and_fit_the_test():
    frame, outcome, treated, _ = pilot()
    table = fit_tree(frame, outcome, treated).to_pandas()
    assert len(table) == 16
    assert (table.groupby("leaf")["treated_share"].nunique() == 1).all()
    small = fit_tree(frame, outcome, treated, units=120).to_pandas()
    assert (120 * small["pilot_share"] * (1 - small["treated_share"])).min() >= 7


@pytest.mark.parametrize("cap", [0.3, 0.05])
def test_the_holdout_cap_binds_in_every_leaf(cap):
    frame, outcome, treated, _ = pilot()
    assert shares(fit_tree(frame, outcome, treated, max_holdout=cap), frame).min() == pytest.approx(
        1 - cap
    )


def test_subgroups_form_the_top_of_the_tree():
    frame, outcome, treated, _ = pilot()
    frame["channel"] = np.resize(["web", "phone", "shop"], len(frame))
    tree = fit_tree(
        frame, outcome, treated, subgroups={"channel": ["web", "unheard of"], "noise": [0]}
    )
    subgroup = tree.to_pandas()["subgroup"].to_numpy()[tree.apply(frame) - 1]
    assert (
        (subgroup == "channel is 'web' and noise <= 0")
        == ((frame["channel"] == "web") & (frame["noise"] <= 0))
    ).all()
    assert len(set(subgroup)) == 4
    assert shares(tree, frame)[frame["age"] > 50].mean() == pytest.approx(0.8, abs=0.04)


def test_many_covariates_are_screened():
    frame, outcome, treated, _ = pilot()
    noise = pd.DataFrame(np.random.default_rng(2).integers(3, size=(len(frame), 40)))
    assert (
        fit_tree(pd.concat([noise, frame], axis=1), outcome, treated, strata=1).columns[0] == "age"
    )


@pytest.fixture(scope="module")
def awkward():
    rng, rows = np.random.default_rng(4), 6000
    towns = [ODD_CATEGORY, *(f"t{number}" for number in range(30)), None]
    frame = pd.DataFrame(
        {
            ODD_NAME: rng.choice(towns, rows, p=[0.2, *[0.02] * 30, 0.2]),
            "income": np.where(rng.random(rows) < 0.3, np.nan, rng.lognormal(size=rows)),
            "plan": rng.choice(["a", "b", "c"], rows),
            "empty": np.nan,
        }
    )
    treated = rng.random(rows) < 0.5
    effect = (
        5.0 * (frame[ODD_NAME] == ODD_CATEGORY)
        + 4 * frame["income"].isna()
        + 2 * (frame["plan"] == "b")
    )
    tree = fit_tree(frame, effect * treated + rng.normal(size=rows), treated, strata=24, bins=12)
    frame.loc[:500, ODD_NAME], frame.loc[400:900, "plan"], frame.loc[900:950, "plan"] = (
        "new",
        "z",
        None,
    )
    return tree, frame


def test_categories_and_missing_values_split_natively(awkward):
    rules = awkward[0].to_pandas()["rule"]
    assert rules.str.contains("income is missing").any()
    assert rules.str.contains(f"{ODD_NAME} is {ODD_CATEGORY!r}", regex=False).any()


def test_json_and_sql_place_every_row_as_the_tree_does(awkward):
    tree, frame = awkward
    strata = tree.apply(frame)
    assert (Tree.from_json(tree.to_json()).apply(frame) == strata).all()
    with duckdb.connect() as connection:
        connection.register("units", frame)
        rows = connection.sql(
            f"SELECT {tree.to_sql()}, ({tree.to_sql('treated_share')})::DOUBLE FROM units"
        ).fetchall()
    assert [row[0] for row in rows] == strata.tolist()
    assert [row[1] for row in rows] == pytest.approx(shares(tree, frame))
    lite = sqlite3.connect(":memory:")
    frame.to_sql("units", lite, index=False)
    assert [row[0] for row in lite.execute(f"SELECT {tree.to_sql()} FROM units")] == strata.tolist()
    lite.close()
    assert "'L''Aquila\\\\'" in tree.to_sql(dialect="mysql")
    assert "'L\\'Aquila\\\\'" in tree.to_sql(dialect="bigquery")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"depth": 6}, "depth is 6"),
        ({"probability": 1.0}, "strictly between"),
        ({"outcome": np.full(100, np.nan)}, "outcome must be finite, but is nan at position 0"),
        ({"treated": np.ones(100)}, "100 treated and 0 holdout"),
        ({"treated": np.ones(99)}, "one value for each of the 100 rows"),
        ({"subgroups": {"agee": [50]}}, "Did you mean 'age'"),
        ({"subgroups": {"age": ["old"]}}, "must hold numbers"),
        ({"max_holdout": 20}, "max_holdout is 20"),
    ],
)
def test_bad_arguments_are_named(change, message):
    frame, outcome, treated, _ = pilot(100)
    with pytest.raises(ParameterError, match=message):
        fit_tree(frame, **{"outcome": outcome, "treated": treated, **change})


def test_other_json_is_refused():
    with pytest.raises(ParameterError, match="not a tree"):
        Tree.from_json('{"format": 1}')
