import duckdb

CONFIG = """
[project]
start = "2025-W01"

[estimates]
path = "studies.csv"
campaign = "campaign"
date = "day"
experiment = "lift"
experiment_se = "se"
"""
STUDIES = "campaign,day,lift,se\na,2024-12-31,1,1\na,2025-01-07,2,1\n"
RUNS = "SELECT count(DISTINCT run_id) FROM history.effects"  # a view over the artifacts


def test_sql_sees_new_rounds_while_this_process_holds_the_warehouse(make_project):
    project = make_project(CONFIG, {"studies.csv": STUDIES})
    path = project.path / "warehouse.duckdb"
    project.run("2025-W01")
    with duckdb.connect(path, read_only=True):
        assert project.sql(RUNS).iloc[0, 0] == 1
    with duckdb.connect(path) as held:
        assert project.sql(RUNS).iloc[0, 0] == 1
        project.run("2025-W02")
        assert project.sql(RUNS).iloc[0, 0] == 2
        assert project.verify()["ok"]
        assert held.sql(RUNS).fetchall() == [(1,)]
