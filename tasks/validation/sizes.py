"""Validates `raw_sizes`, and finds how many units each campaign's two arms had."""

from collections import Counter
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from liftloop.errors import DataError
from liftloop.methods.ramps import day_groups
from liftloop.schemas.checks import Check
from liftloop.schemas.config.experiments import ArmSizes, Experiments
from liftloop.schemas.suites import size_rules
from liftloop.tasks.engine.stage import StageContext
from liftloop.tasks.validation.arms import Labels, Layout
from liftloop.tasks.validation.experiment_facts import look_up_roles, written_labels
from liftloop.tasks.validation.judge import Judge
from liftloop.tasks.validation.rows import (
    is_readable,
    read_all_parts,
    require_distinct_files,
    with_column,
)
from liftloop.tasks.validation.tally import Tally
from liftloop.tasks.validation.totals import earlier_copies, is_count


class Sizes(NamedTuple):
    """The units of a campaign's arms in a round, and whether their shares changed by day."""

    control: int
    treated: int
    share_changed: bool


def read_sizes(ctx: StageContext, section: Experiments) -> pa.Table | None:
    """The round's rows of `sizes`, or None if there are none."""
    if not section.sizes or not ctx.parts("raw_sizes"):
        return None
    require_distinct_files(ctx, "sizes")
    return read_all_parts(ctx, "raw_sizes")


def sizes_without_buyers(ctx: StageContext, rows: pa.Table | None) -> dict[str, Tally]:
    """Accounts for the sizes of a round that has no buyers, whose orders may be still to come."""
    if rows is None:
        return {}
    detail = f"sizes has {len(rows):,} rows and [experiments] none, so the week is left out"
    ctx.write_checks([Check(None, "arm_sizes", passed=False, detail=detail)])
    return {"sizes": Tally(filtered=len(rows))}


def sizes_for_buyers(
    ctx: StageContext, section: Experiments, rows: pa.Table | None, buyers: Counter[Labels]
) -> pa.Table:
    """The rows of sizes, which name a campaign if the `buyers` do.

    Raises:
        DataError: There are none, or they could be those of several campaigns.
    """
    assert section.sizes is not None
    origin = section.sizes.path or "its query"
    if rows is None:
        raise DataError(
            f"{ctx.round_id} has buyers, but [experiments] sizes ({origin}) has no rows for it. "
            "Deliver that week's sizes, with a `date`. If they are those of the whole test, remove "
            "`date` from [experiments], so that all orders count in one round."
        )
    if section.sizes.campaign or not section.campaign:
        return rows
    campaigns = sorted({labels.campaign for labels in buyers} - {""})
    if len(campaigns) > 1:
        raise DataError(
            f"{ctx.round_id} has buyers of {len(campaigns)} campaigns, and {origin} does not say "
            "whose sizes it holds. Name its `campaign` in [experiments] sizes."
        )
    return with_column(rows, "campaign_id", pa.repeat("".join(campaigns), len(rows)))


def units_by_labels(rows: pa.Table) -> Counter[Labels]:
    """How many units have each pair of labels, but at least one, so that each gets a role."""
    count = rows["count"].to_numpy()
    labels = written_labels(rows).to_pandas().assign(units=np.where(is_count(count), count, 0))
    totals = labels[is_readable(rows)].groupby(["campaign", "arm"])["units"].sum()
    return Counter({Labels(*labels): max(int(units), 1) for labels, units in totals.items()})


def judge_sizes(
    ctx: StageContext,
    section: ArmSizes,
    rows: pa.Table,
    layout: Layout,
    known_campaigns: list[str] | None,
) -> tuple[dict[str, Sizes], Tally]:
    """Holds the rows to their rules, and adds up those that pass by campaign and arm."""
    roles = look_up_roles(rows, layout)
    count = rows["count"].to_numpy()
    facts = {
        "is_no_count": ~is_count(count),
        "listed_as": roles.text(lambda role: role.listed_as),
        "lacks_campaign_id": roles.are("no_campaign"),
        "arm_is_unknown": roles.are("unknown_arm"),
        "earlier_copies": earlier_copies(rows),
    }
    judge = Judge("sizes", ctx.round_id, size_rules(section, known_campaigns), ctx.store)
    passed, tally = judge.screen(rows, facts)

    clean = pd.DataFrame({"role": roles.positions, "count": count})
    clean["day"] = rows["date"].to_numpy() if section.date else 0
    clean = clean[passed & (count > 0)]
    treated_roles = layout.treated_roles()
    control_roles = layout.control_roles()
    sizes = {}
    for campaign, comparison in layout.comparisons.items():
        both_arms = [*treated_roles[campaign], *control_roles[comparison.control_test]]
        own = clean[clean["role"].isin(both_arms)]
        treated = own["role"].isin(treated_roles[campaign]).to_numpy()
        units = own["count"].to_numpy()
        sizes[campaign] = Sizes(
            control=int(units[~treated].sum()),
            treated=int(units[treated].sum()),
            share_changed=day_groups(own["day"].to_numpy(), treated, count=units) is not None,
        )
    return sizes, tally
