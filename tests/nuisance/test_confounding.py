import numpy as np
import pandas as pd
import pytest
from scipy import special

from liftloop.errors import ParameterError
from liftloop.methods.observational import doubly_robust


def test_the_bound_at_a_known_confounders_strength_recovers_the_truth():
    rng = np.random.default_rng(0)
    x, hidden = rng.normal(size=100_000), rng.choice([-1, 1], 100_000)
    chance = 0.5 + 0.15 * hidden
    seen = rng.random(100_000) < chance
    found = doubly_robust(x + 0.5 * hidden + rng.normal(size=100_000), seen, pd.DataFrame({"x": x}))
    assert found.effects.estimate[0] == pytest.approx(0.3, abs=0.02)

    explained = 0.25 * (1 - 0.3**2)
    bounds = found.bounds(explained / (explained + 1), 1 - 0.35 * 0.65 / 0.25).iloc[0]
    assert bounds.low == pytest.approx(0, abs=0.02)
    assert bounds.ci_low < 0


@pytest.mark.parametrize("estimand", ["all", "exposed"])
def test_strengths_bring_the_estimate_and_its_interval_to_zero(estimand):
    rng = np.random.default_rng(1)
    x = rng.normal(size=30_000)
    chance = special.expit(0.7 * x - 1)
    seen = rng.random(30_000) < chance
    found = doubly_robust(
        x - 0.4 * seen + rng.normal(0, 2, 30_000), seen, pd.DataFrame({"x": x}), estimand=estimand
    )
    row = found.confounding.iloc[0]
    assert found.bounds(row.strength_to_erase, row.strength_to_erase).high[0] == pytest.approx(
        0, abs=1e-12
    )
    assert found.bounds(row.strength_to_doubt, row.strength_to_doubt).ci_high[0] == pytest.approx(
        0, abs=1e-12
    )

    squares = (
        1 / (chance * (1 - chance))
        if estimand == "all"
        else chance / (1 - chance) / chance.mean() ** 2
    )
    assert row.bias_scale == pytest.approx(2 * np.sqrt(squares.mean()), rel=0.02)
    assert row.covariates_exposure_share == pytest.approx(
        1 - 1 / seen.var() / squares.mean(), abs=0.02
    )
    with pytest.raises(ParameterError, match="exposure_share must be at least 0 and below 1"):
        found.bounds(0.1, 1)
