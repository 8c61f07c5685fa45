"""How often a targeting gain is claimed where there is none, and whether gains are inflated."""

import argparse

import pandas as pd

from benchmarks.targeting_designs import buyers, noise
from liftloop.methods.targeting import fit_targeting


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=300)
    args = parser.parse_args()
    population = buyers(50_000, 10**6)
    designs = {
        "no effect, 4,000 rows": lambda run: (noise(4000, run), lambda policy: 0.0),
        "same effect for all, 4,000 rows": lambda run: (
            noise(4000, run, 0.5),
            lambda policy: 0.5 * policy.score(noise(2000, 10**6)[0]).treat.mean(),
        ),
        "the paper's design, 2,000 rows": lambda run: (
            buyers(2000, run).data,
            lambda policy: (policy.score(population.covariates).treat * population.effect).mean(),
        ),
    }
    for name, draw in designs.items():
        results = []
        for run in range(args.runs):
            data, true_gain = draw(run)
            fit = fit_targeting(*data, seed=run)
            rules, truth = fit.rules.set_index("rule"), true_gain(fit.policy)
            told = rules.loc["recommended"]
            results.append(
                {
                    "learned rule recommended": not fit.policy.rule.startswith("treat_"),
                    "targeting gain above 1.96 errors": told.targeting_gain
                    > 1.96 * told.targeting_se,
                    "reported less true gain": told.gain - truth,
                    "best rule's own gain less true gain": rules.gain.max() - truth,
                    "interval covers": told.ci_low <= truth <= told.ci_high,
                }
            )
        print(
            f"\n{name}\n{pd.DataFrame(results).astype(float).agg(['mean', 'sem']).T.round(3)}",
            flush=True,
        )


if __name__ == "__main__":
    main()
