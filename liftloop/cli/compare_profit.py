"""`liftloop compare --score profit`."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from liftloop.cli.compare_chart import profit_chart, save_chart
from liftloop.cli.compare_parts import Sizes, print_frame, replay_sizes
from liftloop.cli.options import Format
from liftloop.cli.output import say
from liftloop.cli.progress import count_seeds, progress
from liftloop.methods.decisions import HoldoutTerms, Market, compare_by_profit
from liftloop.methods.selection.constraints import Constraints
from liftloop.schemas.config import load_config
from liftloop.simulate.money import USUAL_TEST_UNITS, draw_market
from liftloop.tasks.planning.stored_market import stored_market
from liftloop.warehouse.ledger import Ledger
from liftloop.warehouse.store import open_store

_USUAL_STRATEGIES = ("largest", "thompson", "value", "profit")
_SIMULATED = Sizes(first_tests=5, tests=5, rounds=5)


@dataclass(frozen=True)
class ProfitRequest:
    """The command's options of the same names. `project` is None for a simulation."""

    project: Path | None
    round_id: str | None
    strategies: list[str] | None
    first_tests: int | None
    tests: int | None
    rounds: int | None
    fee: float | None
    budget: float | None
    random_start: bool
    seeds: int
    seed: int


def compare_profits(request: ProfitRequest, by_round: bool, form: Format, output: Path) -> None:
    """Runs the comparison, prints it and writes its chart."""
    market, terms, constraints, sizes = _setting(request)
    costs = constraints.get("costs")
    if request.fee is not None:
        costs = dict.fromkeys(market(request.seed).logs.campaigns, request.fee)
    with progress():
        comparison = compare_by_profit(
            market,
            strategies=["random", *(request.strategies or _USUAL_STRATEGIES)],
            terms=terms,
            rounds=sizes.rounds,
            first_tests=sizes.first_tests,
            tests=sizes.tests,
            budget=constraints.get("budget") if request.budget is None else request.budget,
            costs=costs,
            must_test=constraints.get("must_test", ()),
            never_test=constraints.get("never_test", ()),
            random_start=request.random_start,
            seeds=request.seeds,
            seed=request.seed,
            progress=lambda done: count_seeds(done, request.seeds),
        )
    print_frame(comparison.by_round() if by_round else comparison.to_pandas(), form)
    if form is Format.table:
        truth = "the fused effects with every experiment" if request.project else "simulated"
        say(
            f"\nprofit: of the rounds and {terms.horizon:g} further weeks, net of test_costs, "
            f"over {request.seeds} seeds. The truth is {truth}."
        )
        say("share_of_oracle: against knowing it for free. lead: the profit beyond random picks.")
    save_chart(profit_chart(comparison), output)
    say(f"Wrote {output}", error=True)


def _setting(
    request: ProfitRequest,
) -> tuple[Callable[[int], Market], HoldoutTerms, Constraints, Sizes]:
    """The project's market and rules, or those of the simulation."""
    if request.project is None:
        sizes = Sizes(
            first_tests=request.first_tests or _SIMULATED.first_tests,
            tests=request.tests or _SIMULATED.tests,
            rounds=request.rounds or _SIMULATED.rounds,
        )
        return draw_market, HoldoutTerms(most_units=USUAL_TEST_UNITS), Constraints(), sizes
    config = load_config(request.project)
    store = open_store(request.project)
    stored = stored_market(store, Ledger(store).find(request.round_id), config)
    tests = request.tests or config.plan.tests
    sizes = replay_sizes(stored.experiments, request.first_tests, tests, request.rounds)
    return stored.market, stored.terms, stored.constraints, sizes
