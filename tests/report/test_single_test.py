"""A project that is one A/B test."""

import re

import numpy as np
import pandas as pd

from liftloop.warehouse.ledger import Ledger
from liftloop.warehouse.store import Store

CONFIG = """
[project]
start = "2026-W01"
better = "lower"
[experiments]
path = "test.csv"
arm = "arm"
control = "old"
outcome = "refunds"
[readout]
latent = false
"""


def run(cli, project):
    """The lines that `run` prints, by their first word, and the stored page."""
    said = cli("run", "--round", "2026-W01", "--project", project.path, "--no-prefect").out
    store = Store(project.path)
    (page,) = Ledger(store).find().stage("report").outputs["report"]
    lines = {line.split()[0]: line for line in said.splitlines() if line}
    return lines, store.checked_path(page).read_text()


def test_two_arms_read_as_one_result_where_lower_is_better(make_project, cli):
    arms = np.repeat(["old", "fewer", "more"], [500, 300, 400])
    means = pd.Series(arms).map({"old": 10, "fewer": 8, "more": 13})
    rows = pd.DataFrame({"arm": arms, "refunds": np.random.default_rng(0).normal(means)})
    lines, page = run(cli, make_project(CONFIG, {"test.csv": rows}))
    for arm, refunds in rows.groupby("arm")["refunds"]:
        assert lines[arm].split()[1:3] == [str(len(refunds)), f"{refunds.mean():.4g}"]
        assert f'<td class="n">{refunds.mean():.2f}</td>' in page
    assert lines["fewer"].endswith("Works") and lines["more"].endswith("Does harm")
    headline = r"fewer lowers refunds by \d\d%\. more raises refunds by \d\d%, which is worse\."
    assert re.search(headline, lines["2026-W01:"]) and re.search(f"<h1>{headline}</h1>", page)
    assert not {"Test", "Skipped:", "To"} & set(lines)
    sections = re.findall(r'<section id="(\w+)"', page)
    assert sections == ["result", "answers", "tests", "data"]


def test_counted_arms_show_their_units_and_not_their_rows(make_project, cli):
    rows = pd.DataFrame({"arm": ["old", "new"], "users": [9000, 8000], "refunds": [450, 404]})
    config = CONFIG.replace("[readout]", 'count = "users"\n[readout]')
    lines, _ = run(cli, make_project(config, {"test.csv": rows}))
    assert lines["old"].split()[1:3] == ["9000", "0.05"]
    assert lines["new"].split()[1:3] == ["8000", "0.0505"]
    assert "new makes no clear difference to refunds." in lines["2026-W01:"]
