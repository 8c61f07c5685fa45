"""Whether a tree learnt on half of Hillstrom's e-mail test beats no tree on the other half."""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

from liftloop.methods.trees import Tree, fit_tree

OUTCOMES = ["spend", "conversion", "visit"]


def variance(tree: Tree, covariates: pd.DataFrame, outcome: pd.Series, treated: pd.Series) -> float:
    """The paper's V for a design, from rows that it has not seen."""
    stratum = tree.apply(covariates)
    cells = outcome.groupby([stratum, treated]).agg(["mean", "var", "size"]).unstack()
    share = tree.to_pandas().set_index("stratum")["treated_share"][cells.index]
    weight = cells["size"].sum(axis=1) / len(outcome)
    effect = cells["mean"][True] - cells["mean"][False]
    within = cells["var"][True] / share + cells["var"][False] / (1 - share)
    return float(weight @ (within + (effect - weight @ effect) ** 2))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--data", type=Path, required=True, help="the folder that holds hillstrom.csv.gz"
    )
    parser.add_argument("--splits", type=int, default=50)
    options = parser.parse_args()
    data = pd.read_csv(options.data / "hillstrom.csv.gz")
    found = []
    for campaign in ("Mens E-Mail", "Womens E-Mail"):
        rows = data[data["segment"].isin([campaign, "No E-Mail"])]
        covariates, treated = rows.drop(columns=["segment", *OUTCOMES]), rows["segment"] == campaign
        for name in OUTCOMES:
            changes = []
            for split in range(options.splits):
                pilot = np.random.default_rng(split).random(len(rows)) < 0.5
                tree = fit_tree(covariates[pilot], rows[name][pilot], treated[pilot], seed=split)
                held = covariates[~pilot], rows[name][~pilot], treated[~pilot]
                changes.append(
                    100 * (variance(tree, *held) / variance(Tree.unstratified(), *held) - 1)
                )
            found.append(
                (campaign, name, np.mean(changes), pd.Series(changes).sem(), np.max(changes))
            )
    columns = ["campaign", "outcome", "variance change %", "se", "worst split"]
    print(pd.DataFrame(found, columns=columns).round(2).to_string(index=False))


if __name__ == "__main__":
    main()
