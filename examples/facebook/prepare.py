"""Writes data/studies.csv: the Facebook studies, with every third study's experiments blanked."""

import sys
from pathlib import Path

import pandas as pd

DATA = Path(__file__).parent / "data"
SOURCE = DATA / "gordon2016_facebook_obs_vs_rct.csv"

if not SOURCE.exists():
    sys.exit(f"{SOURCE} is missing. README.md says where the figures are published.")
studies = pd.read_csv(SOURCE)
blanked = studies["study"] % 3 == 1
studies.loc[blanked, ["rct_lift_pct", "rct_ci_low", "rct_ci_high"]] = None
studies.to_csv(DATA / "studies.csv", index=False)
print(
    "Blanked the experiments of studies",
    ", ".join(map(str, sorted(set(studies.loc[blanked, "study"])))),
)
