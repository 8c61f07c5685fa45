"""Latent stratification on the base design of Berman and Feit's online appendix.

The scenarios include those of its Tables OA.3.3 to OA.3.5.
"""

import argparse
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from scipy import special

from liftloop.methods.latent.fit import fit_values
from liftloop.methods.readout.design import design_of
from liftloop.methods.seeds import derive_rng

Noise = Callable[[np.random.Generator, int], np.ndarray]


def normal(rng: np.random.Generator, size: int) -> np.ndarray:
    return rng.normal(size=size)


def student(df: int, rng: np.random.Generator, size: int) -> np.ndarray:
    return rng.standard_t(df, size) * np.sqrt((df - 2) / df)


def gamma(rng: np.random.Generator, size: int) -> np.ndarray:
    """The appendix does not give its shape. This one, 4, has a skewness of 1."""
    return (rng.gamma(4, size=size) - 4) / 2


def experiment(
    rng: np.random.Generator,
    units: int = 100_000,
    noise: Noise = normal,
    added_sd: float = 1.0,
    put_off: float = 0.0,
    floor: bool = False,
) -> tuple[np.ndarray, np.ndarray, float]:
    """Log spend, arms and the true effect.

    `put_off` is the fourth stratum, who buy only under control. The appendix's distributions now
    and then give a buyer a value below zero. `floor` reflects those, as real log spend cannot be
    negative.
    """
    always, added = np.array([0.16, 0.01]) * (1 - put_off / 0.17)
    treated, kind, error = np.arange(units) % 2 == 0, rng.random(units), noise(rng, units)
    strata = [kind < always, treated & (kind < always + added), ~treated & (kind > 1 - put_off)]
    values = np.select(strata, [4.5 + 0.2 * treated + error, 3 + added_sd * error, 4 + error])
    return np.abs(values) if floor else values, treated, 0.2 * always + 3 * added - 4 * put_off


RETURNING = "base, 30,000 units kept for six weeks"
SCENARIOS: dict[str, dict] = {
    "base": {},
    **{f"t({df})": {"noise": partial(student, df)} for df in (3, 7, 10)},
    "gamma": {"noise": gamma},
    **{f"added sd {sd}": {"added_sd": sd} for sd in (0.75, 1.25)},
    **{f"fourth stratum {share}": {"put_off": share} for share in (0.005, 0.01, 0.015)},
    "added sd 1.25, reflected at zero": {"added_sd": 1.25, "floor": True},
    "added sd 1.25, 400,000 units": {"added_sd": 1.25, "units": 400_000},
}


def returning(
    rng: np.random.Generator, units: int = 30_000, weeks: int = 6
) -> tuple[np.ndarray, ...]:
    """The base design with one holdout kept.

    Half of the variance of buying, and of amounts, is the customer's own.
    """
    treated, unit = np.tile(np.arange(units) % 2 == 0, weeks), np.tile(np.arange(units), weeks)
    kind, error = (
        rng.normal(size=(2, units))[:, unit] + rng.normal(size=(2, len(unit)))
    ) / np.sqrt(2)
    strata = [special.ndtr(kind) < 0.16, treated & (special.ndtr(kind) < 0.17)]
    return np.select(strata, [4.5 + 0.2 * treated + error, 3 + error]), treated, unit


def simulate(name: str, runs: int, seed: int) -> dict[str, object]:
    rows = []
    for run in range(runs):
        rng, unit, truth = derive_rng(seed, name, run), None, 0.062
        if name == RETURNING:
            values, treated, unit = returning(rng)
        else:
            values, treated, truth = experiment(rng, **SCENARIOS[name])
        fit = fit_values(design_of(treated, cluster=unit), values, 200, 0, rng)
        covered = fit.ci_low < truth < fit.ci_high
        rows.append(
            (
                fit.estimate - truth,
                fit.difference - truth,
                covered,
                fit.ios_p_value < 0.1,
                fit.status != "ok",
            )
        )
    latent, plain, covered, ios, flagged = map(np.array, zip(*rows, strict=True))
    return {
        "scenario": name,
        "runs": runs,
        "bias": latent.mean(),
        "plain bias": plain.mean(),
        "sd": latent.std(),
        "plain sd": plain.std(),
        "variance cut": 1 - latent.var() / plain.var(),
        "coverage": covered.mean(),
        "IOS p<0.1": ios.mean(),
        "flagged": flagged.mean(),
        "coverage if ok": covered[~flagged].mean() if (~flagged).sum() >= 20 else np.nan,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--runs", type=int, default=200, help="per scenario; the base design gets 15 times as many"
    )
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--only", choices=[*SCENARIOS, RETURNING], help="run one scenario")
    options = parser.parse_args()
    names = [options.only] if options.only else [*SCENARIOS, RETURNING]
    rows = [
        simulate(name, options.runs * (15 if name == "base" else 1), options.seed) for name in names
    ]
    print(pd.DataFrame(rows).to_string(index=False, float_format="{:.4f}".format))


if __name__ == "__main__":
    main()
