"""The demo's loop: a week of the shop, a round of liftloop, and the shop does as it is told."""

from pathlib import Path

from liftloop.project import Project
from liftloop.quoting import sql_text
from liftloop.schemas.rounds import shift_round
from liftloop.simulate import sandbox
from liftloop.simulate.event_project import add_week, start_project
from liftloop.simulate.event_shop import EventShop
from liftloop.simulate.following import Following

START = "2026-W01"


def run_demo(folder: Path, shop: EventShop, rounds: int, *, prefect: bool) -> Following:
    """Runs that many weeks in an empty folder, and returns what came of them."""
    with sandbox.writing(folder):
        start_project(folder, shop, START)
    project = Project(folder, prefect=prefect)
    following = Following(shop)
    for week in range(rounds):
        round_id = shift_round(START, week)
        with sandbox.writing(folder):
            add_week(folder, shop, round_id, following.run_week())
        project.run(round_id)
        in_round = f"WHERE round_id = {sql_text(round_id)}"
        following.follow(
            decisions=project.sql(f"FROM decisions {in_round}"),
            held_out=project.sql(
                f"SELECT campaign_id, unit_id FROM assignments {in_round} AND NOT treated"
            ),
            logs=project.sql(f"FROM effects {in_round} AND method = 'observational'"),
        )
    return following
