"""The studies of `[estimates]` that give a total, and the campaigns that each is of.

The output `study_list` carries them to the next round.
"""

import numpy as np
import pandas as pd

from liftloop.errors import did_you_mean
from liftloop.methods.fusion.basis import as_labels
from liftloop.schemas.columns import covariate_columns, covariates_of
from liftloop.schemas.rounds import round_of, week_number
from liftloop.tasks.engine.stage import StageContext

EVERYTHING = "all"  # the subject of a study of all campaigns


def no_studies() -> pd.DataFrame:
    """An empty list, with the columns and types of `update_studies`."""
    types = {"subject": "str", "kind": "str", "start": "datetime64[s]", "end": "datetime64[s]"}
    types |= dict.fromkeys(("total", "se", "stated_spend", "week"), "float")
    columns = {name: pd.Series(dtype=kind) for name, kind in types.items()}
    return pd.DataFrame(columns, pd.Index([], dtype="str", name="study"))


def update_studies(ctx: StageContext) -> pd.DataFrame:
    """Adds the round's studies. One with the subject and days of an earlier one replaces it.

    Returns:
        The studies that have ended and are in the window, by a key of their own: `subject`, its
        `kind` (`campaign`, `channel`, or `any` if the file does not say),
        `start`, `end`, `total`, `se`, `stated_spend`, the `week` of the end, and any attributes.
    """
    frames = [no_studies()]
    if (earlier := ctx.previous("study_list")) is not None:
        frames.append(earlier.set_index("study"))
    if (rows := ctx.read("estimate_rows")) is not None:
        frames.append(_as_studies(rows.sort_values("date"), ctx.config.project.first_weekday))
    studies = pd.concat(frames)
    studies = studies[~studies.index.duplicated(keep="last")].sort_values(["end", "study"])
    age = week_number(ctx.round_id) - studies["week"]
    in_window = ctx.recency.keeps(age)
    if in_window.any():
        ctx.write("study_list", studies[in_window].reset_index())
    return studies[in_window & (age >= 0)]


def _as_studies(rows: pd.DataFrame, first_weekday: int) -> pd.DataFrame:
    keys = rows["campaign_id"] + " " + rows["start"].astype("str") + " " + rows["end"].astype("str")
    of_channel = pd.Series(rows.get("of_channel", False), rows.index)
    keys = keys.mask(of_channel, keys + " as a channel")
    studies = rows[covariate_columns(rows.columns)].assign(
        kind=np.where(of_channel, "channel", "any"),
        subject=rows["campaign_id"],
        start=pd.to_datetime(rows["start"]),
        end=pd.to_datetime(rows["end"]),
        total=rows["experiment"],
        se=rows["experiment_se"],
        stated_spend=rows.get("spend", np.nan),
        week=[float(week_number(round_of(day, first_weekday))) for day in rows["end"]],
    )
    return studies.set_axis(pd.Index(keys, name="study"))


class Subjects:
    """Finds the campaigns that a study's subject stands for.

    A subject is a campaign's id, `campaign=id`, an attribute's value, `attribute=value` or `all`.
    """

    def __init__(self, described: pd.DataFrame) -> None:
        """Takes the campaigns, by id, with their attributes."""
        self._ids = described.index
        self._platforms = described.get("platform", pd.Series(None, self._ids, object))
        self._is_unlisted = described.get("listed", pd.Series(True, self._ids)).isna()
        self._attributes = {
            name: _labels(values) for name, values in covariates_of(described).items()
        }

    def readings(self, subject: str, kind: str = "any") -> list[tuple[str, ...]]:
        """Each group of campaigns that the subject could mean, given its `kind`."""
        campaigns: list[tuple[str, ...]] = [(campaign,) for campaign in self._campaigns(subject)]
        if kind == "campaign":
            return campaigns
        groups = self._groups(subject)
        return groups if groups and kind == "channel" else sorted({*campaigns, *groups})

    def why_unknown(self, subject: str) -> str:
        """Says why a subject has no campaigns."""
        if self.readings(subject):
            return (
                f"{subject!r} could mean several campaigns or groups of them. Write "
                f"campaign={subject} or attribute={subject} with the attribute's name, or give "
                "the study's spend"
                + (". See too that [campaigns] lists them all" if self._is_unlisted.any() else "")
            )
        names = [*self._ids]
        for labels in self._attributes.values():
            names += list(labels.dropna().unique())
        return (
            f"no campaign in [platform] has the id or the attribute {subject!r}."
            f"{did_you_mean(subject, names)}"
        )

    def _campaigns(self, subject: str) -> list[str]:
        for name in (subject, subject.removeprefix("campaign=")):
            if name in self._ids:
                return [name]
            if len(alike := self._ids[self._ids.str.casefold() == name.strip().casefold()]):
                return list(alike)
        return []

    def _groups(self, subject: str) -> list[tuple[str, ...]]:
        folded = subject.strip().casefold()
        groups = set()
        for name, labels in self._attributes.items():
            is_member = (labels == folded) | (f"{name.casefold()}=" + labels == folded)
            # One that [campaigns] leaves out may belong to the group as well.
            may_be = self._is_unlisted & labels.isna()
            may_be &= self._platforms.isin(self._platforms[is_member])
            groups |= {tuple(self._ids[is_member]), tuple(self._ids[is_member | may_be])}
        readings = sorted(groups - {()})
        return readings or ([tuple(self._ids)] if folded == EVERYTHING else [])


def _labels(values: pd.Series) -> pd.Series:
    return as_labels(values).str.strip().str.casefold()
