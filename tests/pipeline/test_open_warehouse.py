import duckdb
import pytest


@pytest.mark.parametrize("read_only", [True, False])
def test_sql_sees_new_rounds_while_this_process_holds_the_warehouse(make_project, read_only):
    config = (
        '[project]\nstart = "2025-W01"\n[estimates]\npath = "e.csv"\ncampaign = "c"\n'
        'date = "day"\nexperiment = "lift"\nexperiment_se = "se"\n'
    )
    project = make_project(config, {"e.csv": "c,day,lift,se\na,2024-12-31,1,1\na,2025-01-07,2,1"})
    count = "SELECT count(DISTINCT run_id) FROM history.effects"  # a view over the artifacts
    project.run("2025-W01")
    with duckdb.connect(project.path / "warehouse.duckdb", read_only=read_only) as held:
        assert project.sql(count).iloc[0, 0] == 1
        project.run("2025-W02")
        assert project.sql(count).iloc[0, 0] == 2
        assert project.verify()["ok"]
        assert held.sql(count).fetchall() == [(1,)]
