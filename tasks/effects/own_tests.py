"""The tests of `[experiments]` as studies, to set beside what a platform claims.

A test's total is its effect times the units and weeks that were treated. Its days are *spells*, one
for each round that brought rows, which the output `test_spells` carries to the next round.
"""

import numpy as np
import pandas as pd

from liftloop.methods.fusion.effects import t_over_z
from liftloop.methods.platforms.days import DAY_SUMS
from liftloop.schemas.config.built import is_windowed
from liftloop.schemas.rounds import week_number
from liftloop.tasks.effects.study_list import no_studies
from liftloop.tasks.engine.stage import StageContext

_PREFIX = "test of "
_DAY = pd.Timedelta(days=1)
_MOST_CLAIM = 1.25  # over all of the outcome in a test, beyond which others were reached too


def update_spells(ctx: StageContext) -> pd.DataFrame:
    """By spell, its campaign as `subject`, its `start` and `end`, and the `week` of its rows."""
    week = week_number(ctx.round_id)
    earlier = ctx.previous("test_spells")
    spells = no_studies()[["subject", "start", "end", "week"]]
    if earlier is not None:
        spells = earlier.set_index("study")
    tests = ctx.read("experiment_evidence")
    if tests is not None:
        new = _spells_of_round(ctx, tests["campaign_id"][tests["last_round"] == ctx.round_id])
        # Units that enter while others are still followed do not pay for those days again.
        covered = spells.groupby("subject")["end"].max().reindex(new["subject"]).to_numpy()
        new["start"] = new["start"].mask(new["start"] <= covered, covered + _DAY)
        spells = pd.concat([spells, new[new["start"] <= new["end"]].assign(week=float(week))])
    spells = spells[ctx.recency.keeps(week - spells["week"])]
    if len(spells):
        ctx.write("test_spells", spells.reset_index())
    return spells


def _spells_of_round(ctx: StageContext, campaigns: pd.Series) -> pd.DataFrame:
    spans = ctx.read("test_spans", ["campaign_id", "start", "end"])
    weeks = pd.DataFrame({"start": 0.0, "end": 1.0}, pd.Index(campaigns))
    if spans is not None:
        weeks.update(spans.set_index("campaign_id"))
    days = (7 * weeks).round()
    first_day = pd.Timestamp(ctx.config.project.first_day(ctx.round_id))
    spells = pd.DataFrame(
        {
            "subject": weeks.index,
            "start": first_day + pd.to_timedelta(days["start"], "D"),
            "end": first_day + pd.to_timedelta(days["end"] - 1, "D"),
        }
    )
    return spells.set_axis(pd.Index(_PREFIX + weeks.index + f" in {ctx.round_id}", name="study"))


def as_studies(
    ctx: StageContext, spells: pd.DataFrame, days: pd.DataFrame
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Joins each campaign's spells into one study.

    Returns:
        The studies, as `update_studies` gives them, with the readout's status as `readout` and the
        outcome of all their units as `outcome`; and their rows of `study_days`, scaled to the part
        of the campaign that was tested.
    """
    tests = ctx.read("experiment_evidence")
    if tests is None or spells.empty:
        return no_studies().assign(readout="ok", outcome=np.nan), days[:0]
    tests = tests.set_index("campaign_id")
    studies = spells.groupby("subject").agg({"start": "min", "end": "max", "week": "max"})
    studies = studies[studies.index.isin(tests.index)]
    tests = tests.loc[studies.index]
    total = tests["estimate"] * tests["exposed_units"]
    se = np.sqrt(tests["variance"]) * t_over_z(tests["df"]) * tests["exposed_units"]
    is_blank = (tests["status"] == "ok") & ~(np.isfinite(total + se) & (se > 0))
    studies = studies.assign(
        total=total,
        se=se,
        stated_spend=np.nan,
        readout=tests["status"].mask(is_blank, "no_variation"),
        outcome=tests["units"] * tests["control_mean"] + total.clip(lower=0),
    )
    studies = studies.reset_index().set_axis(pd.Index(_PREFIX + studies.index, name="study"))

    days = days[days["study"].isin(spells.index)]
    days = days.assign(study=_PREFIX + days["study"].map(spells["subject"]).astype("str"))
    by_test = days.groupby(["study", "campaign_id"])
    joined = by_test[DAY_SUMS].sum() * (ctx.config.fusion.tested_share or 1.0)
    joined["days_reported"] = by_test["days_reported"].mean()
    return studies, joined.reset_index()


def judge_tests(ctx: StageContext, studies: pd.DataFrame) -> pd.DataFrame:
    """Gives a status to each compared test of which it is not known what spend it measured."""
    is_test = studies["readout"].notna()
    if not is_test.any():
        return studies
    studies = studies.copy()

    def flag(rows: pd.Series, status: str, detail: str) -> None:
        studies.loc[is_test & rows, ["status", "detail"]] = [status, detail]

    if is_windowed(ctx.config.experiments):
        flag(
            is_test,
            "different_period",
            "each unit is followed over days of its own, so the spend behind it is unknown. Give "
            "its total, days and spend in [estimates]",
        )
    flag(
        (studies["status"] == "ok") & (studies["claim"] > _MOST_CLAIM * studies["outcome"]),
        "different_people",
        "the platform claims more than the whole outcome of its units, so the campaign reached "
        "others too, or the two count different things. Set [fusion] tested_share",
    )
    for status in studies["readout"][is_test & (studies["readout"] != "ok")].unique():
        flag(studies["readout"] == status, status, f"its readout has the status {status}")
    return studies


def correlations(ctx: StageContext) -> pd.DataFrame | None:
    """`study_a`, `study_b` and `correlation` for the tests that share units."""
    pairs = ctx.read("experiment_covariance")
    tests = ctx.read("experiment_evidence")
    if pairs is None or tests is None or pairs.empty:
        return None
    variance = tests.set_index("campaign_id")["variance"]
    product = pairs["campaign_a"].map(variance) * pairs["campaign_b"].map(variance)
    return pd.DataFrame(
        {
            "study_a": _PREFIX + pairs["campaign_a"],
            "study_b": _PREFIX + pairs["campaign_b"],
            "correlation": pairs["covariance"] / np.sqrt(product),
        }
    )
