"""Stratum means and revenue on the design of Luo, Wu and Geng, against the truth."""

import argparse

import numpy as np

from benchmarks.targeting_designs import STRATUM_MEANS, buyers, true_stratum_means
from liftloop.methods.targeting import estimate_strata, fit_targeting

PAPER = {"method": "em", "outcome_model": "exponential"}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=50)
    parser.add_argument("--rows", type=int, default=20_000)
    args = parser.parse_args()
    np.set_printoptions(precision=3, suppress=True)
    for odds, confounding in ((0.0, 0.0), (0.25, 0.0), (0.0, 1.0)):
        # The revenue ratio's base is what a randomised campaign earns, so that it means the same
        # in every setting.
        population, truth = buyers(200_000, 10**6, odds), true_stratum_means(odds)
        base, best = (
            population.revenue(population.probability),
            np.maximum(population.effect, 0).mean(),
        )
        strata: dict[str, list] = {"shared": [], "by_stratum": []}
        earned: dict[str, list] = {"paper's models": [], "default models": []}
        for run in range(args.runs):
            sample = buyers(args.rows, run, odds, confounding)
            options = {
                "purchase": sample.purchase,
                "separable": ["a"],
                "log_odds_ratio": odds,
                "seed": run,
            }
            options["probability"] = "estimate" if confounding else None
            for effect, found in strata.items():
                table = estimate_strata(
                    *sample.data, **options, **PAPER, separable_effect=effect, draws=20
                ).table
                rows = table.set_index(["stratum", "quantity"]).loc[STRATUM_MEANS]
                covered = (rows.ci_low <= truth) & (truth <= rows.ci_high)
                found.append([rows.estimate, covered, rows.status == "ok"])
            for models, found in zip((PAPER, {}), earned.values(), strict=True):
                policy = fit_targeting(*sample.data, **options, **models).policy
                paper, ours = (
                    policy.score(population.covariates, rule=r).treat
                    for r in ("pseudo_strata", None)
                )
                found.append(
                    [population.revenue(paper) / base, (ours * population.effect).mean() / best]
                )
        print(f"\nlog odds ratio {odds}, confounding {confounding}; true means {truth}")
        for effect, found in strata.items():
            estimates, covered, trusted = np.array(found, float).transpose(1, 0, 2)
            if not trusted.any():
                print(f"  {effect}: flagged in every run")
                continue
            error = estimates.std(0, ddof=1) / np.sqrt(args.runs)
            print(
                f"  {effect}: mean {estimates.mean(0)} ± {error}, "
                f"covered {covered.mean(0)}, ok {trusted.mean(0)}"
            )
        for models, found in earned.items():
            print(
                f"  {models}: revenue ratio, share of optimal gain {np.mean(found, 0)}, "
                f"worst {np.min(found, 0)}",
                flush=True,
            )


if __name__ == "__main__":
    main()
