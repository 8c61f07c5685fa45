"""What a user of tea-tasting would write to read out Hillstrom's test. It takes the file's path."""

import sys

import pandas as pd
import tea_tasting as tt

if __name__ == "__main__":
    customers = pd.read_csv(sys.argv[1])
    experiment = tt.Experiment(
        spend=tt.Mean("spend"),
        adjusted_spend=tt.Mean("spend", "history"),
        visit=tt.Mean("visit"),
        sizes=tt.SampleRatio(),
        variant="segment",
    )
    print(experiment.analyze(customers, control="No E-Mail", all_variants=True))
