"""The end of the demo: the decisions beside the truth, and what following them earned."""

from liftloop.simulate.following import CHANGING_NOTHING, FOLLOWING, Following
from liftloop.warehouse.summary_sections import Section

_CAMPAIGNS_SHOWN = 24


def decisions_section(following: Following) -> Section:
    """Each campaign's latest action, with the profit by the logs, by liftloop and in truth."""
    campaigns = following.campaigns
    largest = campaigns["true_profit"].abs().nlargest(_CAMPAIGNS_SHOWN).index
    shown = campaigns.loc[largest].sort_values("true_profit", ascending=False)
    notes = []
    if hidden := len(campaigns) - len(shown):
        notes.append(f"... and {hidden:,} more, nearer to break-even")
    if stopped := [campaign for campaign in shown.index if campaign in following.stopped]:
        notes.append(
            f"Stopped after an earlier round, and shown as liftloop then judged them: "
            f"{', '.join(stopped)}."
        )
    return Section(
        "The decisions beside the truth, which liftloop never saw. Amounts are weekly profit.",
        columns=("campaign", "action", "by the logs", "by liftloop", "in truth"),
        rows=[
            (
                row.Index,
                row.action,
                *map(_whole, (row.profit_by_logs, row.expected_profit, row.true_profit)),
            )
            for row in shown.itertuples()
        ],
        notes=notes,
    )


def profit_section(following: Following) -> Section:
    """What each way of deciding earned."""
    earnings = {row.way: row for row in following.earnings()}
    unchanged = earnings[CHANGING_NOTHING].so_far
    leads = [
        f"{earnings[FOLLOWING].so_far - row.so_far:+,.0f} against {way}"
        for way, row in earnings.items()
        if way != FOLLOWING
    ]
    return Section(
        f"The true expected profit from ads in {following.weeks} week(s), net of spend and "
        "holdouts:",
        columns=("by", "earned", "gain", "next week", "campaigns on", "losing money"),
        rows=[
            (
                way,
                _whole(row.so_far),
                _whole(row.so_far - unchanged),
                _whole(row.next_week),
                row.running,
                row.losing,
            )
            for way, row in earnings.items()
        ],
        notes=[
            "`gain` is over changing nothing, and the last three columns are for the week to come. "
            "Every way only runs or stops campaigns: `scale` moves no budget.",
            f"Following liftloop made {', '.join(leads)}.",
            f"Its holdouts made a difference of {-following.holdout_cost:+,.0f}. With no more "
            "tests, and cutting what it now expects to lose with the status `ok`, it would earn "
            f"{following.profit_if_tests_stop():,.0f} a week.",
            "This is one small shop, and chance plays a large part: try another --seed.",
        ],
    )


def _whole(amount: float) -> float:
    return round(amount, 0) + 0.0  # the sum turns -0 into 0
