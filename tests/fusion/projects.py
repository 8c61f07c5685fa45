"""Pieces of small projects."""

import numpy as np
import pandas as pd

START = '[project]\nstart = "2026-W01"\n'
CAMPAIGNS = """[campaigns]
path = "campaigns.csv"
campaign = "campaign_id"
attributes = ["v1", "v2", "v3"]
weight = "weight"
"""
ESTIMATES = """[estimates]
path = "estimates.csv"
campaign = "campaign_id"
observational = "observational"
observational_se = "observational_se"
experiment = "experiment"
experiment_se = "experiment_se"
"""
EXPERIMENTS = """[experiments]
path = "tests.csv"
campaign = "campaign_id"
arm = "arm"
control = "holdout"
outcome = "revenue"
"""
OBSERVATIONS = """[observations]
path = "logs.csv"
unit = "customer"
outcome = "revenue"
covariates = ["recency"]
exposures = "ad_*"
"""


def trial(true_effects, units=400, baseline=10.0):
    """Half of each campaign's units are treated."""
    rng, treated = np.random.default_rng(0), np.arange(units) % 2
    arm = np.where(treated, "ad", "holdout")
    return pd.concat(
        pd.DataFrame(
            {"campaign_id": name, "arm": arm, "revenue": rng.normal(baseline + effect * treated)}
        )
        for name, effect in true_effects.items()
    )


def logs(true_effects, units=1500):
    """Each campaign reaches a random 40% of the customers."""
    rng = np.random.default_rng(1)
    seen = pd.DataFrame(
        {f"ad_{name}": (rng.random(units) < 0.4).astype(int) for name in true_effects}
    )
    revenue = rng.normal(10 + seen.to_numpy() @ list(true_effects.values()))
    return seen.assign(
        customer=np.arange(units), recency=rng.standard_normal(units), revenue=revenue
    )


def effects(project, method):
    """The latest round's rows of one method, by campaign."""
    query = (
        f"SELECT * FROM effects WHERE method = '{method}' "
        "AND round_id = (SELECT max(round_id) FROM runs)"
    )
    return project.sql(query).set_index("campaign_id").sort_index()
