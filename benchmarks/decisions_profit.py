"""The profit that each way of picking tests loses, and whether the chances and intervals hold.

The campaigns are those of `draw_market`, with holdouts that cost nothing. Five random tests are
followed by four rounds of five. Each campaign is then kept or cut by its expected profit.

python -m benchmarks.decisions_profit --seeds 200
"""

import argparse
import time

import numpy as np
import pandas as pd

from liftloop.methods.decisions import HoldoutTerms, Prospects, decide, plan_for_profit
from liftloop.methods.decisions.compare import is_kept, play, true_profits
from liftloop.methods.decisions.market import PlannedTest, with_results
from liftloop.methods.fusion import fuse
from liftloop.simulate import draw_market
from liftloop.simulate.money import USUAL_TEST_UNITS

TERMS = HoldoutTerms(most_units=USUAL_TEST_UNITS)
ROUNDS = [{"tests": 5}] * 5
ELASTICITY = 0.7
VAST_AUDIENCE = 1e12


def report(strategy: str, seeds: range, logs_se: float) -> None:
    losses, covered, chances = [], [], []
    for seed in seeds:
        market = draw_market(seed, audience=VAST_AUDIENCE, logs_se=logs_se)
        *_, last = play(market, strategy, TERMS, ROUNDS, seed)
        prospects = last.prospects
        spend, truth = prospects.spend, true_profits(market)
        is_wrong = is_kept(prospects) != (truth > 0)
        losses.append(100 * np.abs(truth[is_wrong]).sum() / spend.sum())
        move = decide(prospects, terms=TERMS, elasticity=ELASTICITY).move
        gain = (truth + spend) @ ((move.suggested_spend / spend) ** ELASTICITY - 1)
        covered.append(move.ci_low <= gain <= move.ci_high)
        chances.append(pd.DataFrame({"said": prospects.chance_profitable, "paid": truth > 0}))
    error = np.std(losses) / np.sqrt(len(losses))
    print(f"{strategy}: loses {np.mean(losses):.2f}% of spend (±{error:.2f})")
    print(f"  the move's gain lies in its interval {np.mean(covered):.1%} of the time")
    print(f"  {calibration(pd.concat(chances))}", flush=True)


def calibration(chances: pd.DataFrame) -> str:
    """The mean chance that was `said`, and the share that `paid`, in each fifth of the range."""
    fifths = chances.groupby(np.minimum(chances["said"] * 5 // 1, 4)).mean()
    return "said/paid: " + ", ".join(f"{said:.1%}/{paid:.1%}" for said, paid in fifths.to_numpy())


def report_speed(count: int = 2583) -> None:
    market = draw_market(campaigns=count)
    tests = [PlannedTest(row, USUAL_TEST_UNITS, holdout=0.5, earlier=0) for row in range(100)]
    evidence = with_results(market, market.logs, tests)
    started = time.perf_counter()
    prospects = Prospects.from_frame(fuse(evidence), market.campaigns)
    decide(prospects, terms=TERMS)
    picks = plan_for_profit(prospects, terms=TERMS, tests=100).picks
    seconds = time.perf_counter() - started
    print(f"{count:,} campaigns fused and decided, and {len(picks)} tests planned: {seconds:.1f} s")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=200)
    parser.add_argument("--strategies", nargs="*", default=["profit", "value", "largest", "random"])
    parser.add_argument(
        "--logs-se", type=float, default=0.05, help="0.5 has the logs state all of their noise"
    )
    arguments = parser.parse_args()
    report_speed()
    for strategy in arguments.strategies:
        report(strategy, range(arguments.seeds), arguments.logs_se)


if __name__ == "__main__":
    main()
