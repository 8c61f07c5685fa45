"""The demo's error and coverage over several shops, so that its figures do not rest on one seed."""

import argparse
import io
import tempfile
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

import pandas as pd

from liftloop import Project
from liftloop.cli.commands.demo import demo


def run(seed: int) -> pd.DataFrame:
    with (
        tempfile.TemporaryDirectory() as folder,
        redirect_stdout(io.StringIO()),
        redirect_stderr(io.StringIO()),
    ):
        demo(Path(folder), seed=seed, prefect=False)
        effects = Project(folder).sql(
            "SELECT * FROM effects WHERE method IN ('observational', 'shrinkage', 'fused')"
        )
        return effects.merge(pd.read_csv(Path(folder) / "truth.csv"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    effects = pd.concat(map(run, range(1, parser.parse_args().seeds + 1)), ignore_index=True)
    effects["squared_error"] = (effects["estimate"] - effects["effect"]) ** 2
    effects["covered"] = effects["effect"].between(effects["ci_low"], effects["ci_high"])
    means = effects.groupby(["round_id", "method"])[["squared_error", "covered"]].mean().unstack()
    print("Root mean squared error", (means["squared_error"] ** 0.5).round(2).to_string(), sep="\n")
    print("Coverage of 95% intervals", means["covered"].round(3).to_string(), sep="\n")


if __name__ == "__main__":
    main()
