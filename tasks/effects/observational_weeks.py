"""The output `test_logs`: what the logs showed in the weeks of each campaign's tests."""

import pandas as pd

from liftloop.methods.fusion.transport import LOG_NUMBERS
from liftloop.methods.observational.like_weeks import add_week, read_weeks
from liftloop.schemas.rounds import week_number, weeks_between
from liftloop.tasks.effects.estimand import output_prefixes
from liftloop.tasks.effects.experiment_parts import running_spans
from liftloop.tasks.engine.stage import StageContext

# The share of a test's weight for which these must have been measured, where that is not a half.
_COVERAGE = {
    "unlike_all": 0.0,  # people are compared only in the round of a test's rows
    "unlike_exposed": 0.0,
    "reach": 0.9,  # the weeks that it lacks may be another test's, of another reach
}


def follow_tests(ctx: StageContext) -> None:
    """Adds the round to `test_log_sums`, and writes their averages.

    Those are each estimand's `LOG_NUMBERS`, as in `all.estimate`, the `exposed_share` of the logs,
    and the columns of `test_links`.
    """
    measures = []
    for estimand, prefix in output_prefixes(ctx.config).items():
        columns = ["campaign_id", "rows", "exposed_units", *LOG_NUMBERS]
        scores = ctx.read(f"{prefix}observation_scores", columns)
        if scores is not None:
            scores = scores.set_index("campaign_id")
            measures.append(scores[LOG_NUMBERS].add_prefix(f"{estimand}."))
            if not prefix:
                measures.append((scores["exposed_units"] / scores["rows"]).rename("exposed_share"))
    covariates = [ctx.previous("test_logs", ["campaign_id", "covariate"])]
    links = ctx.read("test_links")
    if links is not None:
        covariates.append(links[["campaign_id", "covariate"]])
        measures.append(links.set_index("campaign_id").drop(columns="covariate"))

    earlier = ctx.history_parts("test_log_sums")
    sums = add_week(
        ctx.previous("test_log_sums"),
        running_spans(ctx),
        pd.concat(measures, axis=1) if measures else pd.DataFrame(),
        week_number(ctx.round_id),
        ctx.recency,
        weeks_passed=weeks_between(earlier[-1][0], ctx.round_id) if earlier else 1,
    )
    if sums is None:
        return
    ctx.write("test_log_sums", sums)
    averages = read_weeks(sums, _COVERAGE)
    if "reach" in averages:  # logs that never reflect a test say nothing of its reach
        averages["reach"] = averages["reach"].where(averages["reflected"] > 0)
    named = pd.concat(
        [*covariates, pd.DataFrame(columns=["campaign_id", "covariate"], dtype="str")]
    )
    averages["covariate"] = named.groupby("campaign_id")["covariate"].last().astype("str")
    ctx.write("test_logs", averages.reset_index())
