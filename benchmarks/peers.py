"""liftloop beside DoubleML, EconML and tea-tasting: time, peak memory and agreement.

Every contender runs on the same data, in a process of its own with the same number of threads,
after a small warm-up run. Making the data is not timed, and peak memory is that of the whole
process, data and imports included.
"""

import argparse
import json
import os
import subprocess
import sys
from typing import Any

import numpy as np
import pandas as pd

THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "POLARS_MAX_THREADS",
)
PARTS = ("exact", "observational", "readout")


def contend(module: str, contender: str, options: argparse.Namespace) -> dict[str, Any]:
    """What `benchmarks.<module>.<contender>` returns in a fresh process, and its peak memory."""
    print(f"  running {contender}", file=sys.stderr, flush=True)
    command = [
        sys.executable,
        "-m",
        "benchmarks.peers",
        *sys.argv[1:],
        "--contender",
        module,
        contender,
    ]
    environment = os.environ | dict.fromkeys(THREAD_VARIABLES, str(options.threads))
    done = subprocess.run(command, env=environment, stdout=subprocess.PIPE, text=True, check=True)
    return json.loads(done.stdout.splitlines()[-1])


def gaps(ours: dict[str, Any], theirs: dict[str, Any]) -> dict[str, float]:
    """How far apart two sets of results are, in percent of the peer's standard error."""
    count, se = len(theirs["se"]), np.array(theirs["se"])
    estimates, errors = (
        100 * np.abs(np.array(ours[key][:count]) - theirs[key]) / se for key in ("estimate", "se")
    )
    return {
        "mean gap %": estimates.mean(),
        "largest gap %": estimates.max(),
        "largest se gap %": errors.max(),
    }


def show(title: str, rows: list[dict[str, Any]]) -> None:
    table = pd.DataFrame(rows).to_string(index=False, na_rep="", float_format="{:.4g}".format)
    print(f"\n{title}\n{table}\n")


def exact(options: argparse.Namespace) -> None:
    cases = contend("peers_observational", "same_learners", options)["cases"]
    rows = [
        {"learners": name, "estimand": estimand, **gaps(ours, theirs), "robustness value gap": gap}
        for name, estimand, ours, theirs, gap in cases
    ]
    show(
        "Against DoubleML's IRM, given the same folds and learners (gaps in % of a standard error)",
        rows,
    )


def observational(options: argparse.Namespace) -> None:
    results = {
        name: contend("peers_observational", name, options)
        for name in ("liftloop", "doubleml", "econml")
    }
    ours, rows = results["liftloop"], []
    for name, found in results.items():
        seconds = found["seconds"] * options.campaigns / len(found["se"])
        row = {
            "tool": name,
            "campaigns run": len(found["se"]),
            "seconds for all": seconds,
            "peak MB": found["peak"],
        }
        rows.append(
            row
            | (
                {}
                if found is ours
                else {"times slower": seconds / ours["seconds"], **gaps(ours, found)}
            )
        )
    show(
        f"Doubly robust effects: {options.campaigns} campaigns, {options.rows:,} rows, "
        "20 covariates",
        rows,
    )


def readout(options: argparse.Namespace) -> None:
    names = ("liftloop", "tea_tasting_polars", "tea_tasting_arrow", "tea_tasting_pandas")
    results, rows = {name: contend("peers_readout", name, options) for name in names}, []
    for job in ("plain", "adjusted"):
        ours = results["liftloop"][job]
        for name, result in results.items():
            found = result[job]
            row = {
                "readout": job,
                "tool": name,
                "seconds": found["seconds"],
                "peak MB": result["peak"],
            }
            compared = {"times slower": found["seconds"] / ours["seconds"], **gaps(ours, found)}
            rows.append(row | ({} if found is ours else compared))
    show(f"Readouts: {options.campaigns} experiments of {options.rows:,} rows each", rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--only", choices=PARTS, action="append", help="run one part; may be repeated"
    )
    parser.add_argument("--rows", type=int, default=100_000)
    parser.add_argument("--campaigns", type=int, default=100)
    parser.add_argument(
        "--peer-campaigns", type=int, default=20, help="peers fit one at a time: time this many"
    )
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--contender", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.contender:
        import importlib
        import resource

        module, contender = options.contender
        found = getattr(importlib.import_module(f"benchmarks.{module}"), contender)(options)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
            2**20 if sys.platform == "darwin" else 2**10
        )
        print(json.dumps({**found, "peak": peak}))
        return
    print(f"Threads for each contender: {options.threads}")
    for part in (exact, observational, readout):
        if part.__name__ in (options.only or PARTS):
            part(options)


if __name__ == "__main__":
    main()
