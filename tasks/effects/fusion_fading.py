"""Finds weekly test rows that seem to go on after their campaign stopped."""

import pandas as pd

from liftloop.methods.fusion.fading import has_faded
from liftloop.schemas.checks import Check
from liftloop.schemas.config.built import is_windowed
from liftloop.tasks.effects.fusion_inputs import Gathered
from liftloop.tasks.engine.stage import StageContext

_KEPT = ["first_week", "estimate", "variance", "control_mean"]


def flag_fading(ctx: StageContext, inputs: pd.DataFrame) -> Gathered:
    """Gives `different_period` to the tests that fade, where nothing says in which weeks they ran.

    It also writes `test_openings`, each test's first week, for the next round.
    """
    experiments = ctx.config.experiments
    if (
        experiments is None
        or experiments.exposed
        or isinstance(experiments.weeks, str)
        or is_windowed(experiments)
    ):
        return Gathered(inputs, [])
    tests = inputs.set_index("campaign_id").filter(regex=r"^experiment\.")
    tests = tests.rename(columns=lambda name: name.removeprefix("experiment."))
    tests = tests[tests["elsewhere"] == 0]
    first = tests[_KEPT].where(tests["rounds"] == 1, axis=0)
    earlier = ctx.previous("test_openings")
    if earlier is not None:
        earlier = earlier.set_index("campaign_id").reindex(tests.index)
        first = earlier.where(earlier["first_week"] == tests["first_week"], first, axis=0)
    if len(first):
        ctx.write("test_openings", first.reset_index())

    unbroken = (tests["rounds"] > 1) & (tests["rounds"] == tests["week"] - tests["first_week"] + 1)
    in_doubt = unbroken & (tests["status"] == "ok") & ~tests.index.isin(_known_to_run(ctx))
    faded = has_faded(first[in_doubt], tests[in_doubt])
    checks = []
    for campaign in faded.index[faded]:
        detail = (
            f"the test's effect was {first['estimate'][campaign]:.3g} in its first week and "
            f"{tests['estimate'][campaign]:.3g} on average, as if later rows only followed "
            "purchases. Set [experiments] weeks to a column that is 1 while the campaign ran, "
            "and 0 after"
        )
        checks.append(Check(campaign, "like_for_like", passed=False, detail=detail))
    is_faded = inputs["campaign_id"].isin(faded.index[faded])
    status = inputs["experiment.status"].mask(is_faded, "different_period")
    return Gathered(inputs.assign(**{"experiment.status": status}), checks)


def _known_to_run(ctx: StageContext) -> list[str]:
    """The campaigns whose tests follow a plan, or show in the logs of most of their weeks."""
    known = []
    waves = ctx.read("open_waves")
    if waves is not None:
        known += waves["campaign_id"][waves["followed"].astype(bool)].tolist()
    logs = ctx.read("test_logs")
    if logs is not None and "reach" in logs:
        known += logs["campaign_id"][logs["reach"].notna()].tolist()
    return known
