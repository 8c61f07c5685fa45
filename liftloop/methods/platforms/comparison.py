"""Puts each study beside what was claimed on its days, or gives it a status."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from liftloop.methods.fusion.inputs import MAX_HALVINGS
from liftloop.methods.platforms.reported import day_numbers
from liftloop.methods.platforms.scales import on_another_scale
from liftloop.methods.recency import Recency
from liftloop.schemas.statuses import Status

# The share of a study's days that must have reports, with a spend of its own and without.
_FEWEST_DAYS_WITH_SPEND = 0.5
_FEWEST_DAYS = 0.8
_MOST_PRORATED = 0.5  # of the spend of a study that gives none
# A study's spend over the platform's. Less is a study of some regions or people; more cannot be.
_LEAST_SPEND = 0.05
MOST_SPEND = 1.25
_SAME_SPEND = 0.02  # a study's spend this near that of the reports shows that they lack nothing

# The relative error of a factor that is carried to other days, and of a claim that is inferred.
_DRIFT = 0.1
_INFERRED_ERROR = 0.3
_UNREPORTED_ERROR = 0.65  # of a spend that is filled in, as those days may have had none
_FEW_CONVERSIONS = 10.0  # below this, the claim on a study's days takes after that of all days

# Two studies repeat each other if they share this much of the shorter one's days, and if the
# spends of their campaigns have this cosine.
_SHARED_DAYS = 0.25
_SHARED_CAMPAIGNS = 0.7


class Compared(NamedTuple):
    """Studies on the terms of the claims.

    Attributes:
        studies: Those given, with the `spend` that each measured, the `claim` for it, the
            `platform_spend` on its days, the relative variance `mismatch`, the claim's
            `counting_sd`, `status` and `detail`.
        members: `study`, `campaign_id`, and the campaign's part of the `spend` and of the `claim`.
    """

    studies: pd.DataFrame
    members: pd.DataFrame


def compare_studies(studies: pd.DataFrame, members: pd.DataFrame, claims: pd.DataFrame) -> Compared:
    """Converts what can be converted.

    A study is compared with what was in fact attributed on its days. Their noise is shared, as the
    study counts those conversions too, so it mostly cancels and none is added for the claim.

    Args:
        studies: By study, `total`, `se`, `stated_spend` (NaN if unknown), `start` and `end`.
            Those with a `readout` are tests of units, and the others are of one file.
        members: From `claims_on_days`.
        claims: From `read_claims`.
    """
    days_reported = members.groupby("study")["days_reported"].mean()
    members = members.join(
        claims[["claimed", "dispersion", "value"]], on="campaign_id", how="inner"
    )
    usual_claim = members["claimed"].clip(lower=0) * members["spend"]
    own_weight = (usual_claim / members["dispersion"] / _FEW_CONVERSIONS).clip(upper=1)
    claim = own_weight * members["attributed"].clip(lower=0) + (1 - own_weight) * usual_claim
    members = members.assign(
        # Where nothing was ever attributed, a factor needs something to multiply.
        claim=claim.mask((claim == 0) & (members["spend"] > 0), members["dispersion"] / 2),
        full_spend=members["spend"] / members["days_reported"].where(members["days_reported"] > 0),
        claim_variance=claim * members["dispersion"],
        claimed_count=claim / members["value"],
        spend_of_all_days=members["campaign_id"].map(claims["spend"]).astype(float),
    )
    sums = members.groupby("study").sum(numeric_only=True).reindex(studies.index).fillna(0.0)
    on_days = sums["spend"].where(sums["spend"] > 0)
    reported = (on_days / sums["full_spend"]).clip(upper=1).fillna(days_reported).fillna(0.0)
    reported = reported.mask((studies["stated_spend"] / on_days - 1).abs() < _SAME_SPEND, 1.0)
    prorated = sums["spend_prorated"] / on_days
    platform_spend = on_days / reported
    spend = studies["stated_spend"].fillna(platform_spend.where(reported >= _FEWEST_DAYS))
    scale = spend / on_days

    measured_share = (spend / platform_spend).clip(upper=1)
    inferred = 1 - reported * (1 - prorated) * measured_share
    unreported = (1 - reported).where(studies["stated_spend"].isna(), 0.0)
    other_days = (1 - on_days / sums["spend_of_all_days"]).clip(lower=0)
    studies = studies.assign(
        spend=spend,
        claim=scale * sums["claim"],
        platform_spend=platform_spend,
        mismatch=_DRIFT**2 * other_days
        + np.maximum(_INFERRED_ERROR * inferred, _UNREPORTED_ERROR * unreported) ** 2,
        counting_sd=np.sqrt(scale * sums["claim_variance"]),
    )
    members = members[members["spend"] > 0][["study", "campaign_id", "spend", "claim"]]
    members[["spend", "claim"]] = members[["spend", "claim"]].mul(
        members["study"].map(scale).astype(float), axis=0
    )
    facts = studies.assign(
        reported=reported,
        prorated=prorated,
        spend_at_most=sums["spend_at_most"] / reported,
        claimed_count=scale * sums["claimed_count"],
    )
    verdicts = [_judge(study) for _, study in facts.iterrows()]
    judged = pd.DataFrame(verdicts, studies.index, ["status", "detail"], dtype="str")
    comparable = facts[judged["status"] == "ok"]
    is_test = comparable.reindex(columns=["readout"])["readout"].notna()
    for _, source in comparable.groupby(is_test):
        astray = source.index[on_another_scale(source)]
        judged.loc[astray, "status"] = "different_scale"
        judged.loc[astray, "detail"] += (
            ". See that both count the same, conversions or value, and that the study gives a "
            "total and no percentage"
        )
    return Compared(studies=studies.join(judged), members=members)


def _judge(study: pd.Series) -> tuple[Status, str]:
    """A study's status, and in words how it compares."""
    has_spend = pd.notna(study["stated_spend"])
    if study["reported"] < (_FEWEST_DAYS_WITH_SPEND if has_spend else _FEWEST_DAYS):
        return "different_period", (
            f"the reports cover {study['reported']:.0%} of its days. Add the others to [platform], "
            "and see that [project] start is no later than the study's. If nothing ran on them, "
            "give the study's spend as [estimates] spend"
        )
    if pd.isna(study["platform_spend"]):
        return "different_spend", "the platform shows no spend on its days. Check its dates"
    if not has_spend and study["prorated"] > _MOST_PRORATED:
        return "different_period", (
            "the reports' periods are much longer than it, so its spend is unknown. Give "
            "[estimates] spend, or download the report by day"
        )
    share = study["spend"] / study["platform_spend"]
    spends = f"it gives a spend of {study['spend']:,.0f}, and the platform "
    spends += f"{study['platform_spend']:,.0f} on its days"
    if share < _LEAST_SPEND or study["spend"] > MOST_SPEND * study["spend_at_most"]:
        return "different_spend", f"{spends}. Check its campaign, dates and currency"
    found = f"it found {study['total']:,.1f} where the platform claims {study['claim']:,.1f}"
    if share < 1 / MOST_SPEND:
        return "ok", f"{found} for that part: {spends}"
    return "ok", found


def staleness_at(age: pd.Series, recency: Recency) -> pd.Series:
    """The factor by which the variance of a study grows for being so many weeks old."""
    return 2 ** recency.halvings(age).clip(upper=MAX_HALVINGS)


def set_repeats_aside(studies: pd.DataFrame, members: pd.DataFrame) -> pd.DataFrame:
    """Gives a status to each study that mostly repeats a longer, or else a more precise, one.

    Args:
        studies: By study, `subject`, `start`, `end`, `se`, `status` and `detail`.
        members: `study`, `campaign_id` and `spend`.
    """
    usable = studies[studies["status"] == "ok"]
    if len(usable) < 2:
        return studies
    spends = members.pivot_table("spend", "study", "campaign_id", "sum").reindex(usable.index)
    roots = np.sqrt(spends.div(spends.sum(axis=1), axis=0).fillna(0.0).to_numpy())
    start = day_numbers(usable["start"])
    end = day_numbers(usable["end"]) + 1
    shared_days = np.minimum.outer(end, end) - np.maximum.outer(start, start)
    shorter = np.minimum.outer(end - start, end - start)
    repeats = (shared_days > _SHARED_DAYS * shorter) & (roots @ roots.T > _SHARED_CAMPAIGNS)

    studies = studies.copy()
    kept: list[int] = []
    for row in np.lexsort((usable["se"].to_numpy(), start - end)):
        earlier = [other for other in kept if repeats[row, other]]
        if not earlier:
            kept.append(row)
            continue
        other = usable.iloc[earlier[0]]
        studies.loc[usable.index[row], ["status", "detail"]] = [
            "repeated_study",
            f"it overlaps that of {other['subject']} from {other['start']:%Y-%m-%d} to "
            f"{other['end']:%Y-%m-%d}, which is used in its place",
        ]
    return studies
