import numpy as np
import pandas as pd
import pyarrow as pa

from liftloop.methods.trees.reservoir import merge_samples
from liftloop.tasks.experiments.pilot import draw_pilot


def week(sizes, covariate=1.0):
    campaign = np.repeat(list(sizes), list(sizes.values()))
    number = np.arange(len(campaign))
    rows = {
        "campaign_id": campaign,
        "unit_id": number.astype(str),
        "treated": number % 4 == 0,
        "outcome": 0.0,
    }
    return pa.Table.from_pandas(pd.DataFrame({**rows, "x.size": covariate}))


def test_the_pilot_stays_bounded_and_even_over_rounds():
    pilot = None
    for number in range(10):
        sizes = {"large": 4000, "medium": 400, **({"small": 100} if number == 0 else {})}
        pilot = merge_samples(pilot, draw_pilot(week(sizes, float(number)), number, 2100), 2100)
    assert pilot.groupby("campaign_id").size().to_dict() == {
        "large": 1000,
        "medium": 1000,
        "small": 100,
    }
    assert pilot[pilot["campaign_id"] == "large"].groupby("x.size").size().between(65, 135).all()
    assert (pilot["probability"] == 0.25).all()


def test_a_covariate_that_becomes_text_starts_afresh():
    pilot = merge_samples(
        draw_pilot(week({"a": 100}), 1, 1000), draw_pilot(week({"a": 100}, "big"), 2, 1000), 1000
    )
    assert pilot["x.size"].isna().sum() == (pilot["x.size"] == "big").sum() == 100
