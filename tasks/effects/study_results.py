"""What is made of studies with or without `[platform]`: their table, and the inputs of planning."""

import numpy as np
import pandas as pd

from liftloop.methods.fusion.effects import effects_frame
from liftloop.methods.intervals import Z95
from liftloop.schemas.checks import Check
from liftloop.tasks.effects.fusion_inputs import side_columns
from liftloop.tasks.engine.stage import StageContext


def publish_studies(ctx: StageContext, studies: pd.DataFrame, members: pd.DataFrame) -> None:
    """Publishes `studies` and a check of each, and stores them and their campaigns in full."""
    if studies.empty:
        return
    rows = studies.assign(
        first_day=studies["start"].dt.strftime("%Y-%m-%d"),
        last_day=studies["end"].dt.strftime("%Y-%m-%d"),
        ci_low=studies["total"] - Z95 * studies["se"],
        ci_high=studies["total"] + Z95 * studies["se"],
        attributed=studies["claim"],
        incrementality_factor=studies["total"] / studies["claim"].where(studies["claim"] > 0),
        return_on_ad_spend=studies["total"] / studies["spend"],
    )
    ctx.publish("studies", rows)
    ctx.write("study_results", studies.reset_index())
    ctx.write("study_members", members[["study", "campaign_id"]])
    ctx.write_checks(
        Check(
            study.campaign_id if pd.notna(study.campaign_id) else None,
            "study_compared",
            passed=study.status == "ok",
            detail=f"the study of {study.subject} from {study.first_day} to {study.last_day}: "
            f"{study.detail}",
        )
        for study in rows.itertuples()
    )


def own_studies(studies: pd.DataFrame) -> pd.DataFrame:
    """Pools each campaign's usable studies by inverse variance, as the side `experiment`.

    Their `rounds` are their length in weeks.
    """
    studies = studies[studies["status"] == "ok"]
    variance = (studies["se"] / studies["spend"]) ** 2
    weight = 1 / (variance * studies["staleness"])
    terms = pd.DataFrame(
        {
            "weight": weight,
            "total": weight * studies["total"] / studies["spend"],
            "spread": weight**2 * variance,
            "rounds": ((studies["end"] - studies["start"]).dt.days + 1) / 7,
        }
    )
    sums = terms.groupby(studies["campaign_id"]).sum()
    return sums[["rounds"]].assign(
        estimate=sums["total"] / sums["weight"],
        variance=sums["spread"] / sums["weight"] ** 2,
        week=studies.groupby("campaign_id")["week"].max(),
        elsewhere=1.0,
        status="ok",
    )


def write_inputs(
    ctx: StageContext, described: pd.DataFrame, claimed: pd.DataFrame, tested: pd.DataFrame
) -> pd.DataFrame:
    """Writes and returns `fusion_inputs`, and publishes both sides in `effects`.

    An error on a return matters by the square of the spend, unless `[campaigns] weight` says.
    """
    sides = {"observational": claimed, "experiment": tested}
    columns = [side_columns(side, rows).add_prefix(f"{side}.") for side, rows in sides.items()]
    inputs = described.join(columns).assign(staleness=1.0)
    if "weight" not in inputs:
        inputs["weight"] = (inputs["spend"] / inputs["spend"].max()).fillna(0.0) ** 2
    inputs = inputs.set_axis(inputs.index.astype("str")).rename_axis("campaign_id").reset_index()
    ctx.write("fusion_inputs", inputs)

    published = ctx.read("effects", ["campaign_id"])
    if published is not None:  # the readouts of [experiments]
        tested = tested[~tested.index.isin(published["campaign_id"])]
    for method, rows in (("observational", claimed), ("difference", tested)):
        if len(rows):
            effects = effects_frame(rows.index, rows["estimate"], np.sqrt(rows["variance"]), "ok")
            ctx.publish("effects", effects.assign(method=method))
    return inputs


def publish_returns(ctx: StageContext, measures: dict[str, pd.DataFrame]) -> None:
    """Publishes `returns`, from each measure's rows by campaign id."""
    rows = [frame.assign(campaign_id=frame.index, measure=name) for name, frame in measures.items()]
    table = pd.concat(rows, ignore_index=True)
    ctx.write(
        "returns", table[["campaign_id", "measure", "estimate", "ci_low", "ci_high", "status"]]
    )
