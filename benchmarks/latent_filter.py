"""Whether the latent fits with the status `ok` are a fair sample, from no effect to a clear one."""

import argparse
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from benchmarks.latent_accuracy import Noise, normal, student
from liftloop.methods.latent.assessment import assess
from liftloop.methods.latent.result import LatentFit
from liftloop.methods.latent.sample import Sample
from liftloop.methods.seeds import derive_rng

MEAN = 4.5  # of always-buyers' log spend under control
BIN = 0.02  # of log spend: merging buyers this close saves time


class Design(NamedTuple):
    """A test with equal arms. A negative `added` share is that of buyers who are lost."""

    units: int = 50_000
    always: float = 0.03
    added: float = 0.0
    added_mean: float = MEAN
    shift: float = 0.0
    treated_sd: float = 1.0
    noise: Noise = normal


PAPER = Design(units=100_000, always=0.16, added=0.01, added_mean=3.0, shift=0.2)
DESIGNS = {
    "no effect": Design(),
    "no effect, 50 buyers an arm": Design(units=3400),
    "no effect, wider spread": Design(treated_sd=1.1),
    "5% fewer buyers": Design(added=-0.0015),
    "5% more buyers": Design(added=0.0015),
    "5% more, who spend less": Design(added=0.0015, added_mean=3.0),
    "5% more, who spend less, 200,000 units": Design(200_000, added=0.0015, added_mean=3.0),
    "5% more, noise t(20)": Design(added=0.0015, noise=partial(student, 20)),
    "the paper's, 25,000 units": PAPER._replace(units=25_000),
    "the paper's": PAPER,
}


def fit_one(design: Design, ios_draws: int, rng: np.random.Generator) -> LatentFit:
    """Draws only the buyers, and fits them."""
    size = design.units // 2
    shares = [design.always + min(design.added, 0), max(design.added, 0)]
    always, added, _ = rng.multinomial(size, [*shares, 1 - sum(shares)])
    treated = np.r_[
        MEAN + design.shift + design.treated_sd * design.noise(rng, always),
        design.added_mean + design.noise(rng, added),
    ]
    control = MEAN + design.noise(rng, rng.binomial(size, design.always))
    counts = np.r_[np.ones(len(treated) + len(control)), size - len(treated), size - len(control)]
    sample = Sample(treated, control, counts, counts).binned(BIN)
    series = np.array([sample.contrast(sample.values), sample.contrast(1.0 * (sample.values != 0))])
    return assess(
        sample,
        difference=float(sample.weight @ series[0]),
        design_variance=lambda coefficients: sample.variance(coefficients @ series),
        ios_draws=ios_draws,
        bootstrap_draws=0,
        rng=rng,
    )


def simulate(name: str, seeds: int, ios_draws: int = 200) -> dict[str, Any]:
    design = DESIGNS[name]
    truth = design.always * design.shift + design.added * design.added_mean
    fits = pd.DataFrame(
        vars(fit_one(design, ios_draws, derive_rng(seed, name))) for seed in range(seeds)
    )
    ok = fits[fits["status"] == "ok"]
    squared_error = ((ok["estimate"] - truth) ** 2).mean()
    return {
        "design": name,
        "ok": len(ok) / seeds,
        "truth": truth,
        "mean if ok": ok["estimate"].mean(),
        "its error": ok["estimate"].sem(),
        "coverage if ok": ((ok["ci_low"] < truth) & (truth < ok["ci_high"])).mean(),
        "squared error cut": 1 - squared_error / ((fits["difference"] - truth) ** 2).mean(),
        "model weight": ok["model_weight"].mean(),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=250)
    options = parser.parse_args()
    rows = [simulate(name, options.seeds) for name in DESIGNS]
    print(pd.DataFrame(rows).to_string(index=False, float_format="{:.4f}".format))


if __name__ == "__main__":
    main()
