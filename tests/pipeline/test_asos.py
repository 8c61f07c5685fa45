import shutil

import pandas as pd
import pytest

from examples.asos.prepare import prepare
from liftloop import Project
from tests.conftest import ROOT


def test_each_round_shows_the_last_snapshot_of_its_week(public_data, tmp_path):
    snapshots = pd.read_csv(public_data("asos_experiments.csv.gz"), dtype={"experiment_id": str})
    (tmp_path / "data").mkdir()
    prepare(snapshots).to_csv(tmp_path / "data/estimates.csv", index=False)
    shutil.copy(ROOT / "examples/asos/liftloop.toml", tmp_path)
    project = Project(tmp_path, prefect=False)
    project.backfill(last="2025-W04")

    first_six = sorted(set(snapshots.dropna()["experiment_id"]))[:6]
    for weeks, round_id in enumerate(["2025-W02", "2025-W03", "2025-W04"], 1):
        known = snapshots[snapshots["experiment_id"].isin(first_six)]
        known = known.query(f"metric_id == 1 and time_since_start <= {7 * weeks + 1e-6}")
        last = (
            known.dropna()
            .sort_values("time_since_start")
            .groupby(["experiment_id", "variant_id"])
            .last()
        )
        found = project.sql(
            f"FROM effects WHERE method = 'difference' AND round_id = '{round_id}' "
            "ORDER BY campaign_id"
        )
        found = found[found["campaign_id"].str[:6].isin(first_six)]
        assert len(last) > 0
        assert found["estimate"].tolist() == pytest.approx(
            (last["mean_t"] - last["mean_c"]).tolist()
        )
    assert not project.sql("FROM plans")["issued"].any()
