"""Compares `fused` with the platforms' figures and with one factor per channel."""

import argparse

import numpy as np
import pandas as pd

from liftloop.methods.intervals import normal_quantile
from liftloop.methods.platforms.claims import add_reports, read_claims
from liftloop.methods.platforms.comparison import Compared, compare_studies, set_repeats_aside
from liftloop.methods.platforms.corrected import correct_claims
from liftloop.methods.platforms.days import claims_on_days
from liftloop.methods.recency import Recency
from liftloop.simulate.advertiser import INTERVAL_LEVEL, Advertiser

SIZES = (5, 10, 25)
WORLDS = ("usual", "by_channel", "rough")


def compare(advertiser: Advertiser, claims: pd.DataFrame) -> Compared:
    """The advertiser's studies beside the claims of their days."""
    studies = advertiser.studies(max(SIZES)).rename(columns={"spend": "stated_spend"})
    studies["se"] = (studies["high"] - studies["low"]) / 2 / normal_quantile(INTERVAL_LEVEL)
    pairs = studies.reset_index(names="study").merge(advertiser.truth, how="cross")
    covers = (pairs["subject"] == pairs["campaign_id"]) | (pairs["subject"] == pairs["platform"])
    members = pairs[covers][["study", "campaign_id", "platform", "start", "end"]]
    days = advertiser.reports["day"]
    reports = advertiser.reports.assign(first_day=days, last_day=days)
    return compare_studies(studies, claims_on_days(members, reports), claims)


def factor_per_channel(compared: Compared, truth: pd.DataFrame) -> pd.Series:
    """Each platform's studies by inverse variance, or all studies where it has none."""
    studies = compared.studies[compared.studies["status"] == "ok"]
    platform = studies["subject"].map(truth["platform"]).fillna(studies["subject"])
    weight = (studies["claim"] / studies["se"]) ** 2
    weighted = weight * studies["total"] / studies["claim"]
    factors = weighted.groupby(platform).sum() / weight.groupby(platform).sum()
    return truth["platform"].map(factors).fillna(weighted.sum() / weight.sum()).clip(lower=0)


def measure(world: str, seed: int) -> list[dict[str, object]]:
    """One advertiser's squared errors and coverage, at each number of studies."""
    advertiser = Advertiser(world=world, seed=seed)
    truth = advertiser.truth.set_index("campaign_id")
    claims = read_claims(add_reports(None, advertiser.reports, 0, Recency()), Recency())
    all_studies = compare(advertiser, claims)
    true = truth["return_on_ad_spend"]
    share = truth["spend"] / truth["spend"].sum()
    sums = pd.get_dummies(truth["platform"]).assign(all=True).mul(share, axis=0).to_numpy()
    rows = []
    for size in SIZES:
        studies = set_repeats_aside(all_studies.studies[:size], all_studies.members)
        compared = all_studies._replace(studies=studies)
        corrected = correct_claims(claims, truth[["platform", "audience"]], compared)
        fused = corrected.returns()
        estimates = {
            "platform": claims["claimed"],
            "per channel": claims["claimed"] * factor_per_channel(compared, truth),
            "fused": fused["estimate"],
        }
        errors = {name: (estimate - true) ** 2 for name, estimate in estimates.items()}
        sums_held = holds(corrected.sums(sums), true.to_numpy() @ sums)
        factors_held = holds(corrected.incrementality(), truth["incrementality_factor"])
        rows.append(
            {
                "world": world,
                "studies": size,
                **{name: error.mean() for name, error in errors.items()},
                **{f"{name} by spend": error @ share for name, error in errors.items()},
                "covered": holds(fused, true).mean(),
                "ok covered": holds(fused, true)[fused["status"] == "ok"].mean(),
                "factors covered": factors_held.mean(),
                "channels covered": sums_held[:-1].mean(),
                "total covered": sums_held[-1:].mean(),
            }
        )
    return rows


def holds(rows: pd.DataFrame, true: pd.Series | np.ndarray) -> pd.Series:
    """Which intervals hold the truth."""
    return (rows["ci_low"] <= true) & (true <= rows["ci_high"])


def main() -> None:
    """Prints root mean squared errors of the return on spend, and coverage."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--first-seed", type=int, default=1000)
    arguments = parser.parse_args()
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.seeds)
    rows = [row for world in WORLDS for seed in seeds for row in measure(world, seed)]
    means = pd.DataFrame(rows).groupby(["world", "studies"], sort=False).mean()
    errors = [name for name in means if not name.endswith("covered")]
    means[errors] = np.sqrt(means[errors])
    print(means.round(3).to_string())


if __name__ == "__main__":
    main()
