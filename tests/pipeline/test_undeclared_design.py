import numpy as np
import pandas as pd
import pytest

from tests.pipeline import shop


@pytest.mark.parametrize(
    ("declared", "status", "headline"),
    [("", "unbalanced_arms", "adjustment_in_doubt"), ('probability = "chance"', "ok", "ok")],
)
def test_unequal_shares_that_the_config_omits_flag_the_effects(
    make_project, declared, status, headline
):
    rows = shop.logs("2025-W01").assign(campaign="a")
    rows["chance"] = np.where(rows["age"] > 50, 0.8, 0.2)
    rows["group"] = np.where(
        np.random.default_rng(1).random(len(rows)) < rows["chance"], "ads", "holdout"
    )
    experiments = shop.CONFIG[shop.CONFIG.index("[experiments]") : shop.CONFIG.index("[plan]")]
    both = pd.concat(
        [rows, shop.results("2025-W02").assign(campaign="a", chance=0.5)]
    )  # a sound week hides nothing
    project = make_project(
        f'[project]\nstart = "2025-W01"\n{experiments}{declared}', {"tests.csv": both}
    )
    project.run("2025-W02")
    found = project.sql("SELECT DISTINCT method, status FROM effects")
    assert set(found.itertuples(index=False)) == {
        ("difference", status),
        ("adjusted", headline),
        ("fused", headline),
    }
