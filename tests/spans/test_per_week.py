"""Effects per week against known truth. Each campaign of a frame is one replicate."""

import numpy as np
import pytest

from benchmarks.spans_coverage import (
    BASE,
    EFFECT,
    UNITS,
    assigned,
    covering,
    flagged_share,
    lagged,
    read,
)
from liftloop.methods.readout.rounds import METHODS, Metric

REPLICATES = 100


def assert_calibrated(readouts, effect=EFFECT):
    for _, rows in readouts.groupby("method"):
        for name, error, truth in (("estimate", "se", effect), ("baseline", "baseline_se", BASE)):
            spread = rows[name].std()
            assert rows[name].mean() == pytest.approx(truth, abs=3.5 * spread / len(rows) ** 0.5)
            assert rows[error].mean() == pytest.approx(spread, rel=0.2)
        assert ((rows.ci_low < effect) & (effect < rows.ci_high)).mean() >= 0.89
        assert set(rows.status) == {"ok"}


def test_purchases_that_follow_over_four_weeks_add_up_to_the_weekly_effect():
    assert_calibrated(read(lagged(np.random.default_rng(1), REPLICATES)))


def test_rows_of_unequal_length_give_a_ratio_with_its_own_variance():
    """With so large an effect, the variance of the numerator alone is far too wide."""
    effect = 40.0
    rng = np.random.default_rng(2)
    rows = covering(rng, rng.integers(1, 29, REPLICATES * UNITS), effect)
    readouts = read([rows])
    assert_calibrated(readouts, effect)

    first = rows[:UNITS]
    ad, holdout = first[first.treated], first[~first.treated]
    ratio = (ad.outcome.mean() - holdout.outcome.mean()) / ad.weeks.mean()
    variance = ((ad.outcome - ratio * ad.weeks).var() + holdout.outcome.var()) / (UNITS / 2)
    plain, adjusted = (readouts[readouts.method == method].iloc[0] for method in METHODS)
    assert plain.estimate == pytest.approx(ratio)
    assert plain.se == pytest.approx(variance**0.5 / ad.weeks.mean())
    assert adjusted.se < 0.6 * plain.se


def test_the_effect_on_the_exposed_is_over_their_own_weeks():
    """Those who stay longer are likelier to see the campaign."""
    rng = np.random.default_rng(3)
    rows = assigned(REPLICATES)
    weeks = rng.integers(1, 5, len(rows)).astype(float)
    exposed = rows.treated & (rng.random(len(rows)) < weeks / 4)
    outcome = (BASE + EFFECT * exposed) * weeks + rng.normal(size=len(rows))
    rows = rows.assign(outcome=outcome, exposed=exposed, weeks=weeks, days=7 * weeks)
    assert_calibrated(read([rows], Metric("spend", estimand="exposed", other="exposed")))


def test_rows_that_cannot_give_a_weekly_effect_get_a_status():
    rows = assigned(1).assign(outcome=np.random.default_rng(4).normal(size=UNITS))
    alone = read([rows.assign(weeks=0.0, days=7.0)])
    assert set(alone.status) == {"follow_up_alone"}
    assert alone.estimate.isna().all()
    unequal = read([rows.assign(weeks=4.0 * rows.treated, days=7.0 + 21 * rows.treated)])
    assert set(unequal.status) == {"unequal_windows"}


def test_noisy_tests_show_together_that_their_effects_go_on():
    noise = np.random.default_rng(5).normal(size=(8, 12))
    assert np.mean([flagged_share(0.5 * row, 0.5) for row in noise]) < 0.05
    assert np.mean([flagged_share(0.75 + 0.5 * row, 0.5) for row in noise]) > 0.85
    assert flagged_share([50.0, *np.zeros(9)], 0.5) == 0.1
