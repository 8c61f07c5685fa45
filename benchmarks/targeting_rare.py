"""What the recommended rule truly earns with 3% buyers, and whether its stated value is honest."""

import argparse

import numpy as np
import pandas as pd

from benchmarks.targeting_designs import RARE_DESIGNS, rare_buyers
from liftloop.methods.targeting import fit_targeting
from liftloop.methods.targeting.rules import LEARNED_RULES

ROWS = 30_000
POPULATION = 10_000


def simulate(design: str, seeds: int) -> pd.DataFrame:
    """A row for each seed: what each rule earns on new units, and what was said of the choice."""
    population = rare_buyers(design, POPULATION, 10**6)
    rows = []
    for seed in range(seeds):
        sample = rare_buyers(design, ROWS, seed)
        fit = fit_targeting(*sample.data, cost=sample.cost, seed=seed)
        earned = {rule: population.earned(fit.policy, rule) for rule in LEARNED_RULES}
        earned |= {"treat_all": np.mean(population.effect) - population.cost, "treat_none": 0.0}
        truth = earned[fit.policy.rule]
        told = fit.rules.set_index("rule").loc["recommended"]
        rows.append(
            {
                "recommended": truth,
                **earned,
                "better-looking blanket rule": earned["treat_all"] * (fit.rules.gain.iloc[-2] > 0),
                "learned rule recommended": fit.policy.rule in LEARNED_RULES,
                "targeting shown to help": told.targeting_gain > 1.96 * told.targeting_se,
                "reported less true gain": told.gain - truth,
                "interval covers": told.ci_low <= truth <= told.ci_high,
            }
        )
    return pd.DataFrame(rows).astype(float)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=50)
    options = parser.parse_args()
    for design in RARE_DESIGNS:
        results = simulate(design, options.seeds)
        print(f"\n{design}\n{results.agg(['mean', 'sem']).T.round(3)}", flush=True)


if __name__ == "__main__":
    main()
