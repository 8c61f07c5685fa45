"""The `balance` stage: whether the arms of each of the round's tests look randomised."""

import math
from functools import partial

import pandas as pd

from liftloop.methods.balance import covariate_balance, sample_ratio
from liftloop.schemas.manifest import Artifact
from liftloop.schemas.rounds import weeks_between
from liftloop.tasks.engine.stage import StageContext, needs, stage
from liftloop.tasks.validation.account import write_checks
from liftloop.warehouse.store import Store

Findings = dict[str, list[tuple[str | None, bool, str]]]

# A status stays with a campaign for good, so it takes far more evidence than a failed check does.
_NOT_RANDOM_P = 1e-6


@stage("balance", version=3, skip=needs("experiments"))
def balance(ctx: StageContext) -> None:
    """Publishes the checks, and keeps in `unbalanced_rounds` those that failed beyond doubt."""
    by_part = list(ctx.map(partial(_check, ctx.store), ctx.parts("experiment_rows")))
    for name in ("sample_ratio", "covariate_balance"):
        write_checks(ctx, name, [finding for findings, _ in by_part for finding in findings[name]])
    rounds = [(campaign, ctx.round_id) for _, not_random in by_part for campaign in not_random]
    if (earlier := ctx.previous("unbalanced_rounds")) is not None:
        window = ctx.config.evidence.window or math.inf
        rounds += [
            row
            for row in earlier.itertuples(index=False)
            if weeks_between(row[1], ctx.round_id) < window
        ]
    if rounds:
        ctx.write("unbalanced_rounds", pd.DataFrame(rounds, columns=["campaign_id", "round"]))


def flag_unbalanced(
    ctx: StageContext, rows: pd.DataFrame, unadjusted: pd.Series | bool = True
) -> pd.DataFrame:
    """Gives a status to the `unadjusted` estimates of campaigns whose arms plainly differed in a round that counts."""
    if (rounds := ctx.read("unbalanced_rounds")) is None:
        return rows
    biased = rows["campaign_id"].isin(rounds["campaign_id"]) & (rows["status"] == "ok") & unadjusted
    return rows.assign(status=rows["status"].mask(biased, "unbalanced_arms"))


def _check(store: Store, part: Artifact) -> tuple[Findings, list[str]]:
    findings: Findings = {"sample_ratio": [], "covariate_balance": []}
    not_random = []
    frame = store.get(part).to_pandas()
    names = {name: name.removeprefix("x.") for name in frame if name.startswith("x.")}
    for campaign, rows in frame.groupby("campaign_id", sort=False):
        treated, cluster, chance = rows["treated"], rows.get("cluster"), rows.get("probability")
        # Only the tests that liftloop assigned may have chances, when the source gives none.
        if chance is not None and chance.isna().any():
            chance = None
        if chance is not None:
            ratio = sample_ratio(treated, chance, cluster=cluster)
            findings["sample_ratio"].append((campaign, ratio.passed, ratio.detail))
        if names and treated.nunique() == 2:
            covariates = rows[list(names)].rename(columns=names)
            found = covariate_balance(
                covariates,
                treated,
                stratum=rows.get("stratum"),
                probability=chance,
                cluster=cluster,
            )
            findings["covariate_balance"].append((campaign, found.passed, found.detail))
            if found.p_value < _NOT_RANDOM_P:
                not_random.append(campaign)
    return findings, not_random
