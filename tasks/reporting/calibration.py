"""A finished round's studies by channel, for a marketing-mix model."""

import numpy as np
import pandas as pd

from liftloop.errors import ConfigError, did_you_mean
from liftloop.methods.fusion.basis import as_labels
from liftloop.methods.platforms.calibration import Calibration, calibrate
from liftloop.methods.platforms.days import claims_on_days
from liftloop.schemas.columns import covariates_of
from liftloop.schemas.config.platform import kind_by_name
from liftloop.schemas.manifest import Manifest
from liftloop.tasks.shared.evidence import stored_output
from liftloop.warehouse.ledger import Ledger
from liftloop.warehouse.store import Store

_BY_CAMPAIGN = "campaign"
_USUAL_CHANNELS = ("channel", "platform")
_UNNAMED = "platform"  # what a [platform] with no name is called
_ALL_MEDIA = "paid_media"


def stored_calibration(
    store: Store,
    model: str,
    *,
    by: str | None = None,
    round_id: str | None = None,
    metric: str | None = None,
    period_days: int = 7,
) -> Calibration:
    """Does the work of `Project.calibration`, which describes the arguments."""
    ledger = Ledger(store)
    run = ledger.find(round_id)
    studies = stored_output(store, run, "study_results")
    inputs = stored_output(store, run, "fusion_inputs")
    if studies is None:
        raise ConfigError(
            f"Round {run.round_id} has no study with a total, days and a spend. Give them in "
            '[estimates] with scale = "total". Tests of [experiments] need [campaigns] spend, or '
            "[platform]."
        )
    studies = studies.set_index("study")
    ending = studies["end"].dt.strftime(" to %Y-%m-%d").fillna("")
    studies["name"] = "The study of " + studies["subject"] + ending
    channel = pd.Series(dtype="str") if inputs is None else _channels(inputs, by)
    is_unnamed = by != _BY_CAMPAIGN and set(channel.dropna()) == {_UNNAMED}
    if is_unnamed:
        channel = channel.replace(_UNNAMED, _ALL_MEDIA)
    members = stored_output(store, run, "study_members")
    assert members is not None  # it is written with `study_results`
    members = members.assign(channel=members["campaign_id"].map(channel))
    is_named = members["channel"].notna().groupby(members["study"]).all()
    by_study = members.dropna().groupby("study")["channel"]
    studies["channels"] = pd.Series({key: tuple(sorted(set(own))) for key, own in by_study})

    # A study of days without reports cannot be fused, but is as sound as any other.
    lacks_reports = (studies["status"] == "different_period") & studies["stated_spend"].notna()
    counts = studies["status"].value_counts()
    if counts.get("different_scale", 0) > counts.get("ok", 0):  # then so is it, most likely
        lacks_reports[:] = False
    is_sound = (studies["status"] == "ok") | lacks_reports
    has_channel = is_named.reindex(studies.index, fill_value=False)
    notes = [f"{row.name} is left out: {row.status}." for row in studies[~is_sound].itertuples()]
    notes += [
        f"{name} is left out, as not all of its campaigns have a channel."
        for name in studies["name"][is_sound & ~has_channel]
    ]
    if is_unnamed:
        notes.append(
            f"[platform] has no name, so its channel is called {_ALL_MEDIA}. Set [platform] name "
            "to that of the model's column, or choose other channels with --by."
        )
    is_named_count = "counts_conversions" in studies and studies["counts_conversions"].any()
    studies = studies[is_sound & has_channel]

    reports = _reports(store, ledger.lineage(run.run_id))
    if reports is not None:
        is_count = np.allclose(reports["attributed"], reports["conversions"])
    else:
        named = kind_by_name(metric or "")
        is_count = named == "count" if named else bool(is_named_count)
        notes.append(
            "The outcome is taken to be a count of conversions. If not, give --metric revenue."
            if is_count
            else "The outcome is taken to be revenue. If it is a count, give --metric conversions."
        )
    if inputs is not None and "is_of_units" in studies:
        spend = inputs.set_index("campaign_id")["spend"]
        studies["channel_spend"] = (
            studies["spend"] * spend.groupby(channel).transform("sum") / spend
        )
    else:
        studies["channel_spend"] = _channel_spend(studies, members, channel, reports)
    metric = metric or ("conversions" if is_count else "revenue")
    found = calibrate(studies, model, metric=metric, is_count=is_count, period_days=period_days)
    return Calibration(rows=found.rows, notes=notes + found.notes)


def _channels(inputs: pd.DataFrame, by: str | None) -> pd.Series:
    """Each campaign's channel, by its id."""
    attributes = covariates_of(inputs.set_index("campaign_id"))
    if by is None:
        usual = [name for word in _USUAL_CHANNELS for name in attributes if name.lower() == word]
        by = usual[0] if usual else _BY_CAMPAIGN
    if by in attributes:
        return as_labels(attributes[by])
    if by == _BY_CAMPAIGN:
        return attributes.index.to_series()
    known = [*attributes.columns, _BY_CAMPAIGN]
    raise ConfigError(
        f"Campaigns have no attribute {by!r} to take for their channel. Choose from "
        f"{', '.join(known)}.{did_you_mean(by, known)}"
    )


def _reports(store: Store, runs: list[Manifest]) -> pd.DataFrame | None:
    frames = [stored_output(store, run, "platform_rows") for run in runs]
    return pd.concat(frames, ignore_index=True) if any(f is not None for f in frames) else None


def _channel_spend(
    studies: pd.DataFrame, members: pd.DataFrame, channel: pd.Series, reports: pd.DataFrame | None
) -> pd.Series:
    """What each study's channels spent on its days; NaN where nothing says."""
    spends = pd.Series(np.nan, studies.index)
    for key, study in studies.iterrows():
        campaigns = channel.index[channel.isin(study["channels"])]
        is_whole = campaigns.isin(members["campaign_id"][members["study"] == key]).all()
        if reports is None or study["status"] != "ok":
            spends[key] = study["spend"] if is_whole else np.nan
            continue
        own = reports[reports["campaign_id"].isin(campaigns)]
        rows = own[["campaign_id", "platform"]].drop_duplicates("campaign_id")
        days = claims_on_days(
            rows.assign(study=key, start=study["start"], end=study["end"]), reports
        )
        spends[key] = (days["spend"] / days["days_reported"]).sum()
    return spends
