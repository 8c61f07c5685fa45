"""Each Facebook experiment hidden in turn, for all seven observational methods.

Effects are in log(1 + lift).
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

from liftloop.methods.fusion import Evidence, check_trust, fuse
from liftloop.methods.intervals import Z95


def held_out(path):
    studies = pd.read_csv(path)
    # The observational intervals are symmetric in percent, and some reach below −100%. The
    # experiments' are not.
    width = studies["obs_ci_high_digitised"] - studies["obs_ci_low_digitised"]
    frame = pd.DataFrame(
        {
            "campaign_id": studies["study"].astype(str) + " " + studies["outcome"],
            "observational": np.log1p(studies["obs_lift_pct"] / 100),
            "observational_se": width / (100 + studies["obs_lift_pct"]) / (2 * Z95),
            "experiment": np.log1p(studies["rct_lift_pct"] / 100),
            "experiment_se": np.log((100 + studies["rct_ci_high"]) / (100 + studies["rct_ci_low"]))
            / (2 * Z95),
        }
    )
    rows = {
        name: check_trust(fuse(Evidence.from_frame(one))).to_pandas()
        for name, one in frame.groupby(studies["method"])
    }
    return pd.concat(rows).droplevel(1)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="The folder of the public data.")
    table = held_out(parser.parse_args().data / "gordon2016_facebook_obs_vs_rct.csv")
    print(pd.concat([table, table.mean().to_frame("mean").T]).round(4).to_string())


if __name__ == "__main__":
    main()
