import pandas as pd

from liftloop import Project
from tests.studies.advertiser import measure


def test_a_simulated_advertiser_is_corrected_toward_its_truth(cli, tmp_path):
    options = ["--scenario", "platforms", "--start", "2026-W02", "--rounds", 2]
    assert cli("simulate", *options, "--project", tmp_path).code == 0
    project = Project(tmp_path, prefect=False)
    project.run("2026-W03")
    truth = pd.read_csv(tmp_path / "truth.csv", index_col="campaign_id")["return_on_ad_spend"]
    returns = measure(project, "return_on_ad_spend")
    assert truth.between(returns["ci_low"], returns["ci_high"]).mean() > 0.85
    checks = project.sql("SELECT passed FROM checks WHERE name = 'fusion_helps'")
    assert checks["passed"].tolist() == [True]
    assert project.replay()["ok"]
