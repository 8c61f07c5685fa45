"""Ways of picking tests side by side: the profit that each ends with, net of its tests."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np
import pandas as pd

from liftloop.errors import ParameterError
from liftloop.methods.arguments import require_count, require_one_of, sign_of
from liftloop.methods.arrays import Flags, Floats
from liftloop.methods.decisions.market import Market, PlannedTest, with_results
from liftloop.methods.decisions.plan import plan_for_profit
from liftloop.methods.decisions.prospects import Prospects
from liftloop.methods.decisions.worth import HoldoutTerms, audience_sizes, options_for
from liftloop.methods.fusion import Evidence, fuse
from liftloop.methods.results import Result
from liftloop.methods.seeds import derive_seed
from liftloop.methods.selection.chooser import STRATEGIES, Strategy
from liftloop.methods.selection.constraints import Constraints, apply_constraints, read_costs
from liftloop.methods.selection.plan import plan_tests
from liftloop.methods.threads import single_threaded

PROFIT_STRATEGIES = ("profit", "largest", *STRATEGIES)


class Standing(NamedTuple):
    """Where a strategy stands after a round. Amounts are sums over the rounds so far.

    Attributes:
        tests: How many tests it has run.
        test_costs: Their fees, and the profit that their arms gave up.
        earned: The true profit, net of those costs.
        prospects: What it now believes.
    """

    tests: int
    test_costs: float
    earned: float
    prospects: Prospects


@dataclass(frozen=True, repr=False, eq=False)
class ProfitComparison(Result):
    """What each strategy earns if it stops testing after each round.

    Attributes:
        runs: A row per `seed`, `strategy` and `round`. It has the `tests` so far and their
            `test_costs`; the `profit` of those rounds and of the horizon after them, net of the
            costs; and the `oracle`'s, which keeps just the campaigns that pay and tests nothing.
    """

    runs: pd.DataFrame

    def by_round(self) -> pd.DataFrame:
        """Averages the runs over the seeds.

        Returns:
            A row per `strategy` and `round`, with `tests`, `test_costs`, `profit`, its
            `share_of_oracle`, and its `lead` over the first strategy with that lead's `lead_se`.
        """
        runs = self.runs
        first = runs.groupby(["seed", "round"])["profit"].transform("first")
        groups = runs.assign(lead=runs["profit"] - first).groupby(["strategy", "round"], sort=False)
        means = groups[["tests", "test_costs", "profit"]].mean()
        oracle = groups["oracle"].mean()
        return means.assign(
            share_of_oracle=means["profit"] / oracle.where(oracle > 0),
            lead=groups["lead"].mean(),
            lead_se=groups["lead"].sem(),
        ).reset_index()

    def to_pandas(self) -> pd.DataFrame:
        """Sums up each strategy.

        Returns:
            The last round of `by_round`.
        """
        last = self.by_round().groupby("strategy", sort=False).tail(1)
        return last.drop(columns="round").reset_index(drop=True)


@single_threaded
def compare_by_profit(
    market: Callable[[int], Market],
    *,
    strategies: Sequence[str] = ("random", "largest", "thompson", "value", "profit"),
    terms: HoldoutTerms | None = None,
    rounds: int = 5,
    first_tests: int = 5,
    tests: int | None = 5,
    budget: float | None = None,
    costs: Mapping[str, float] | None = None,
    must_test: Sequence[str] = (),
    never_test: Collection[str] = (),
    retest: bool = True,
    random_start: bool = True,
    seeds: int = 10,
    seed: int = 0,
    progress: Callable[[int], object] | None = None,
) -> ProfitComparison:
    """Runs each strategy round after round, cutting the campaigns that it believes to lose money.

    A round lasts `terms.test_weeks`. All but `profit` run the largest and most even tests.

    Args:
        market: A function from a seed to a market: `liftloop.simulate.draw_market`, or the result
            of `Market.replay`.
        strategies: Any of `profit`, `largest` (the largest untested spend first), and those of
            `plan_tests`.
        terms: Which tests can be run, and for how long the last choices stand.
        rounds: The number of rounds.
        first_tests: The most tests in round 1.
        tests: The most in each later round.
        budget: The most that a round's `costs` may add up to.
        costs: The fee for a test, by campaign id, as in `plan_for_profit`.
        must_test: Campaigns that go first in every round.
        never_test: Campaigns that are never picked.
        retest: Whether a campaign may be tested again.
        random_start: Whether round 1 has the same random tests for every strategy.
        seeds: How many times each strategy is run.
        seed: The first of the consecutive seeds.
        progress: Is called with the number of seeds done.

    Returns:
        Every run's profit.
    """
    if not strategies:
        raise ParameterError("Give at least one strategy.")
    for name in strategies:
        require_one_of("strategy", name, PROFIT_STRATEGIES)
    require_count("rounds", rounds, minimum=1)
    require_count("seeds", seeds, minimum=1)
    terms = terms or HoldoutTerms()
    usual = Constraints(
        budget=budget, costs=costs, must_test=must_test, never_test=never_test, retest=retest
    )
    limits = [usual | {"tests": most} for most in [first_tests] + [tests] * (rounds - 1)]
    rows = []
    for run_seed in range(seed, seed + seeds):
        drawn = market(run_seed)
        truth = true_profits(drawn)
        for strategy in dict.fromkeys(strategies):
            played = play(drawn, strategy, terms, limits, run_seed, random_start)
            for number, standing in enumerate(played, start=1):
                afterwards = terms.horizon * truth[is_kept(standing.prospects)].sum()
                weeks = number * terms.test_weeks + terms.horizon
                rows.append(
                    {
                        "seed": run_seed,
                        "strategy": strategy,
                        "round": number,
                        "tests": standing.tests,
                        "test_costs": standing.test_costs,
                        "profit": standing.earned + afterwards,
                        "oracle": weeks * truth.clip(0).sum(),
                    }
                )
        if progress:
            progress(run_seed - seed + 1)
    return ProfitComparison(runs=pd.DataFrame(rows))


def true_profits(market: Market) -> Floats:
    """Each campaign's true weekly profit; 0 for one that lacks what a decision needs."""
    campaigns = market.campaigns
    added = sign_of(market.better) * market.effects * campaigns["exposed"]
    profits = campaigns.get("margin", 1.0) * added - campaigns["spend"]
    return np.asarray(profits.where(campaigns["spend"] > 0).fillna(0))


def is_kept(prospects: Prospects) -> Flags:
    """Which campaigns run on: all but those that are trusted to lose money."""
    return ~(prospects.is_trusted & (prospects.profit < 0))


def play(
    market: Market,
    strategy: str,
    terms: HoldoutTerms,
    limits: Sequence[Constraints],
    seed: int,
    random_start: bool = True,
) -> Iterator[Standing]:
    """Runs one strategy for a round under each of the `limits`, and yields its standings."""
    truth = true_profits(market)
    evidence = market.logs
    prospects = _believe(market, evidence)
    audience = audience_sizes(prospects, terms)
    counts = np.zeros(len(truth), int)
    test_costs = 0.0
    earned = 0.0
    for number, given in enumerate(limits, start=1):
        constraints = _within_market(market, evidence, given)
        round_strategy = "random" if number == 1 and random_start else strategy
        round_seed = derive_seed(seed, "compare", number)
        picks = _pick(prospects, round_strategy, terms, constraints, round_seed)
        tests = [PlannedTest(row, units, share, counts[row]) for row, units, share in picks]

        fees = read_costs(evidence, given.get("costs")) * bool(given.get("costs"))
        kept = is_kept(prospects)
        cost = 0.0
        for test in tests:
            # In a test, a kept campaign loses its holdout, and a cut one regains its treated arm.
            change = (1 - test.holdout) - kept[test.row]
            weekly_gain = truth[test.row] * change * test.units / audience[test.row]
            cost += fees[test.row] - terms.test_weeks * weekly_gain
            counts[test.row] += 1
        test_costs += cost
        earned += terms.test_weeks * truth[kept].sum() - cost
        if tests:
            evidence = with_results(market, evidence, tests)
            prospects = _believe(market, evidence)
        yield Standing(int(counts.sum()), test_costs, earned, prospects)


def _believe(market: Market, evidence: Evidence) -> Prospects:
    return Prospects.from_frame(fuse(evidence), market.campaigns, better=market.better)


def _within_market(market: Market, evidence: Evidence, given: Constraints) -> Constraints:
    """The constraints, with the tests that the market cannot run barred too."""
    if market.once is None:
        return given
    gone = set(evidence.campaigns[~market.once | evidence.tested])
    return given | {
        "must_test": [name for name in given.get("must_test", ()) if name not in gone],
        "never_test": gone | set(given.get("never_test", ())),
    }


def _pick(
    prospects: Prospects, strategy: str, terms: HoldoutTerms, constraints: Constraints, seed: int
) -> list[tuple[int, int, float]]:
    """A round's tests, each as its campaign's position, its units and its holdout."""
    campaigns = prospects.fused.evidence.campaigns
    if strategy == "profit":
        picks = plan_for_profit(prospects, terms=terms, **constraints).picks
        rows = campaigns.get_indexer(picks["campaign_id"]).tolist()
        return list(zip(rows, picks["units"], picks["holdout"], strict=True))
    sizes, shares = options_for(audience_sizes(prospects, terms), terms)
    largest = sizes[:, -1].astype(int)
    if strategy == "largest":
        rows = _largest_first(prospects, constraints)
    else:
        plan = plan_tests(
            prospects.fused,
            units_per_test=int(np.median(largest)),
            strategy=cast(Strategy, strategy),
            seed=seed,
            **constraints,
        )
        rows = campaigns.get_indexer(plan.picks["campaign_id"]).tolist()
    return [(row, largest[row], shares[-1]) for row in rows]


def _largest_first(prospects: Prospects, constraints: Constraints) -> list[int]:
    """The forced picks, then the untested campaigns by falling spend."""
    evidence = prospects.fused.evidence
    room, forced, _ = apply_constraints(evidence, **constraints)
    rows = list(forced.reasons)
    for row in np.argsort(-np.nan_to_num(prospects.spend), kind="stable").tolist():
        if room.fits(row) and not evidence.tested[row]:
            room.take(row)
            rows.append(row)
    return rows
