"""What a readout reports: the series behind each estimand, and its estimate, interval and status from those series.

| estimand         | series                                                                   |
|------------------|--------------------------------------------------------------------------|
| mean, winsorized | effect and baseline of the outcome                                       |
| ratio            | the same for the numerator, then for the denominator                     |
| exposed          | effects on the outcome, on exposure, and on the outcome of the unexposed |
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from liftloop.errors import ParameterError
from liftloop.methods.balance import FALSE_ALARM_RATE, sample_ratio
from liftloop.methods.readout.contrasts import Contrasts, Predicted, contrast, joined
from liftloop.methods.readout.design import Design, Floats

Reader = Callable[
    [Floats], tuple[Floats, Floats, Floats]
]  # coefficients -> estimate, variance, df of each campaign
Predictor = Callable[[Floats], Predicted | None]
Columns = dict[str, NDArray[Any]]

MOST_SURPRISE = 1e200
MIN_BUYERS = 10
LOPSIDED_BUYERS = 40
MAX_LEFT_OUT = 0.05
MIN_INSTRUMENT_F = 10


def check_level(level: float) -> None:
    """Refuse a confidence level that is not a share."""
    if not 0 < level < 1:
        raise ParameterError(
            f"level must lie strictly between 0 and 1, such as 0.95, not {level!r}."
        )


def ratio_surprise(treated: Any, probability: Any, cluster: Any) -> float:
    """One over the p-value of the arms' sizes under the planned probabilities; 1 if there is no plan."""
    if probability is None:
        return 1.0
    return 1 / max(sample_ratio(treated, probability, cluster=cluster).p_value, 1 / MOST_SURPRISE)


def design_trouble(totals: Mapping[str, Any]) -> dict[str, Any]:
    """Whether each status applies that concerns the design, and so every method.

    The arms' sizes are judged by the harmonic mean of the rounds' p-values. It stays valid when a kept holdout
    repeats one imbalance, and does not alarm more as rounds add up.
    """
    return {
        "sample_ratio_mismatch": totals["rounds"] / totals["ratio_surprise"] < FALSE_ALARM_RATE,
        "strata_left_out": totals["left_out"]
        > MAX_LEFT_OUT * (totals["left_out"] + totals["units"]),
    }


def measure(
    design: Design,
    estimand: str,
    outcome: Floats,
    other: Floats | None,
    predict: Predictor | None,
    winsorize: float | None,
    surprise: float,
) -> tuple[Contrasts, dict[str, float]]:
    """One round's series, and the counts that add up over rounds. `other` is the denominator, or who was exposed."""
    treated, buyers, capped = (
        int(np.count_nonzero(design.treated)),
        int(np.count_nonzero(outcome)),
        0,
    )
    if 2 * buyers > design.units:  # a 0/1 outcome that is nearly always 1 rests on as few units
        buyers = int(np.count_nonzero(outcome != 1))
    if winsorize is not None and (positive := outcome[outcome > 0]).size:
        # Of positive outcomes only: where under 1% buy, the 99th percentile of all units is zero.
        cap = np.quantile(positive, winsorize)
        outcome, capped = np.minimum(outcome, cap), int(np.count_nonzero(positive > cap))

    def assisted(values: Floats) -> Contrasts:
        return contrast(design, values, predict(values) if predict and np.ptp(values) > 0 else None)

    contrasts, exposed = assisted(outcome), treated
    if other is not None and estimand == "ratio":
        contrasts = joined([contrasts, assisted(other)], keep=range(4))
    elif other is not None:
        contrasts = joined(
            [contrasts, contrast(design, other), contrast(design, outcome * (1 - other))], [0, 2, 4]
        )
        exposed = int(np.count_nonzero(other[design.treated]))
    return contrasts, {
        "exposed": exposed,
        "buyers": buyers,
        "control_squares": design.units**2 * design.squares[0],
        "treated_squares": design.units**2 * design.squares[1],
        "capped": capped,
        "left_out": design.left_out,
        "ratio_surprise": surprise,
    }


class Linearised(NamedTuple):
    """An estimand's value for each campaign, and its gradient in the series, for the delta method."""

    effect: Floats
    effect_gradient: Floats
    baseline: Floats
    baseline_gradient: Floats
    trouble: Columns


def linearise(estimand: str, read: Reader) -> Linearised:
    """The effect and the baseline. Where they are undefined they are NaN, with gradients of zero."""
    if estimand == "ratio":
        gain, top, change, bottom = (read(unit)[0] for unit in np.eye(4))
        sizes = np.abs([bottom, bottom + change])
        undefined = sizes.min(axis=0) <= 1e-10 * sizes.max(axis=0)
        control, treated = (
            1 / np.where(undefined, np.nan, values) for values in (bottom, bottom + change)
        )
        before, after, zero = top * control, (top + gain) * treated, np.zeros(len(top))
        gradient = [
            treated,
            treated - control,
            -after * treated,
            before * control - after * treated,
        ]
        found = after - before, gradient, before, [zero, control, zero, -before * control]
        trouble = {"zero_denominator": undefined}
    elif estimand == "exposed":
        (gain, _, _), (reach, reach_variance, _), (rest, _, _) = map(read, np.eye(3))
        per, zero = 1 / np.where(reach > 1e-10, reach, np.nan), np.zeros(len(gain))
        found = gain * per, [per, -gain * per**2, zero], -rest * per, [zero, rest * per**2, -per]
        trouble = {
            "weak_instrument": np.isnan(per) | (reach**2 < MIN_INSTRUMENT_F * reach_variance)
        }
    else:
        effect, baseline = np.eye(2)
        return Linearised(read(effect)[0], effect, read(baseline)[0], baseline, {})
    gradients = [np.nan_to_num(np.column_stack(columns)) for columns in found[1::2]]
    return Linearised(found[0], gradients[0], found[2], gradients[1], trouble)


def _few_buyers(totals: Mapping[str, Any]) -> Any:
    """Whether the smaller arm would hold few buyers with no effect. Its real count would flag just the high results.

    An arm's size is its effective one (Kish), which a large round or stratum with a handful of controls pulls down.
    Between equal arms the skew of spend cancels. Unequal arms need more buyers, as the square of their imbalance.
    """
    rate = totals["buyers"] / totals["units"]
    control, treated = totals["control_squares"], totals["treated_squares"]
    needed = MIN_BUYERS + LOPSIDED_BUYERS * ((control - treated) / (control + treated)) ** 2
    return (rate * totals["units"] ** 2.0 / np.maximum(control, treated) < needed) & (rate < 0.5)


def evaluate(
    estimand: str, read: Reader, totals: Mapping[str, Any], level: float = 0.95
) -> Columns:
    """The columns of a readout, one value per campaign. `totals` also holds `units` and `rounds`."""
    estimate, gradient, baseline, baseline_gradient, trouble = linearise(estimand, read)
    _, variance, df = read(gradient)
    varies = np.sqrt(variance) > 1e-10 * (np.abs(estimate) + np.abs(baseline))
    reasons = {
        **trouble,
        "no_variation": ~varies,
        **design_trouble(totals),
        "few_buyers": _few_buyers(totals),
    }
    status = np.full(len(estimate), "ok", object)
    for name, applies in reversed(reasons.items()):
        status[np.asarray(applies)] = name
    se, df = np.where(varies, np.sqrt(variance), np.nan), np.where(varies, df, np.nan)
    margin = special.stdtrit(df, (1 + level) / 2) * se
    return {
        "estimate": estimate,
        "se": se,
        "ci_low": estimate - margin,
        "ci_high": estimate + margin,
        "p_value": 2 * special.stdtr(df, -np.abs(estimate) / se),
        "df": df,
        "baseline": baseline,
        "baseline_se": np.where(np.isnan(baseline), np.nan, np.sqrt(read(baseline_gradient)[1])),
        "capped_share": totals["capped"] / totals["units"],
        "status": status,
    }
