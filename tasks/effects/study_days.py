"""What the platforms reported on each study's days.

The output `study_days` carries that to the next round, so earlier reports are read again only for
a study that is new, or whose days the round's reports touch.
"""

import pandas as pd

from liftloop.methods.platforms.days import DAY_SUMS, claims_on_days
from liftloop.schemas.rounds import round_of
from liftloop.tasks.effects.study_list import Subjects
from liftloop.tasks.engine.stage import StageContext

_REPORT_COLUMNS = ["campaign_id", "platform", "first_day", "last_day", "spend", "attributed"]
_MARGIN = pd.Timedelta(weeks=1)  # reports this near show whether a day without rows was a pause


def update_study_days(
    ctx: StageContext, studies: pd.DataFrame, described: pd.DataFrame, reports: pd.DataFrame | None
) -> pd.DataFrame:
    """Gives a row for each campaign of each study: `study`, `campaign_id` and `DAY_SUMS`.

    Args:
        ctx: The context of `fuse`.
        studies: By study, its `subject`, `start` and `end`.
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

    subjects = Subjects(described)
    members = studies[is_open][["start", "end"]].assign(
        campaign_id=[subjects.campaigns_of(subject) for subject in studies["subject"][is_open]]
    )
    members = members.explode("campaign_id").dropna().astype({"campaign_id": "str"})
    if len(members):
        members = members.join(described["platform"], on="campaign_id").reset_index()
        since = reports_since(ctx, members["start"].min() - _MARGIN)
        days = pd.concat([days, claims_on_days(members, since)[days.columns]], ignore_index=True)
    if len(days):
        ctx.write("study_days", days)
    return days


def reports_since(ctx: StageContext, day: pd.Timestamp) -> pd.DataFrame:
    """The reports of all rounds from that of `day` on."""
    first = round_of(day.date(), ctx.config.project.first_weekday)
    parts = [part for round_id, part in ctx.history_parts("platform_rows") if round_id >= first]
    parts += ctx.parts("platform_rows")
    frames = [ctx.store.get(part, _REPORT_COLUMNS).to_pandas() for part in parts]
    return pd.concat(frames, ignore_index=True) if frames else pd.DataFrame(columns=_REPORT_COLUMNS)
