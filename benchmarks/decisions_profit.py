"""The profit that each way of picking tests loses, and whether the chances and intervals hold.

80 campaigns have spends of log-normal(0, 1.3) and returns of 1.2 × log-normal(0, 0.7). Their logs
are too high by 0.5, 1 or 1.5 by channel, with noise of 0.5. Five random tests with an error of 0.35
are followed by four rounds of five. Each campaign is then kept or cut by its expected profit.

python -m benchmarks.decisions_profit --seeds 200
"""

import argparse
import time

import numpy as np
import pandas as pd

from liftloop.methods.decisions import HoldoutTerms, Prospects, decide, plan_for_profit
from liftloop.methods.fusion import Evidence, fuse
from liftloop.methods.selection import plan_tests

UNITS = 10_000
TERMS = HoldoutTerms(most_units=UNITS)
TESTS, ROUNDS = 5, 4
ELASTICITY = 0.7


def draw_campaigns(seed: int, count: int = 80) -> pd.DataFrame:
    """One unit is exposed for each of spend, so effects are returns. Holdouts cost nothing."""
    rng = np.random.default_rng(seed)
    channel = rng.integers(3, size=count)
    truth = 1.2 * rng.lognormal(0, 0.7, count)
    spend = rng.lognormal(0, 1.3, count)
    return pd.DataFrame(
        {
            "campaign_id": [f"c{number:04d}" for number in range(count)],
            "channel": channel.astype(str),
            "spend": spend,
            "exposed": spend,
            "audience": 1e12,
            "truth": truth,
            "observational": truth + 0.5 * (1 + channel) + rng.normal(0, 0.5, count),
            "observational_se": 0.5,
        }
    )


def prospects_after(campaigns: pd.DataFrame, errors: np.ndarray, tests: np.ndarray) -> Prospects:
    """What is believed once each campaign has had so many `tests`, with these `errors`."""
    done = np.where(tests > 0, tests, np.nan)
    error = (errors * (np.arange(len(errors))[:, None] < tests)).sum(axis=0) / done
    frame = campaigns.assign(
        experiment=campaigns["truth"] + error,
        experiment_se=0.35 / np.sqrt(done),
        experiment_units=UNITS * done,
    )
    return Prospects.from_frame(fuse(Evidence.from_frame(frame, attributes=["channel"])), frame)


def play(seed: int, strategy: str) -> tuple[pd.DataFrame, Prospects]:
    campaigns = draw_campaigns(seed)
    errors = np.random.default_rng([seed, 1]).normal(0, 0.35, (ROUNDS + 1, len(campaigns)))
    tests = (np.arange(len(campaigns)) < TESTS).astype(int)  # the order is random
    for number in range(ROUNDS):
        prospects = prospects_after(campaigns, errors, tests)
        if strategy == "profit":
            plan = plan_for_profit(prospects, terms=TERMS, tests=TESTS)
        else:
            plan = plan_tests(
                prospects.fused, units_per_test=UNITS, tests=TESTS, seed=ROUNDS * seed + number
            )
        tests += campaigns["campaign_id"].isin(plan.picks["campaign_id"]).to_numpy()
    return campaigns, prospects_after(campaigns, errors, tests)


def report(strategy: str, seeds: range) -> None:
    losses, covered, chances = [], [], []
    for seed in seeds:
        campaigns, prospects = play(seed, strategy)
        spend, truth = campaigns["spend"], campaigns["truth"]
        is_wrong = (prospects.profit > 0) != (truth > 1)
        losses.append(100 * (spend * (truth - 1).abs())[is_wrong].sum() / spend.sum())
        move = decide(prospects, terms=TERMS, elasticity=ELASTICITY).move
        gain = (spend * truth) @ ((move.suggested_spend / spend) ** ELASTICITY - 1)
        covered.append(move.ci_low <= gain <= move.ci_high)
        chances.append(pd.DataFrame({"said": prospects.chance_profitable, "paid": truth > 1}))
    error = np.std(losses) / np.sqrt(len(losses))
    print(f"{strategy}: loses {np.mean(losses):.2f}% of spend (±{error:.2f})")
    print(f"  the move's gain lies in its interval {np.mean(covered):.1%} of the time")
    pooled = pd.concat(chances)
    for _, fifth in pooled.groupby(np.minimum(pooled["said"] * 5 // 1, 4)):
        print(f"  said {fifth['said'].mean():.1%}, paid {fifth['paid'].mean():.1%}")


def report_speed(count: int = 2583) -> None:
    campaigns = draw_campaigns(0, count)
    errors = np.random.default_rng(1).normal(0, 0.35, (1, count))
    started = time.perf_counter()
    prospects = prospects_after(campaigns, errors, (np.arange(count) < 100).astype(int))
    decide(prospects, terms=TERMS)
    picks = plan_for_profit(prospects, terms=TERMS, tests=100).picks
    seconds = time.perf_counter() - started
    print(f"{count:,} campaigns fused and decided, and {len(picks)} tests planned: {seconds:.1f} s")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=200)
    parser.add_argument("--strategies", nargs="*", default=["profit", "value"])
    arguments = parser.parse_args()
    report_speed()
    for strategy in arguments.strategies:
        report(strategy, range(arguments.seeds))


if __name__ == "__main__":
    main()
