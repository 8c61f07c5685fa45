"""What the platforms reported on each study's days.

The output `study_days` carries that to the next round, so earlier reports are read again only for
a study that is new, or whose days the round's reports touch.
"""

import pandas as pd

from liftloop.methods.platforms.days import DAY_SUMS, claims_on_days
from liftloop.methods.platforms.readings import choose_reading
from liftloop.methods.platforms.reported import QUIET_COLUMNS
from liftloop.schemas.rounds import round_of
from liftloop.tasks.effects.study_list import Subjects
from liftloop.tasks.engine.stage import StageContext

_REPORT_COLUMNS = ["campaign_id", "platform", "first_day", "last_day", "spend", "attributed"]
_COLUMNS = [*_REPORT_COLUMNS, *QUIET_COLUMNS, "lost_spend"]
_MARGIN = pd.Timedelta(weeks=1)  # reports this near show whether a day without rows was a pause


def update_study_days(
    ctx: StageContext, studies: pd.DataFrame, described: pd.DataFrame, reports: pd.DataFrame | None
) -> pd.DataFrame:
    """Gives a row for each campaign of each study: `study`, `campaign_id` and `DAY_SUMS`.

    Args:
        ctx: The context of `fuse`.
        studies: By study, its `subject`, `start` and `end`. One of `[estimates]` also has its
            `kind` and `stated_spend`.
        described: By campaign id, its `platform` and attributes.
        reports: The round's `platform_rows`.
    """
    days = ctx.previous("study_days")
    if days is None:
        days = pd.DataFrame(columns=["study", "campaign_id"], dtype="str")
        days = days.reindex(columns=[*days.columns, *DAY_SUMS])
    is_open = ~studies.index.isin(days["study"])
    if reports is not None:
        is_open |= (studies["end"] + _MARGIN >= pd.Timestamp(reports["first_day"].min())).to_numpy()
    days = days[days["study"].isin(studies.index[~is_open])]

    members = _members(studies[is_open], described)
    if len(members):
        found = claims_on_days(members, reports_since(ctx, members["start"].min() - _MARGIN))
        found = _chosen(found, studies["stated_spend"])
        days = pd.concat([days, found[days.columns]], ignore_index=True)
    if len(days):
        ctx.write("study_days", days)
    return days


def _members(studies: pd.DataFrame, described: pd.DataFrame) -> pd.DataFrame:
    """A row per campaign of each reading of a subject. `study` is the reading, `of` its study."""
    subjects = Subjects(described)
    rows = [
        (f"{key} {number}", key, study["start"], study["end"], campaign)
        for key, study in studies.fillna({"kind": "campaign"}).iterrows()
        for number, reading in enumerate(subjects.readings(study["subject"], study["kind"]))
        for campaign in reading
    ]
    members = pd.DataFrame(rows, columns=["study", "of", "start", "end", "campaign_id"])
    return members.assign(platform=members["campaign_id"].map(described["platform"]))


def _chosen(found: pd.DataFrame, stated_spend: pd.Series) -> pd.DataFrame:
    """The rows of the one reading of each study, where that can be told."""
    readings = found.rename(columns={"study": "reading"}).groupby("of")
    chosen = [choose_reading(members, stated_spend[key]) for key, members in readings]
    found = found[found["study"].isin(chosen)]
    return found.assign(study=found["of"])


def reports_since(ctx: StageContext, day: pd.Timestamp) -> pd.DataFrame:
    """The reports of all rounds from that of `day` on, with the spend of quarantined rows."""
    first = round_of(day.date(), ctx.config.project.first_weekday)
    parts = []
    for name in ("platform_rows", "platform_gaps"):
        parts += [part for round_id, part in ctx.history_parts(name) if round_id >= first]
        parts += ctx.parts(name)
    frames = [ctx.store.get(part).to_pandas().reindex(columns=_COLUMNS) for part in parts]
    if not frames:
        return pd.DataFrame(columns=_COLUMNS)
    return pd.concat(frames, ignore_index=True).fillna({"spend": 0.0, "attributed": 0.0})
