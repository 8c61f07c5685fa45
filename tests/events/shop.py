"""A shop with loyal customers, as raw tables."""

import numpy as np
import pandas as pd

START = pd.Timestamp("2026-03-02")  # the Monday of 2026-W10
DAY = pd.Timedelta(days=1)

EVENTS = """
[project]
start = "2026-W10"
[events]
path = "orders.csv"
unit = "customer"
date = "at"
value = "amount"
lookback_days = 28
"""
UNITS = """
[units]
path = "customers.csv"
unit = "customer"
"""
IMPRESSIONS = """
[observations]
exposures = { path = "seen.csv", unit = "customer", campaign = "campaign", date = "at" }
"""
ASSIGNMENTS = """
[experiments]
path = "assigned.csv"
unit = "customer"
date = "at"
arm = "arm"
control = "none"
"""


def customers(count):
    return pd.DataFrame({"customer": np.arange(count)})


def orders(rng, count, weeks, weekly_rate=0.3):
    """Orders of 10 each, from four weeks before START to `weeks` after it."""
    rates = rng.gamma(2.0, weekly_rate / 2, count)
    buyers = np.repeat(np.arange(count), rng.poisson(rates * (weeks + 4)))
    return pd.DataFrame(
        {"customer": buyers, "at": times(rng, len(buyers), -28, 7 * weeks), "amount": 10.0}
    )


def times(rng, count, first_day, end_day):
    """Times between two days, counted from START."""
    seconds = rng.integers(first_day * 86_400, end_day * 86_400, count)
    return START + pd.to_timedelta(seconds, "s")


def caused(rows, amount, delay=pd.Timedelta(minutes=1)):  # noqa: B008
    """An order for each of some exposures or assignments, a little after it."""
    return pd.DataFrame({"customer": rows["customer"], "at": rows["at"] + delay, "amount": amount})


def effect(project, method, campaign="ad", round_id=None):
    effects = project.sql("SELECT * FROM effects ORDER BY round_id")
    rows = effects[(effects["method"] == method) & (effects["campaign_id"] == campaign)]
    return (rows if round_id is None else rows[rows["round_id"] == round_id]).iloc[-1]


def failed(project):
    return set(project.sql("SELECT name FROM checks WHERE NOT passed")["name"])
