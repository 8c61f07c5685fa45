"""Tells a new budget from a corrected one, where `[campaigns]` has one spend for all weeks."""

import logging

import pandas as pd

from liftloop.errors import DataError
from liftloop.readers.locations.sql_text import split_at_parameters
from liftloop.schemas.config import Config
from liftloop.schemas.config.root import effects_per_spend
from liftloop.schemas.manifest import Manifest, SourceSlice
from liftloop.warehouse.ledger import Ledger

log = logging.getLogger("liftloop")


class SpendEdits:
    """Watches one command's stored rounds for a spend that is not the one they were run with.

    An edit that comes with a new week is most likely a new budget, and would misprice all the past
    weeks. That stops a project with `[decisions]`. Any other edit is taken as a correction, unless
    closed rounds would keep the old spend.

    Args:
        config: The project's settings.
        ledger: The project's runs.
        last: The last round that was asked for.
    """

    def __init__(self, config: Config, ledger: Ledger, last: str) -> None:
        self._config = config
        self._store = ledger.store
        self._last_stored = max(ledger.current(), default=None)
        self._adds_round = self._last_stored is not None and last > self._last_stored
        self._is_watching = _has_weekly_spend(config)
        self._closed = ledger.removals.closed_through
        closed_rounds = [week for week in ledger.current() if week <= self._closed]
        self._last_closed = ledger.latest(max(closed_rounds)) if closed_rounds else None

    def check(self, stored: Manifest | None, slices: dict[str, SourceSlice]) -> None:
        """Warns once of an edit, or raises DataError if it cannot be taken as a correction."""
        old = stored.sources.get("campaigns") if stored else None
        new = slices.get("campaigns")
        if not (self._is_watching and old and new and old.rows and new.rows):
            return
        if old.digest == new.digest or old.columns != new.columns:
            return
        is_dated = _is_dated(self._config)
        is_in_closed_rounds = self._priced_closed_rounds(new, is_dated)
        if is_dated and not is_in_closed_rounds:
            return
        spends = self._spends(old).to_frame("old").join(self._spends(new).rename("new")).dropna()
        edited = spends[spends["old"] != spends["new"]]
        if edited.empty:
            return
        change = (
            f"The spend of {edited.index[0]!r} has changed from {edited['old'].iloc[0]:,.2f} to "
            f"{edited['new'].iloc[0]:,.2f}, "
            + (
                f"in {new.files[0].path}."
                if is_dated
                else "and [campaigns] does not say from when."
            )
        )
        by_week = (
            'For a new budget, set [campaigns] path = "campaigns/{round}.csv", with the old spends '
            f"in {self._config.project.start}.csv and the new ones in the file of their first week."
        )
        if is_in_closed_rounds:
            raise DataError(
                f"{change} Rounds up to {self._closed} are closed under [retention] and keep the "
                f"old spend, so set it back. {by_week} To correct the closed weeks, start a new "
                "project folder."
            )
        if self._adds_round and self._config.decisions:
            raise DataError(
                f"{change} {by_week} If it corrects all past weeks, first run `liftloop backfill "
                f"--to {self._last_stored}`."
            )
        log.warning(f"Warning: {change} It is taken to correct all past weeks. {by_week}")
        self._is_watching = False

    def _priced_closed_rounds(self, rows: SourceSlice, is_dated: bool) -> bool:
        """Whether the list's spends stand for closed weeks too."""
        then = self._last_closed.sources.get("campaigns") if self._last_closed else None
        if then is None or not is_dated:
            return then is not None
        is_query = bool(self._config.campaigns and self._config.campaigns.query)
        return not is_query and {f.path for f in then.files} == {f.path for f in rows.files}

    def _spends(self, rows: SourceSlice) -> pd.Series:
        parts = (self._store.get(part, ["campaign_id", "spend"]).to_pandas() for part in rows.parts)
        return pd.concat(parts).groupby("campaign_id")["spend"].last()


def _has_weekly_spend(config: Config) -> bool:
    """Whether each week's returns rest on that week's spend."""
    section = config.campaigns
    if section is None or section.spend is None or effects_per_spend(config):
        return False
    return config.fusion.spend_period != "total"


def _is_dated(config: Config) -> bool:
    """Whether `[campaigns]` can give each week a spend of its own."""
    section = config.campaigns
    assert section is not None
    return section.has_spend_by_week or len(split_at_parameters(section.query or "")) > 1
