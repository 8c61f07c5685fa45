"""Five kinds of bias: error of `fused` and `shrinkage` on the same tests, and coverage.

The coverage is that of `fused`.
"""

import argparse

import numpy as np
import pandas as pd

from liftloop.methods.fusion import fuse, shrink
from liftloop.methods.intervals import Z95
from liftloop.methods.selection.compare import play
from liftloop.simulate.reference import ReferenceScenario

CASES = {
    "smooth": {},
    "smooth, s = 0.25": {"unexplained": 0.25},
    "none": {"bias": "none"},
    "rough": {"bias": "rough"},
    "wild": {"bias": "wild"},
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--first-seed", type=int, default=0)
    arguments = parser.parse_args()
    rows = []
    for case, settings in CASES.items():
        for seed in range(arguments.first_seed, arguments.first_seed + arguments.seeds):
            world = ReferenceScenario(seed, **settings)
            for strategy in ("random", "value"):
                for spent, evidence, fused in play(
                    world, strategy, [15] + [5] * 19, seed, fusing=False
                ):
                    if spent not in (15, 35, 110):
                        continue
                    fused = fused or fuse(evidence)
                    held = np.abs(fused.estimate - world.effects) <= Z95 * fused.se
                    errors = [
                        np.mean((fit.estimate - world.effects) ** 2)
                        for fit in (shrink(evidence), fused)
                    ]
                    groups = (evidence.tested, ~evidence.tested)
                    rows.append(
                        (
                            case,
                            strategy,
                            spent,
                            *errors,
                            *(held[g].sum() for g in groups),
                            *map(sum, groups),
                        )
                    )
    keys = ["bias", "strategy", "tests"]
    table = pd.DataFrame(
        rows,
        columns=[
            *keys,
            "shrinkage",
            "fused",
            "tested covered",
            "untested covered",
            "tested",
            "untested",
        ],
    )
    table = table.groupby(keys, sort=False).mean()
    for group in ("tested", "untested"):
        table[f"{group} covered"] /= table[group]
    print(table.round(4).to_string())


if __name__ == "__main__":
    main()
