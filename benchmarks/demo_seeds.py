"""What following the demo's decisions earns in several shops, so that no figure rests on one."""

import argparse
import tempfile
from pathlib import Path

import pandas as pd

from liftloop import Project
from liftloop.cli.demo_rounds import run_demo
from liftloop.simulate.event_shop import EventShop
from liftloop.simulate.following import CHANGING_NOTHING, FOLLOWING


def run(seed: int, sizes: argparse.Namespace) -> dict[tuple[str, str], float]:
    """One shop's figures, by topic and name."""
    shop = EventShop(sizes.campaigns, sizes.customers, seed)
    with tempfile.TemporaryDirectory() as folder:
        following = run_demo(Path(folder), shop, sizes.rounds, prefect=False)
        effects = Project(folder).sql(
            "FROM effects WHERE round_id = (SELECT max(round_id) FROM effects)"
        )
    figures = {}
    for way in following.earnings():
        figures["earned", way.way] = way.so_far
        figures["next week", way.way] = way.next_week
    figures["next week", "if tests stop"] = following.profit_if_tests_stop()
    figures["liftloop", "holdouts cost"] = following.holdout_cost
    campaigns = following.campaigns
    for action in ("scale", "keep", "cut", "test"):
        figures["liftloop", action] = (campaigns["action"] == action).sum()
    is_wrong_cut = (campaigns["action"] == "cut") & (campaigns["true_profit"] > 0)
    figures["liftloop", "cut though it pays"] = is_wrong_cut.sum()
    figures["shop", "weekly spend"] = shop.truth["spend"].sum()
    figures["shop", "campaigns that lose"] = (shop.truth["profit"] < 0).sum()
    for method in ("observational", "fused"):
        rows = effects[effects["method"] == method].set_index("campaign_id")
        truth = shop.truth["effect_on_exposed"][rows.index]
        figures[method, "mean over true mean"] = rows["estimate"].mean() / truth.mean()
        figures[method, "error"] = ((rows["estimate"] - truth) ** 2).mean() ** 0.5
        figures[method, "coverage"] = truth.between(rows["ci_low"], rows["ci_high"]).mean()
    return figures


def show(title: str, by_seed: pd.DataFrame) -> None:
    """Prints figures for each seed, with their mean and its standard error."""
    table = by_seed.assign(mean=by_seed.mean(axis=1), se=by_seed.sem(axis=1))
    print(f"\n{title}\n{table.round(2).to_string()}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--campaigns", type=int, default=24)
    parser.add_argument("--customers", type=int, default=48_000)
    options = parser.parse_args()
    by_seed = pd.DataFrame({seed: run(seed, options) for seed in range(1, options.seeds + 1)})
    show("By seed", by_seed)
    for period in ("earned", "next week"):
        profits = by_seed.loc[period]
        show(f"Gain over {CHANGING_NOTHING}: {period}", profits - profits.loc[CHANGING_NOTHING])
        show(f"Lead of {FOLLOWING}: {period}", profits.loc[FOLLOWING] - profits)


if __name__ == "__main__":
    main()
