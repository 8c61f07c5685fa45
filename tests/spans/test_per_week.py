"""Effects per week against known truth. Each campaign of a frame is one replicate."""

import numpy as np
import pandas as pd
import pytest

from liftloop.methods.readout.pools import ReadoutPools
from liftloop.methods.readout.rounds import METHODS, Metric, summarise
from liftloop.methods.recency import Recency
from liftloop.methods.span_history import Gap, SpanHistory
from liftloop.methods.span_rows import with_days_predicted
from liftloop.methods.span_scale import per_week
from liftloop.methods.span_series import summarise_spans

REPLICATES = 150
UNITS = 300
BASE = 10.0
EFFECT = 2.0


def assigned(replicates=REPLICATES):
    number = np.arange(replicates * UNITS)
    campaign = pd.Series(number // UNITS).map("c{:03d}".format)
    columns = {"campaign_id": campaign, "unit_id": number.astype(str), "treated": number % 2 == 0}
    return pd.DataFrame(columns).assign(reach=1.0)


def read(rounds, metric=None):
    metrics = [metric or Metric("spend")]
    keys = [metrics[0].key(method) for method in METHODS]
    effects = spans = ReadoutPools.from_frames(None, None, keys, Recency())
    for week, rows in enumerate(map(with_days_predicted, rounds), start=1):
        effects = effects.add(f"2026-W0{week}", [summarise(rows, metrics)])
        spans = spans.add(f"2026-W0{week}", [summarise_spans(rows, metrics)])
    return per_week(effects.readouts(), spans.pools, weekly_rows=False)


def assert_calibrated(readouts, effect=EFFECT):
    for _, rows in readouts.groupby("method"):
        for name, error, truth in (("estimate", "se", effect), ("baseline", "baseline_se", BASE)):
            spread = rows[name].std()
            assert rows[name].mean() == pytest.approx(truth, abs=3.5 * spread / len(rows) ** 0.5)
            assert rows[error].mean() == pytest.approx(spread, rel=0.18)
        assert 0.9 <= ((rows.ci_low < effect) & (effect < rows.ci_high)).mean() <= 0.995
        assert set(rows.status) == {"ok"}


def test_purchases_that_follow_over_four_weeks_add_up_to_the_weekly_effect():
    rng = np.random.default_rng(1)
    rows = assigned()
    habit = rng.normal(size=len(rows))
    rounds = [
        rows.assign(
            outcome=BASE + habit + share * EFFECT * rows.treated + rng.normal(size=len(rows)),
            weeks=float(share == 0.4),
            days=7.0,
        )
        for share in (0.4, 0.3, 0.2, 0.1)
    ]
    assert_calibrated(read(rounds))


@pytest.mark.parametrize("effect", [EFFECT, 40.0])
def test_rows_of_unequal_length_give_a_ratio_with_its_own_variance(effect):
    """With the large effect, the variance of the numerator alone is far too wide."""
    rng = np.random.default_rng(2)
    rows = assigned()
    days = rng.integers(1, 29, len(rows)).astype(float)
    outcome = (BASE + effect * rows.treated) * days / 7 + rng.normal(size=len(rows)) * days**0.5
    rows = rows.assign(outcome=outcome, weeks=days / 7, days=days)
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
    rows = assigned()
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


def flagged_share(late_gaps, se):
    """The share of one-week tests with an effect of 1 that these late results flag."""
    names = [f"c{number}" for number in range(len(late_gaps))]
    spans = pd.DataFrame({"campaign_id": names, "weeks": 1.0, "days": 7.0})
    history = SpanHistory.from_frame(None, 1, Recency(), None)
    history = history.add(spans, dict.fromkeys(names, Gap(1.0, se)), {})
    late = {name: Gap(gap, se) for name, gap in zip(names, late_gaps, strict=True)}
    history = SpanHistory.from_frame(history.rounds, 2, Recency(), None).add(spans[:0], {}, late)
    readouts = spans.assign(outcome="y", estimand="mean", method="adjusted", status="ok")
    return (history.flag(readouts.assign(estimate=1.0), "y").status == "still_growing").mean()


def test_noisy_tests_show_together_that_their_effects_go_on():
    noise = np.random.default_rng(5).normal(size=(20, 12))
    assert np.mean([flagged_share(0.5 * row, 0.5) for row in noise]) < 0.05
    assert np.mean([flagged_share(0.75 + 0.5 * row, 0.5) for row in noise]) > 0.85
    assert flagged_share([50.0, *np.zeros(9)], 0.5) == 0.1
