"""Campaigns with spends and known returns, for comparing strategies by profit."""

import numpy as np
import pandas as pd

from liftloop.methods.arguments import require_count
from liftloop.methods.decisions.market import Market, PlannedTest
from liftloop.methods.fusion import Evidence
from liftloop.methods.seeds import derive_rng
from liftloop.simulate.marketplace import numbered_ids

USUAL_TEST_UNITS = 10_000

_USUAL_TEST_ERROR = 0.35
_MEDIAN_SPEND = 1000
_SPEND_SPREAD = 1.3  # in logs
_MEDIAN_RETURN = 1.2
_RETURN_SPREAD = 0.7  # in logs
_BIAS_BY_CHANNEL = {"video": 0.5, "social": 1.0, "search": 1.5}
_LOGS_NOISE = 0.5


def draw_market(
    seed: int = 0, *, campaigns: int = 80, audience: float = 50_000, logs_se: float = 0.05
) -> Market:
    """Draws campaigns whose logs overstate their returns.

    Weekly spends are 1,000 × log-normal(0, 1.3), and returns 1.2 × log-normal(0, 0.7). The logs are
    too high by 0.5, 1 or 1.5 by channel, with noise of 0.5. An even test of 10,000 units has an
    error of 0.35. Effects are on the scale of returns.

    Args:
        seed: Seeds every draw.
        campaigns: How many campaigns there are, at least 2.
        audience: The units among which each runs. The larger, the less a holdout costs.
        logs_se: The standard error that the logs state. The rest of their noise is hidden bias.

    Returns:
        The market.
    """
    require_count("campaigns", campaigns, 2)
    rng = derive_rng(seed, "market")
    channel = pd.Series(rng.choice(list(_BIAS_BY_CHANNEL), campaigns))
    returns = _MEDIAN_RETURN * rng.lognormal(0, _RETURN_SPREAD, campaigns)
    spend = _MEDIAN_SPEND * rng.lognormal(0, _SPEND_SPREAD, campaigns)
    bias = channel.map(_BIAS_BY_CHANNEL) + rng.normal(0, _LOGS_NOISE, campaigns)
    frame = pd.DataFrame(
        {
            "campaign_id": numbered_ids("c", campaigns, start=0),
            "channel": channel,
            "spend": spend,
            "exposed": spend,
            "audience": audience,
            "observational": returns + bias,
            "observational_se": logs_se,
        }
    )

    def measure(test: PlannedTest) -> tuple[float, float]:
        variance = _USUAL_TEST_ERROR**2 * USUAL_TEST_UNITS / test.even_units
        noise = derive_rng(seed, "market test", test.row, int(test.earlier))
        return noise.normal(returns[test.row], np.sqrt(variance)), variance

    logs = Evidence.from_frame(frame, attributes=["channel"])
    return Market(logs=logs, campaigns=frame, effects=returns, measure=measure)
