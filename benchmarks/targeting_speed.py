"""Times targeting a small test, and a fit and a sweep on 20,000 rows of the paper's design."""

from time import perf_counter

import numpy as np

from benchmarks.targeting_designs import buyers, noise
from liftloop.methods.targeting import estimate_strata, fit_targeting


def main() -> None:
    sample = buyers(20_000, 1)
    fit_targeting(*buyers(500, 1).data)
    small, start = noise(4000, 1, effect=1.0), perf_counter()
    fit_targeting(*small)
    estimate_strata(*small, draws=50)
    print(
        f"rules and strata of a test of 4,000 rows, as in a round: {perf_counter() - start:.2f} s"
    )
    for name, models in {
        "default": {},
        "EM, exponential": {"method": "em", "outcome_model": "exponential"},
    }.items():
        options = {"purchase": sample.purchase, "separable": ["a"], **models}
        times = []
        for _ in range(3):
            start = perf_counter()
            fit_targeting(*sample.data, **options)
            times.append(perf_counter() - start)
        start = perf_counter()
        estimate_strata(*sample.data, **options, log_odds_ratio=np.linspace(0, 4, 17), draws=200)
        print(
            f"{name}: fit {np.median(times):.2f} s, sweep {perf_counter() - start:.1f} s",
            flush=True,
        )


if __name__ == "__main__":
    main()
