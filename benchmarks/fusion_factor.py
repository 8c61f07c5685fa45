"""`fused` where logs overstate by a factor or an amount, or are absent: error, ranking and sums.

`error` is the root mean square error over that of the truth. The top campaigns are the ten with the
highest estimates, or a quarter if that is fewer. `total` and `channels` are the coverage of sums.
`top alarm` is how often the check `fusion_top_claim` fails; it is run with `--trust`.
"""

import argparse

import numpy as np
import pandas as pd

from benchmarks.fusion_worlds import draw, evidence_of, score, share_control, sums_covered
from liftloop.methods.fusion import check_trust, fuse

_FEW = {"count": 16, "tested": 7}
_NO_LOGS = {"count": 100, "tested": 100, "logged": 0, "test_t": 1}
CASES = {
    "factor, 3": {},
    "factor, 100": {"span": 100},
    "amount, 3": {"bias": "amount"},
    "amount, 100": {"bias": "amount", "span": 100},
    "none, 3": {"bias": "none"},
    "factor, noisy logs": {"logs_t": 2},
    "factor, twice the spread": {"spread": 0.6},
    "factor, 7 of 16 tested": _FEW,
    "none, 7 of 16 tested": {**_FEW, "bias": "none"},
    "no logs": _NO_LOGS,
    "no logs, alike": {**_NO_LOGS, "lift_spread": 0.4},
    "no logs, one huge": _NO_LOGS,
    "no logs, 10 tests": {**_NO_LOGS, "count": 10},
    "no logs, 6 tests, shared control": {**_NO_LOGS, "count": 6},
    "no logs, shared control": {**_NO_LOGS, "count": 40},
    "30 of 100 without logs, shared control": {"count": 100, "tested": 60, "logged": 70},
    "5 of 40 without logs": {"count": 40, "tested": 20, "logged": 35},
}
_HUGE = 15  # times the mean effect


def one_draw(case, seed, trust):
    frame, pairs = draw(seed, **CASES[case]), None
    if "shared control" in case:
        frame, pairs = share_control(frame, seed)
    if "huge" in case:
        rise = _HUGE * frame["effect"].mean() - frame["effect"][0]
        frame.loc[0, ["effect", "experiment"]] += rise
    fused = fuse(evidence_of(frame, pairs))
    row = score(frame, fused.estimate, fused.se) | sums_covered(frame, fused)
    if frame["experiment"].notna().all():
        own = score(frame, frame["experiment"].to_numpy(), frame["experiment_se"].to_numpy())
        row |= {"own error": own["error"], "own top claim": own["top claim"]}
    if "huge" in case:
        row["huge kept"] = fused.estimate[0] / frame["effect"][0]
    if trust and fused.evidence.paired.any():
        row["top alarm"] = float(not check_trust(fused).top_holds)
    return row


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=200)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--only", default="", help="Run the cases whose name contains this.")
    parser.add_argument("--trust", action="store_true")
    arguments = parser.parse_args()
    seeds = arguments.first_seed + np.arange(arguments.seeds)
    rows = {
        case: pd.DataFrame([one_draw(case, seed, arguments.trust) for seed in seeds]).mean()
        for case in CASES
        if arguments.only in case
    }
    print(pd.DataFrame(rows.values(), index=list(rows)).round(3).to_string(na_rep=""))


if __name__ == "__main__":
    main()
