"""The time of a latent fit on 140,000 rows, without and with its misspecification test."""

import statistics
import timeit
from functools import partial

import numpy as np

from benchmarks.latent_accuracy import experiment
from liftloop.methods.latent import fit_latent
from liftloop.methods.seeds import derive_rng


def main() -> None:
    values, treated, _ = experiment(derive_rng(1, "speed"), 140_000, floor=True)
    spend = np.expm1(values)
    for label, draws in (("fit and all other checks", 0), ("with the IOS test, 200 draws", 200)):
        times = timeit.repeat(
            partial(fit_latent, spend, treated, ios_draws=draws), number=1, repeat=21
        )
        print(
            f"{label}: {1000 * statistics.median(times[1:]):.0f} ms (median of 20 after a warm-up)"
        )


if __name__ == "__main__":
    main()
