"""Plain, covariate-adjusted and ratio readouts against tea-tasting's, on its own example data."""

import pandas as pd
import tea_tasting as tt

from liftloop.methods.readout import adjusted, difference

SEEDS = 20


def compare(seed: int) -> list[dict[str, object]]:
    data = tt.make_users_data(rng=seed, n_users=20_000, covariates=True).to_pandas()
    treated, before = data["variant"] == 1, data[["orders_covariate", "sessions_covariate"]]
    pairs = {
        "plain": (tt.Mean("revenue"), difference(data["revenue"], treated)),
        "adjusted": (
            tt.Mean("revenue", "revenue_covariate"),
            adjusted(data["revenue"], treated, data["revenue_covariate"]),
        ),
        "ratio": (
            tt.RatioOfMeans("orders", "sessions"),
            difference(data["orders"], treated, denominator=data["sessions"]),
        ),
        "adjusted ratio": (
            tt.RatioOfMeans("orders", "sessions", *before.columns),
            adjusted(data["orders"], treated, before, denominator=data["sessions"]),
        ),
    }
    results = tt.Experiment({name: metric for name, (metric, _) in pairs.items()}).analyze(data)
    rows = []
    for name, (_, ours) in pairs.items():
        peer = results[name]
        se = peer.effect_size / peer.statistic
        width = (ours.ci_high - ours.ci_low) / (
            peer.effect_size_ci_upper - peer.effect_size_ci_lower
        )
        gaps = {
            "estimate, in se": (ours.estimate - peer.effect_size) / se,
            "se": ours.se / se - 1,
            "width": width - 1,
        }
        rows.append({"readout": name, **gaps})
    return rows


def main() -> None:
    gaps = pd.DataFrame([row for seed in range(SEEDS) for row in compare(seed)]).set_index(
        "readout"
    )
    print(f"tea-tasting {tt.__version__}: the largest gap in {SEEDS} data sets of 20,000 users")
    print(gaps.abs().groupby("readout", sort=False).max().to_string(float_format="{:.2g}".format))


if __name__ == "__main__":
    main()
