"""What each way of picking tests earns on the harsh marketplace, net of its holdouts.

Logs and tests are drawn customer by customer. The logs are read by least squares and the tests by a
difference in means; fusion, planning and decisions are the round's own.

python -m benchmarks.decisions_harsh --seeds 100
"""

import argparse
from functools import cache, partial

import numpy as np
import pandas as pd

from liftloop.methods.decisions import HoldoutTerms, Market, compare_by_profit
from liftloop.methods.decisions.market import PlannedTest
from liftloop.methods.fusion import Evidence
from liftloop.simulate import HarshMarketplace
from liftloop.simulate.marketplace import CONTROL

LOGGED_WEEKS = 4
TESTS = 2  # a week. As tests share no customer, each can have half of the shop's


def logged_effects(shop: HarshMarketplace) -> pd.DataFrame:
    """Each campaign's effect on the exposed as the logs have it, and its weekly reach."""
    logs = pd.concat(shop.observations(week) for week in range(LOGGED_WEEKS))
    seen = logs[["ad_" + name for name in shop.campaigns["campaign_id"]]].to_numpy(float)
    known = [np.ones(len(logs)), np.sqrt(logs["past_spend"]), logs["tier"] == "top"]
    design = np.column_stack([seen, *known])
    inverse = np.linalg.inv(design.T @ design)
    coefficients = inverse @ (design.T @ logs["revenue"])
    residual = logs["revenue"] - design @ coefficients
    count = seen.shape[1]
    return shop.campaigns.assign(
        observational=coefficients[:count],
        observational_se=np.sqrt(inverse.diagonal()[:count] * residual.var()),
        observational_units=len(logs),
        exposed=seen.sum(axis=0) / LOGGED_WEEKS,
    )


@cache
def shop_with_logs(seed: int, campaigns: int) -> tuple[HarshMarketplace, pd.DataFrame]:
    shop = HarshMarketplace(campaigns, seed=seed)
    return shop, logged_effects(shop)


def harsh_market(margin: float, campaigns: int, seed: int) -> Market:
    shop, frame = shop_with_logs(seed, campaigns)
    frame = frame.assign(
        spend=frame["weekly_spend"], margin=margin, truth=shop.truth["effect_on_exposed"]
    )
    frame = frame.sort_values("campaign_id", ignore_index=True)

    def measure(test: PlannedTest) -> tuple[float, float]:
        # The shop splits its tests evenly, so the arms are cut from a larger one.
        control, treated = arms_of(shop, frame["campaign_id"][test.row], int(test.earlier))
        held_out = round(test.holdout * test.units)
        arms = control[:held_out], treated[: test.units - held_out]
        variance = np.concatenate(arms).var() * sum(1 / len(arm) for arm in arms)
        return arms[1].mean() - arms[0].mean(), variance

    logs = Evidence.from_frame(frame, attributes=["channel"])
    return Market(logs=logs, campaigns=frame, effects=frame["truth"].to_numpy(), measure=measure)


@cache
def arms_of(shop: HarshMarketplace, campaign: str, earlier: int) -> list[np.ndarray]:
    """The revenues of a campaign's next control and treated customers, whoever asks for them."""
    rows = shop.experiments(LOGGED_WEEKS + earlier, {campaign: 2 * shop.units_per_test})
    is_control = rows["group"] == CONTROL
    return [rows["revenue"][is_control].to_numpy(), rows["revenue"][~is_control].to_numpy()]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--campaigns", type=int, default=16)
    parser.add_argument("--rounds", type=int, default=8)
    parser.add_argument("--margins", type=float, nargs="+", default=[0.65])
    options = parser.parse_args()
    for margin in options.margins:
        comparison = compare_by_profit(
            partial(harsh_market, margin, options.campaigns),
            strategies=["profit", "value", "thompson", "random", "largest"],
            terms=HoldoutTerms(most_units=shop_with_logs(0, options.campaigns)[0].units_per_test),
            rounds=options.rounds,
            first_tests=TESTS,
            tests=TESTS,
            random_start=False,
            seeds=options.seeds,
            progress=lambda _: arms_of.cache_clear(),
        )
        print(f"margin {margin}")
        print(comparison.to_pandas().round(3).to_string(index=False), flush=True)


if __name__ == "__main__":
    main()
