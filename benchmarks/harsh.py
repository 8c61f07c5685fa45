"""Whole projects on the harsh marketplace: is each return right, or does it carry a status?

Each situation runs with a config that says what its tests measured, and with one that does not.
Great Expectations and the report take half of a project's time, and on clean rows change no number,
so they run only for the first `--full-seeds` seeds.
"""

import argparse
import gc
import logging
import math
import multiprocessing
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd

from liftloop import Project
from liftloop.flows.order import STAGES
from liftloop.simulate import HarshMarketplace, write_project
from liftloop.simulate.harsh_situations import SETTINGS
from liftloop.simulate.project import config_text
from liftloop.tasks.validation.expectations import SuiteResult

LIKE_FOR_LIKE = "none"
CASES = [
    LIKE_FOR_LIKE,
    "partial_reach",
    "partial_reach+holdouts_in_logs",
    "holdouts_in_logs",
    "long_test",
    "top_fifth",
    "peak_week",
    "staggered_entry",
    "lagged_purchases",
    "lagged_weekly",
    "lagged_unseen",
    "exposed_respond_more",
    "small_holdout",
]
# Some situations make a test far noisier, and some give it more rows than it needs.
UNITS_FACTOR = {
    "partial_reach": 3,
    "lagged_purchases": 2,
    "small_holdout": 1.5,
    "long_test": 0.5,
    "staggered_entry": 0.5,
    "top_fifth": 0.5,
}
START = "2026-W01"
# Neither planning nor latent stratification bears on a return.
LEAN = "\n[plan]\ntests = 0\n\n[readout]\nlatent = false\n"
UNLIKE = ["different_people", "different_period", "different_scale", "unknown_reach"]

MAX_BIAS = 0.1
MIN_COVERAGE = 0.9
MAX_FALSE_ALARMS = 0.05


def rounds_for(market: HarshMarketplace) -> int:
    """The fewest rounds that show the situation."""
    situations = market.situations
    weeks = situations.counted_weeks if situations.weekly_rows else situations.test_weeks
    return max(weeks, 3 if "peak_week" in situations else 1)


@contextmanager
def shortened() -> Iterator[None]:
    """Takes every row to pass its rules, and leaves the report out."""

    def all_pass(name, rules, rows):
        first = {"rule": 0, "reason": rules[0].reason}
        skipped = {"type": "skipped", "kwargs": {"column": rules[0].column}, "meta": first}
        return SuiteResult({"expectations": [skipped]}, [np.empty(0, np.intp) for _ in rules])

    stages = tuple(stage for stage in STAGES if stage.name != "report")
    with (
        patch("liftloop.tasks.validation.judge.run_suite", all_pass),
        patch("liftloop.flows.sequence.STAGES", stages),
    ):
        yield


def run(setting: str, full_seeds: range, case_and_seed: tuple[str, int]) -> pd.DataFrame:
    """Runs one project under each config, in one store. Gives a row for each return."""
    case, seed = case_and_seed
    logging.getLogger("liftloop").setLevel(logging.ERROR)
    situations = () if case == LIKE_FOR_LIKE else case.split("+")
    factor = math.prod(UNITS_FACTOR.get(name, 1) for name in situations)
    units = round(factor * SETTINGS[setting].units_per_test)
    market = HarshMarketplace(
        situations=situations, setting=setting, units_per_test=units, seed=seed
    )
    configs = {"said": config_text(market, START), "unsaid": config_text(market, START, said=False)}
    if configs["said"] == configs["unsaid"]:
        configs = {"no key": configs["said"]}
    frames = []
    with (
        tempfile.TemporaryDirectory() as name,
        nullcontext() if seed in full_seeds else shortened(),
    ):
        folder = Path(name)
        rounds = write_project(folder, market, start=START, rounds=rounds_for(market))
        truth = pd.read_csv(folder / "truth.csv").merge(market.campaigns)
        for config, text in configs.items():
            (folder / "liftloop.toml").write_text(text + LEAN)
            project = Project(folder, prefect=False)
            project.backfill(last=rounds[-1])
            frames.append(returns_and_truth(project, rounds[-1], truth).assign(config=config))
    gc.collect()
    gc.freeze()  # or every later collection walks the libraries that the first run imported
    rows = pd.concat(frames).assign(case=case, seed=seed)
    return rows.assign(tested=rows["campaign_id"].isin(market.tested))


def returns_and_truth(project: Project, round_id: str, truth: pd.DataFrame) -> pd.DataFrame:
    """Each campaign's return on spend, and that of the `portfolio` as a row with no campaign."""
    numbers = "estimate, ci_low, ci_high, status"
    wanted = f"round_id = '{round_id}' AND measure = 'return_on_ad_spend'"
    returns = project.sql(f"SELECT campaign_id, {numbers} FROM returns WHERE {wanted}")
    returns = returns.merge(truth[["campaign_id", "return_on_ad_spend"]], how="right")
    whole = project.sql(f"SELECT {numbers} FROM portfolio WHERE {wanted} AND attribute IS NULL")
    whole = whole.reindex([0]).assign(
        return_on_ad_spend=np.average(truth["return_on_ad_spend"], weights=truth["weekly_spend"])
    )
    rows = pd.concat([returns, whole]).rename(columns={"return_on_ad_spend": "truth"})
    return rows.fillna({"status": "missing"})


class Figure:
    """A ratio of two sums over all rows, and its Monte Carlo error from the spread of the seeds."""

    def __init__(self, rows: pd.DataFrame, above: pd.Series, below: pd.Series | int = 1) -> None:
        sums = rows.assign(above=above, below=below).groupby("seed")[["above", "below"]].sum()
        self.value = self.error = np.nan
        if len(sums):
            self.value = sums["above"].sum() / sums["below"].sum()
            self.error = (sums["above"] - self.value * sums["below"]).sem() / sums["below"].mean()

    def __format__(self, spec: str) -> str:
        figures = [figure for figure in (self.value, self.error) if np.isfinite(figure)]
        return " ±".join(format(figure, spec) for figure in figures) or "-"


def accuracy(rows: pd.DataFrame) -> tuple[Figure, Figure]:
    """The mean return over the mean truth, and the coverage, of the rows that have a number."""
    rows = rows[rows["estimate"].notna()].reset_index(drop=True)
    covered = rows["truth"].between(rows["ci_low"], rows["ci_high"])
    return Figure(rows, rows["estimate"], rows["truth"]), Figure(rows, covered)


def is_right(rows: pd.DataFrame, errors: int = 0) -> bool:
    """Whether some rows meet the targets, if each figure may be off by that many errors."""
    ratio, coverage = accuracy(rows)
    bias = abs(ratio.value - 1) - errors * np.nan_to_num(ratio.error)
    covers = coverage.value + errors * np.nan_to_num(coverage.error)
    return bool(bias <= MAX_BIAS and covers >= MIN_COVERAGE)


def verdict(case: str, config: str, campaigns: pd.DataFrame) -> str:
    """A config that says what the data is must be right. Another may carry a status instead."""
    false_alarms = campaigns["status"].isin(UNLIKE).mean()
    if case == LIKE_FOR_LIKE and config == "said" and false_alarms >= MAX_FALSE_ALARMS:
        return "MISSED: false alarms"
    passed = campaigns[campaigns["status"] == "ok"]
    excused = config != "said" and len(passed) < len(campaigns)
    complete = campaigns["estimate"].notna().all()
    if complete and is_right(campaigns):
        return "right"
    if excused and (passed.empty or is_right(passed)):
        return "flagged"
    if "lagged_unseen" in case:
        return "exempt"
    nearly = is_right(passed, errors=2) if excused else complete and is_right(campaigns, errors=2)
    return "MISSED, within 2 errors" if nearly else "MISSED"


def summarise(case: str, config: str, rows: pd.DataFrame) -> dict[str, str]:
    """A row of the table."""
    campaigns = rows[rows["campaign_id"].notna()]
    whole = rows[rows["campaign_id"].isna()]
    flagged = campaigns["status"] != "ok"
    ratio, coverage = accuracy(campaigns)
    ok_ratio, ok_coverage = accuracy(campaigns[~flagged])
    shares = campaigns["status"][flagged].value_counts() / len(campaigns)
    return {
        "situation": case,
        "config": config,
        "return/truth": f"{ratio:.2f}",
        "tested": f"{accuracy(campaigns[campaigns['tested']])[0]:.2f}",
        "if ok": f"{ok_ratio:.2f}",
        "coverage": f"{coverage:.0%}",
        "coverage if ok": f"{ok_coverage:.0%}",
        "portfolio covers": f"{accuracy(whole)[1]:.0%}",
        "portfolio ok": f"{(whole['status'] == 'ok').mean():.0%}",
        "with a status": f"{Figure(campaigns, flagged):.0%}",
        "verdict": verdict(case, config, campaigns),
        "statuses": ", ".join(f"{status} {share:.0%}" for status, share in shares.items()),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--first-seed", type=int, default=1)
    parser.add_argument("--full-seeds", type=int, default=1, help="seeds that skip no step")
    parser.add_argument(
        "--situations", nargs="+", default=CASES, help="`none`, a name, or names joined by +"
    )
    parser.add_argument("--setting", choices=SETTINGS, default="precise")
    parser.add_argument("--jobs", type=int, default=1, help="processes")
    parser.add_argument("--rows", type=Path, help="a CSV file to which every return is written")
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    projects = [(case, seed) for case in options.situations for seed in seeds]
    run_project = partial(run, options.setting, seeds[: options.full_seeds])
    if options.jobs == 1:
        frames = list(map(run_project, projects))
    else:
        with multiprocessing.get_context("spawn").Pool(options.jobs) as pool:
            frames = pool.map(run_project, projects, chunksize=1)
    rows = pd.concat(frames, ignore_index=True)
    if options.rows:
        rows.to_csv(options.rows, index=False)
    groups = rows.groupby(["case", "config"], sort=False)
    table = pd.DataFrame([summarise(case, config, group) for (case, config), group in groups])
    print(f"{options.setting}, {options.seeds} seeds; ± is one Monte Carlo error")
    print(table.to_string(index=False))
    trusted = rows[rows["campaign_id"].isna() & (rows["status"] == "ok")]
    trusted = trusted[~trusted["case"].str.contains("lagged_unseen")]
    print(
        f"Of {len(trusted)} portfolios with the status ok, outside lagged_unseen, "
        f"{accuracy(trusted)[1]:.0%} held the truth (target: 92-98%)"
    )


if __name__ == "__main__":
    main()
