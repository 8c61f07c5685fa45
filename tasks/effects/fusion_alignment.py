"""Puts each test on the terms of its campaign's logs, or gives it a status."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from liftloop.methods.fusion.likeness import Likeness, compare
from liftloop.methods.fusion.transport import LOG_NUMBERS, Carried, carry
from liftloop.schemas.checks import Check
from liftloop.tasks.effects.estimand import Estimand, estimand_of, output_prefixes
from liftloop.tasks.engine.stage import StageContext

_FULL_REACH = 0.95  # from here on, a test measures the effect on all of its units
_ONE_WEEK = 1.05  # rows that cover more on average are of several weeks
_ESTIMANDS: tuple[Estimand, ...] = ("all", "exposed")
_WEEKLY = [f"{estimand}.{name}" for estimand in _ESTIMANDS for name in LOG_NUMBERS]
_WEEKLY.append("exposed_share")
_LINKS = ["reflected", "reach", "reach_variance", "holdout_mean", "unlike_all", "unlike_exposed"]


class Aligned(NamedTuple):
    """The inputs of fusion. Every frame and series has the rows of `fusion_inputs`.

    Attributes:
        measured: Each side as it was measured, but with the reach that the logs showed.
        inputs: Both sides on the project's estimand, over the weeks of the logs.
        on_exposed: The same on the exposed, or None if `inputs` serves for that.
        unknown_reach: Which totals would rest on a test whose reach is unknown.
        checks: How each test compares with its logs.
    """

    measured: pd.DataFrame
    inputs: pd.DataFrame
    on_exposed: pd.DataFrame | None
    unknown_reach: pd.Series
    checks: list[Check]


def align(ctx: StageContext, inputs: pd.DataFrame) -> Aligned:
    """Converts what can be converted. Only logs of units say enough for that."""
    inputs = inputs.assign(**{"experiment.scale": 1.0, "experiment.reach_in_logs": False})
    has_logs = inputs["observational.elsewhere"] == 0
    if not has_logs.any():
        return Aligned(inputs, inputs, None, pd.Series(False, inputs.index), [])
    estimand = estimand_of(ctx.config)
    pooled = {
        name: _by_row(inputs, ctx.read(f"{prefix}observational_evidence"), has_logs)
        for name, prefix in output_prefixes(ctx.config).items()
    }
    has_test = inputs["experiment.elsewhere"] == 0
    logs, same_weeks = _like_logs(_by_row(inputs, ctx.read("test_logs"), has_test), pooled)
    experiments = ctx.config.experiments
    exposure_checks: list[Check] = []
    if experiments is not None and experiments.exposed:
        inputs, exposure_checks = _with_weekly_exposure(inputs, logs, has_logs)
    elif experiments is not None:
        inputs = _with_logged_reach(inputs, logs)

    is_compared = has_logs & has_test & (inputs["experiment.status"] == "ok")
    likeness = compare(_side(inputs, "experiment").where(is_compared, axis=0), logs, same_weeks)
    inputs["experiment.status"] = likeness.status.fillna(inputs["experiment.status"])
    inputs, unknown_reach = _with_unknown_reach(inputs, is_compared & likeness.status.isna())

    reach = inputs["experiment.reach"]
    like_exposed = (reach < _FULL_REACH).where(reach.notna(), estimand == "exposed")
    like = _usable(logs, "all", pooled).mask(
        like_exposed | likeness.of_the_exposed, _usable(logs, "exposed", pooled), axis=0
    )
    # Once its holdout is left out, a test that reached all its treated leaves nothing to compare.
    only_test = (logs["reflected"] > 0) & (inputs["observational.status"] == "everyone_exposed")

    def on(target: Estimand) -> pd.DataFrame:
        carried = _carried(inputs, like, pooled[target], has_logs)
        carried["observational.status"] = carried["observational.status"].mask(only_test)
        return carried

    checks = exposure_checks + _likeness_checks(inputs, likeness, logs["covariate"], is_compared)
    return Aligned(
        measured=inputs,
        inputs=on(estimand),
        on_exposed=None if estimand == "exposed" else on("exposed"),
        unknown_reach=unknown_reach,
        checks=checks + _reach_checks(inputs, is_compared & likeness.status.isna()),
    )


def _by_row(inputs: pd.DataFrame, output: pd.DataFrame | None, wanted: pd.Series) -> pd.DataFrame:
    """An output's row for each of the `wanted` rows of the inputs."""
    if output is None:
        return pd.DataFrame(index=inputs.index)
    rows = output.set_index("campaign_id").reindex(inputs["campaign_id"].where(wanted))
    return rows.set_axis(inputs.index)


def _side(inputs: pd.DataFrame, side: str) -> pd.DataFrame:
    """One side's numbers, without the side in their names."""
    own = inputs.loc[:, inputs.columns.str.startswith(f"{side}.")].select_dtypes("number")
    return own.rename(columns=lambda name: name.removeprefix(f"{side}."))


def _like_logs(
    test_logs: pd.DataFrame, pooled: dict[Estimand, pd.DataFrame]
) -> tuple[pd.DataFrame, pd.Series]:
    """The logs to compare each test with, and whether they are of its weeks or else of all."""
    logs = test_logs.reindex(columns=[*_WEEKLY, *_LINKS, "covariate"])
    same_weeks = logs["exposed_share"].notna()
    of_all_weeks = pd.concat(
        [pooled[name][LOG_NUMBERS].add_prefix(f"{name}.") for name in _ESTIMANDS], axis=1
    )
    of_all_weeks["exposed_share"] = pooled["all"]["exposed_units"] / pooled["all"]["units"]
    logs[_WEEKLY] = logs[_WEEKLY].where(same_weeks, of_all_weeks, axis=0).astype(float)
    return logs, same_weeks


def _usable(
    logs: pd.DataFrame, estimand: Estimand, pooled: dict[Estimand, pd.DataFrame]
) -> pd.DataFrame:
    return _side(logs, estimand).where(pooled[estimand]["status"] == "ok", axis=0)


def _with_logged_reach(inputs: pd.DataFrame, logs: pd.DataFrame) -> pd.DataFrame:
    """Makes a test's effect one per exposed unit by the reach in the logs, where they show it."""
    found = logs["reach"].notna()
    factor = (inputs["experiment.reach"].fillna(1.0) / logs["reach"]).fillna(1.0)
    estimate = factor * inputs["experiment.estimate"]
    added_variance = (estimate**2 * logs["reach_variance"] / logs["reach"] ** 2).fillna(0.0)
    changed = {
        "experiment.reach": logs["reach"].fillna(inputs["experiment.reach"]),
        "experiment.reach_in_logs": found,
        "experiment.exposed_units": inputs["experiment.exposed_units"] / factor,
    }
    return _with_tests(inputs, Carried(estimate, factor, added_variance)).assign(**changed)


def _with_weekly_exposure(
    inputs: pd.DataFrame, logs: pd.DataFrame, has_logs: pd.Series
) -> tuple[pd.DataFrame, list[Check]]:
    """Converts the tests whose `exposed` means "in any of several weeks", or gives them a status.

    The logs count the exposed week by week, and those are fewer.
    """
    is_long = has_logs & (inputs["experiment.weeks"] > _ONE_WEEK)
    inputs = _with_logged_reach(inputs, logs.where(is_long, axis=0))
    unknown = is_long & logs["reach"].isna() & (inputs["experiment.status"] == "ok")
    detail = (
        "`exposed` says who saw the campaign in any of a row's weeks, and the logs count each "
        "week. Set [experiments] reach in its place, or give the tests and the logs the same ids"
    )
    checks = [
        Check(campaign, "like_for_like", passed=False, detail=detail)
        for campaign in inputs["campaign_id"][unknown]
    ]
    status = inputs["experiment.status"].mask(unknown, "unknown_reach")
    return inputs.assign(**{"experiment.status": status}), checks


def _with_tests(inputs: pd.DataFrame, carried: Carried) -> pd.DataFrame:
    """The inputs with these results in place of their tests'."""
    test = _side(inputs, "experiment")
    variance = carried.scale**2 * test["variance"] + carried.added_variance
    stretch = np.sqrt(variance / test["variance"]).fillna(1.0)
    columns = {
        "estimate": carried.estimate,
        "variance": variance,
        "scale": carried.scale * test["scale"],
        "ci_low": carried.estimate + stretch * (test["ci_low"] - test["estimate"]),
        "ci_high": carried.estimate + stretch * (test["ci_high"] - test["estimate"]),
    }
    return inputs.assign(**{f"experiment.{name}": values for name, values in columns.items()})


def _with_unknown_reach(inputs: pd.DataFrame, alike: pd.Series) -> tuple[pd.DataFrame, pd.Series]:
    """Sets aside the tests of unknown reach if most are known. Else they put all totals in doubt.

    Without logs a total is the effect per assigned unit times those units, whatever the reach.
    """
    unknown = alike & inputs["experiment.reach"].isna()
    teaches = alike & (inputs["observational.status"] == "ok")
    if 2 * (unknown & teaches).sum() > teaches.sum():
        return inputs, inputs["observational.exposed_units"] > 0
    status = inputs["experiment.status"].mask(unknown & teaches, "unknown_reach")
    in_doubt = unknown & (inputs["observational.exposed_units"] > 0)
    return inputs.assign(**{"experiment.status": status}), in_doubt


def _carried(
    inputs: pd.DataFrame, like: pd.DataFrame, target: pd.DataFrame, has_logs: pd.Series
) -> pd.DataFrame:
    """The inputs with the `target` logs, and with each usable test carried to those."""
    logs = {
        f"observational.{name}": target[name].where(has_logs, inputs[f"observational.{name}"])
        for name in (*LOG_NUMBERS, "df", "status")
    }
    is_paired = (target["status"] == "ok") & (inputs["experiment.status"] == "ok")
    test = inputs["experiment.estimate"]
    carried = carry(test, like.where(is_paired, axis=0), target[LOG_NUMBERS])
    # The control arm is no baseline for other weeks or people.
    moved = (carried.estimate != test) | _has_diluted_baseline(inputs)
    baseline = inputs["experiment.baseline"].mask(is_paired & moved)
    variance = inputs["experiment.baseline_variance"].where(baseline.notna())
    return _with_tests(inputs, carried).assign(
        **logs, **{"experiment.baseline": baseline, "experiment.baseline_variance": variance}
    )


def _has_diluted_baseline(inputs: pd.DataFrame) -> pd.Series:
    """Whether a test's effect is that of a part of its units, and its baseline that of all."""
    of_all = inputs["experiment.baseline"] == inputs["experiment.control_mean"]
    return of_all & (inputs["experiment.reach"] < _FULL_REACH)


def _likeness_checks(
    inputs: pd.DataFrame, likeness: Likeness, covariate: pd.Series, is_compared: pd.Series
) -> list[Check]:
    checks = []
    for row in inputs.index[is_compared & (likeness.ratio.notna() | likeness.status.notna())]:
        status = likeness.status[row]
        detail = f"the test's outcome in 7 days is {likeness.ratio[row]:.2f} times the logs'"
        if likeness.only_together[row]:
            detail += ", and most tests differ in the same way"
        if status == "different_people":
            detail = (
                f"the test's units differ in {covariate[row]} from those of the logs, and from "
                "those who saw the campaign. Test a random sample of its audience, or narrow "
                "[observations] to the test's people"
            )
        elif status == "different_period":
            detail += (
                ", and the logs lack most of its weeks. Add those to [observations], or say what "
                "a row covers with [experiments] weeks or window_days"
            )
        elif status == "different_scale":
            detail += ". " + _scale_advice(likeness.ratio[row])
        else:
            detail += ", which is close or within chance"
        campaign = inputs["campaign_id"][row]
        checks.append(Check(campaign, "like_for_like", passed=pd.isna(status), detail=detail))
    return checks


def _scale_advice(ratio: float) -> str:
    if ratio > 1:
        spans = "If a row covers more than a week, set [experiments] weeks or window_days"
    else:
        spans = "If units entered on different days, set [experiments] entered or until"
    return f"{spans}. Otherwise the two differ in their people or in what their outcome counts"


def _reach_checks(inputs: pd.DataFrame, alike: pd.Series) -> list[Check]:
    unknown = alike & inputs["experiment.reach"].isna()
    if not unknown.any():
        return []
    detail = (
        f"for {unknown.sum()} of {alike.sum()} tests, nothing says how many of the treated saw the "
        "campaign, and totals are too low unless all did. Set [experiments] reach (1 if all did) "
        "or exposed, or give the tests and the logs the same unit ids"
    )
    return [Check(None, "like_for_like", passed=False, detail=detail)]
