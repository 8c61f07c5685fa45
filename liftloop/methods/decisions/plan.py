"""The strategy `profit`: the tests that are expected to earn the most beyond their cost."""

from collections.abc import Collection, Mapping, Sequence
from copy import deepcopy

import numpy as np
import pandas as pd

from liftloop.methods.decisions.prospects import Prospects
from liftloop.methods.decisions.words import amount, chance
from liftloop.methods.decisions.worth import HoldoutTerms, Offer, Valuer
from liftloop.methods.selection.constraints import Room, apply_constraints
from liftloop.methods.selection.plan import Plan
from liftloop.methods.selection.value import ValueScorer
from liftloop.methods.threads import single_threaded

_SHORTLIST = 12  # the campaigns whose rough gains are the best get exact ones
_LARGEST_TEST = -1  # its option
_MIN_PRICE = 1e-9  # a free test's gain is divided by it


@single_threaded
def plan_for_profit(
    prospects: Prospects,
    *,
    terms: HoldoutTerms | None = None,
    tests: int | None = None,
    budget: float | None = None,
    costs: Mapping[str, float] | None = None,
    must_test: Sequence[str] = (),
    never_test: Collection[str] = (),
    running: Collection[str] = (),
    overdue: Sequence[str] = (),
    retest: bool = True,
) -> Plan:
    """Picks tests, with their sizes and holdouts, for as long as they pay.

    Args:
        prospects: The campaigns' profits.
        terms: Which tests can be run.
        tests: The most campaigns to pick.
        budget: The most that their `costs` may add up to.
        costs: The fee for a test, in money, by campaign id. A campaign that is missing costs the
            median of the others. Without `costs` tests have no fee, and count 1 toward `budget`.
        must_test: Campaigns that go first, in this order, whether or not their tests pay.
        never_test: Campaigns that are never picked.
        running: Campaigns under test. The plan counts on what they will show.
        overdue: Campaigns that have waited too long, as in `plan_tests`.
        retest: Whether a campaign that has an experiment may be tested again.

    Returns:
        The picks. They also have `holdout`, and the `expected_profit` of each test beyond its
        cost, after the picks above it.
    """
    evidence = prospects.fused.evidence
    room, forced, running_rows = apply_constraints(
        evidence,
        tests=tests,
        budget=budget,
        costs=costs,
        must_test=must_test,
        never_test=never_test,
        running=running,
        overdue=overdue,
        retest=retest,
    )
    room.allowed &= prospects.has_spend  # what another's holdout costs is unknown
    valuer = Valuer(prospects, terms or HoldoutTerms(), room.cost * bool(costs))
    for row in running_rows:
        valuer.take(row, _LARGEST_TEST)
    offers = {}
    for row in forced.reasons:
        best = valuer.offer(row, int(valuer.rough_net_gains()[row].argmax()))
        # The cheapest test of one that does not pay would show nothing, which no list intends.
        offers[row] = best if best.net_gain > 0 else valuer.offer(row, _LARGEST_TEST)
        valuer.take(row, offers[row].option)

    # By gain alone, a dear test can crowd out several cheap ones that are together worth more.
    rankings = (False, True) if budget is not None and np.ptp(room.cost) > 0 else (False,)
    tried = [_pick(deepcopy(valuer), deepcopy(room), per_cost) for per_cost in rankings]
    offers |= max(tried, key=lambda picks: sum(offer.net_gain for offer in picks.values()))

    picks = _describe(prospects, valuer, offers, running_rows)
    reasons = [forced.reasons.get(row) or _reason(prospects, row, offers[row]) for row in offers]
    return Plan(
        picks=picks.assign(cost=room.cost[list(offers)], reason=pd.array(reasons, dtype="str")),
        unmet={str(evidence.campaigns[row]): why for row, why in forced.unmet.items()},
    )


def _pick(valuer: Valuer, room: Room, per_cost: bool) -> dict[int, Offer]:
    """Takes the best test again and again, until none pays or none fits."""
    price = np.maximum(room.cost, _MIN_PRICE) if per_cost else np.ones(len(room.cost))
    picks = {}
    while room.tests >= 1:
        candidates = np.flatnonzero(room.allowed & (room.cost <= room.budget))
        rough = valuer.rough_net_gains()
        worth = (rough.max(axis=1) / price)[candidates]
        shortlist = candidates[np.argsort(-worth, kind="stable")[:_SHORTLIST]].tolist()
        offers = {row: valuer.offer(row, int(rough[row].argmax())) for row in shortlist}
        gains = {row: offer.net_gain / price[row] for row, offer in offers.items()}
        if not gains or max(gains.values()) <= 0:
            break
        row = max(gains, key=gains.__getitem__)
        picks[row] = offers[row]
        room.take(row)
        valuer.take(row, offers[row].option)
    return picks


def _describe(
    prospects: Prospects, valuer: Valuer, offers: dict[int, Offer], running_rows: list[int]
) -> pd.DataFrame:
    rows = list(offers)
    options = [offer.option for offer in offers.values()]
    noise = valuer.effect_noise[:, _LARGEST_TEST].copy()
    noise[rows] = valuer.effect_noise[rows, options]
    value = ValueScorer(prospects.fused, noise)
    falls_in_error = []
    for row in running_rows:
        value.take(row)
    for row in rows:
        falls_in_error.append(value.scores()[row])
        value.take(row)

    evidence = prospects.fused.evidence
    picks = pd.DataFrame(
        {
            "campaign_id": evidence.campaigns[rows],
            "rank": np.arange(1, len(rows) + 1),
            "units": valuer.units[rows, options].astype(int),
            "holdout": valuer.holdout[options],
            "expected_profit": np.array([offer.net_gain for offer in offers.values()], float),
            "expected_gain": np.array(falls_in_error, float),
            "unit_variance": valuer.unit_variance[rows],
        }
    )
    if not (evidence.observed | evidence.tested).any():
        # With no evidence, the scale of the outcome is unknown.
        return picks.assign(expected_gain=np.nan, unit_variance=np.nan)
    return picks


def _reason(prospects: Prospects, row: int, offer: Offer) -> str:
    gain = f"The test should gain {amount(offer.net_gain)} beyond its cost"
    if offer.other_gain > offer.own_gain:
        return f"{gain}, mostly by what it teaches about other campaigns."
    spend = f"It spends {amount(prospects.spend[row])} a week"
    if not prospects.is_trusted[row]:
        return f"{spend} on a return that is not known. {gain}."
    odds = chance(prospects.chance_profitable[row])
    return f"{spend}, and the chance that it pays is {odds}. {gain}."
