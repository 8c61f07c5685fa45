"""Weighs a platform's quarantined rows by their spend, as a few rows can hold most of the money."""

import pandas as pd

from liftloop.methods.arrays import Flags


def lost_rows(rows: pd.DataFrame, passed: Flags) -> pd.DataFrame:
    """The rows that are left out with some spend, copies aside.

    A spend that cannot be read is taken to be the mean of the campaign's rows, or else of all.
    """
    clean = rows[passed]
    lost = rows[~passed & ~rows["is_copy"].fillna(False).astype(bool)]
    usual = lost["campaign_id"].map(clean.groupby("campaign_id")["spend"].mean()).astype(float)
    spend = lost["spend"].where(lost["spend"].abs() < float("inf"))
    lost = lost.assign(spend=spend.fillna(usual).fillna(clean["spend"].mean()))
    return lost[lost["spend"] > 0]


def too_much_lost(source: str, lost: pd.DataFrame, kept: float, most: float) -> str | None:
    """Why the round must stop, if over the share `most` of the spend is in `lost`."""
    if lost.empty:
        return None
    spend = lost["spend"].sum()
    share = spend / (spend + kept)
    if share <= most:
        return None
    dearest = lost.loc[lost["spend"].idxmax()]
    return (
        f"The bad rows of [{source}] hold about {share:.0%} of its spend ({spend:,.0f}), and "
        f"[validation] max_bad_share allows {most * 100:g}%. Mend them, first of all "
        f"{dearest['file']}, row {dearest['row']}."
    )
