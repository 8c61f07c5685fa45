"""A small advertiser without noise, whose numbers can be worked out by hand."""

import pandas as pd

Z90 = 1.6448536269514722
VALUE = 50.0  # of a conversion
# By campaign, its platform and daily spend. Each claims 4 per unit of spend, and 8 in week two.
CAMPAIGNS = {
    "a1": ("alpha", 6000),
    "a2": ("alpha", 3000),
    "a3": ("alpha", 1000),
    "b1": ("beta", 5000),
    "b2": ("beta", 5000),
    "g1": ("gamma", 4000),
}
WEEK_ONE = ("2026-01-05", "2026-01-11")
WEEK_TWO = ("2026-01-12", "2026-01-18")

PROJECT = """
[project]
start = "2026-W02"
"""
PLATFORM = """
[platform]
path = "report.csv"
campaign = "campaign"
date = "day"
spend = "cost"
attributed = "value"
conversions = "conversions"
attributes = ["platform"]
"""
ESTIMATES = """
[estimates]
path = "studies.csv"
campaign = "subject"
scale = "total"
experiment = "lift"
experiment_interval = ["low", "high"]
interval_level = 0.9
start = "from"
end = "to"
spend = "spend"
"""


def report():
    rows = [
        (day.date(), campaign, platform, spend, spend * (4 if number < 7 else 8))
        for number, day in enumerate(pd.date_range(WEEK_ONE[0], WEEK_TWO[1]))
        for campaign, (platform, spend) in CAMPAIGNS.items()
    ]
    frame = pd.DataFrame(rows, columns=["day", "campaign", "platform", "cost", "value"])
    return frame.assign(conversions=frame["value"] / VALUE)


def studies(*rows):
    """From a subject, its days, the lift, its standard error and the spend."""
    return pd.DataFrame(
        [
            (subject, *days, lift, lift - Z90 * se, lift + Z90 * se, spend)
            for subject, days, lift, se, spend in rows
        ],
        columns=["subject", "from", "to", "lift", "low", "high", "spend"],
    )


def latest(project, table, index="campaign_id", where="true"):
    query = f"SELECT * FROM {table} WHERE round_id = (SELECT max(round_id) FROM runs) AND {where}"
    return project.sql(query).set_index(index).sort_index()


def measure(project, name, table="returns", index="campaign_id"):
    return latest(project, table, index, f"measure = '{name}'")
