"""A small project with logs and tests, for the tests of the pipeline itself."""

from datetime import timedelta

import numpy as np
import pandas as pd

from liftloop.schemas import catalog
from liftloop.schemas.rounds import monday_of

WEEKS = ["2025-W01", "2025-W02", "2025-W03"]
CONFIG = """
[project]
start = "2025-W01"

[observations]
path = "logs/*.csv"
unit = "customer"
date = "day"
outcome = "revenue"
covariates = ["age"]
exposures = "ad_*"

[experiments]
path = "tests.csv"
unit = "customer"
date = "day"
campaign = "campaign"
arm = "group"
control = "holdout"
outcome = "revenue"
covariates = ["age"]

[plan]
tests = 2
units_per_test = 100
"""
AUDIENCE = '\n[audience]\npath = "audience.csv"\nunit = "customer"\n'


def _people(week, prefix, count):
    rng = np.random.default_rng([monday_of(week).toordinal(), ord(prefix)])
    frame = pd.DataFrame(
        {
            "customer": [f"{prefix}{week}-{n}" for n in range(count)],
            "age": rng.integers(18, 80, count),
        }
    )
    frame["day"] = [str(monday_of(week) + timedelta(days=n % 7)) for n in range(count)]
    frame["revenue"] = (frame["age"] / 10 + rng.normal(size=count)).round(3)
    return frame, rng


def logs(week):
    frame, rng = _people(week, "c", 400)
    for effect, campaign in enumerate("abc"):
        frame[f"ad_{campaign}"] = rng.integers(0, 2, len(frame))
        frame["revenue"] = (frame["revenue"] + effect * frame[f"ad_{campaign}"]).round(3)
    return frame


def results(week):
    frame, _ = _people(week, "t", 200)
    frame["campaign"] = np.repeat(["a", "b"], 100)
    frame["group"] = np.tile(["holdout", "ads"], 100)
    frame["revenue"] = (
        frame["revenue"] + ((frame["campaign"] == "b") & (frame["group"] == "ads"))
    ).round(3)
    return frame


def files(weeks=WEEKS):
    return {
        **{f"logs/{week}.csv": logs(week) for week in weeks},
        "tests.csv": pd.concat(map(results, weeks)),
        "audience.csv": _people(WEEKS[0], "p", 500)[0][["customer", "age"]],
    }


def deliver(project, contents):
    for name, frame in contents.items():
        frame.to_csv(project.path / name, index=False)


def correct(project, week=WEEKS[0]):
    """Raises the outcomes of one week's treated units of campaign b by 5."""
    frame = pd.read_csv(project.path / "tests.csv")
    frame.loc[
        frame["customer"].str.contains(week) & frame.eval("campaign == 'b' and group == 'ads'"),
        "revenue",
    ] += 5
    deliver(project, {"tests.csv": frame})


def configure(project, old, new):
    path = project.path / "liftloop.toml"
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


def tables(project):
    return {name: project.sql(f'FROM "{name}" ORDER BY ALL') for name in catalog.tables()}


def actions(outcomes):
    return [outcome.action for outcome in outcomes]
