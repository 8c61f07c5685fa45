"""Wall-clock times of the exact and evolutionary searches, a large pilot and a large assignment."""

import argparse
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.trees_models import MODELS
from liftloop.methods.trees import Tree, assign, fit_tree
from liftloop.methods.trees.bins import bin_covariates
from liftloop.methods.trees.evolution import generations
from liftloop.methods.trees.exact import ExactSearch
from liftloop.methods.trees.grid import Cuts, Grid
from liftloop.methods.trees.pilot import Limits, Pilot, buyers
from liftloop.schemas.columns import covariate_column
from liftloop.schemas.config import Config
from liftloop.schemas.manifest import StageRecord
from liftloop.tasks.engine.runner import compute
from liftloop.tasks.engine.state import RoundState
from liftloop.tasks.planning.assign import assign as assign_task
from liftloop.warehouse.store import Store

GIVE_UP_AFTER = 4.0  # seconds; the evolutionary search's time is then a lower bound
OBJECTIVES = {"paper's": (Limits(min_leaf=2, shrinkage=0.0), 0.0), "regularised": (Limits(), 5.0)}


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def pilot(model: int, rows: int, seed: int) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    rng = np.random.default_rng(seed)
    covariates, treated = MODELS[model].covariates(rows, rng), rng.permutation(rows) < rows / 2
    return covariates, np.choose(treated, MODELS[model].outcomes(covariates, rng)), treated


def exact(grid: Grid, penalty: float) -> Cuts:
    return ExactSearch(grid, 3).best(3, penalty)


def race(model: int, objective: str, seed: int) -> dict[str, object]:
    """Both searches on the same grid and objective; evolution has the paper's population of 500."""
    limits, penalty = OBJECTIVES[objective]
    covariates, outcome, treated = pilot(model, 1500, seed)
    grid = Grid(
        bin_covariates(covariates, 20),
        Pilot.build(outcome, treated, np.ones(1500), buyers(outcome), limits),
    )
    target = 1.005 * grid.objective(exact(grid, penalty), penalty)
    exact_time = seconds(partial(exact, grid, penalty))
    next(generations(grid, 3, penalty, {}, np.random.default_rng(seed), population=2))
    start = time.perf_counter()
    for _, scores in generations(grid, 3, penalty, {}, np.random.default_rng(seed)):
        elapsed = time.perf_counter() - start
        if scores.min() <= target or elapsed > GIVE_UP_AFTER:
            break
    times = {"exact": exact_time, "evolution": elapsed, "ratio": elapsed / exact_time}
    return {"model": model, "objective": objective, **times, "reached": scores.min() <= target}


def assign_stage(tree: Tree, audience: pd.DataFrame, tests: int = 5) -> float:
    """The round's stage, from stored parts to stored assignments, with everyone in the tests."""
    with tempfile.TemporaryDirectory() as folder:
        store = Store(Path(folder))
        plan = pd.DataFrame(
            {"campaign_id": list(map(str, range(tests))), "units": len(audience) // tests}
        )
        outputs = {
            "audience_rows": [
                store.put(audience[at : at + 500_000]) for at in range(0, len(audience), 500_000)
            ],
            "designs": [store.put(plan)],
            "trees": [store.put(plan.assign(json=tree.to_json()))],
        }
        config = Config.model_validate(
            {"project": {"start": "2026-W01"}, "campaigns": {"path": "-", "campaign": "id"}}
        )
        before = StageRecord(name="design", version=1, computed_in="run", outputs=outputs)
        return compute(
            assign_task, RoundState(store, config, "2026-W01", "run", [], {}, True, [before])
        ).seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pilots", type=int, default=5)
    pilots = parser.parse_args().pilots
    fit_tree(*pilot(3, 100, 0), depth=4)  # loads the compiled code
    races = pd.DataFrame(
        race(model, name, seed) for name in OBJECTIVES for model in (2, 3) for seed in range(pilots)
    )
    summary = {"exact": "median", "evolution": "median", "ratio": "median", "reached": "sum"}
    print(races.groupby(["objective", "model"]).agg(summary).round(3).to_string(), flush=True)

    for rows, depth in ((1500, 3), (1500, 5), (1_000_000, 3)):
        taken = seconds(partial(fit_tree, *pilot(3, rows, 0), depth=depth))
        print(f"cross-validated fit, {rows:,} rows, depth {depth}: {taken:.2f} s", flush=True)
    tree, rng = fit_tree(*pilot(3, 5000, 0)), np.random.default_rng(0)
    audience = pd.DataFrame({name: rng.random(10_000_000) ** 2 for name in tree.columns})
    ids = pd.Series(np.arange(len(audience))).astype("int64[pyarrow]").astype("str")
    taken = seconds(partial(assign, tree, audience, ids, seed=1))
    print(f"assigning {len(audience):,} units: {taken:.2f} s")
    taken = assign_stage(tree, audience.rename(columns=covariate_column).assign(unit_id=ids))
    print(f"the same as a stage of the round: {taken:.2f} s")


if __name__ == "__main__":
    main()
