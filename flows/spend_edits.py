"""Tells a new budget from a corrected one, where `[campaigns]` has one spend for all weeks."""

import logging

import pandas as pd

from liftloop.errors import DataError
from liftloop.readers.locations.sql_text import split_at_parameters
from liftloop.schemas.config import Config
from liftloop.schemas.config.root import effects_per_spend
from liftloop.schemas.manifest import Manifest, SourceSlice
from liftloop.warehouse.store import Store

log = logging.getLogger("liftloop")


class SpendEdits:
    """Watches one command's stored rounds for a spend that is not the one they were run with.

    An edit that comes with a new week is most likely a new budget, and would misprice all the past
    weeks. That stops a project with `[decisions]`. Any other edit is taken as a correction.

    Args:
        config: The project's settings.
        store: The project's store.
        last_stored: The latest round that has been run, if any has.
        last: The last round that was asked for.
    """

    def __init__(self, config: Config, store: Store, last_stored: str | None, last: str) -> None:
        self._config = config
        self._store = store
        self._last_stored = last_stored
        self._adds_round = last_stored is not None and last > last_stored
        self._is_watching = _has_one_spend(config)

    def check(self, stored: Manifest | None, slices: dict[str, SourceSlice]) -> None:
        """Warns once of an edit, or raises DataError if it may be a new budget."""
        old = stored.sources.get("campaigns") if stored else None
        new = slices.get("campaigns")
        if not (self._is_watching and old and new and old.rows and new.rows):
            return
        if old.digest == new.digest or old.columns != new.columns:
            return
        spends = self._spends(old).to_frame("old").join(self._spends(new).rename("new")).dropna()
        edited = spends[spends["old"] != spends["new"]]
        if edited.empty:
            return
        change = (
            f"The spend of {edited.index[0]!r} has changed from {edited['old'].iloc[0]:,.2f} to "
            f"{edited['new'].iloc[0]:,.2f}, and [campaigns] does not say from when."
        )
        by_week = (
            'For a new budget, set [campaigns] path = "campaigns/{round}.csv", with the old spends '
            f"in {self._config.project.start}.csv and the new ones in the file of their first week."
        )
        if self._adds_round and self._config.decisions:
            raise DataError(
                f"{change} {by_week} If it corrects all past weeks, first run `liftloop backfill "
                f"--to {self._last_stored}`."
            )
        log.warning(f"Warning: {change} It is taken to correct all past weeks. {by_week}")
        self._is_watching = False

    def _spends(self, rows: SourceSlice) -> pd.Series:
        parts = (self._store.get(part, ["campaign_id", "spend"]).to_pandas() for part in rows.parts)
        return pd.concat(parts).groupby("campaign_id")["spend"].last()


def _has_one_spend(config: Config) -> bool:
    """Whether one weekly spend stands for all of a campaign's weeks."""
    section = config.campaigns
    if section is None or section.spend is None or effects_per_spend(config):
        return False
    is_by_week = section.has_spend_by_week or len(split_at_parameters(section.query or "")) > 1
    return not is_by_week and config.fusion.spend_period != "total"
