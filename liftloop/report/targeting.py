"""The section "Who should see each campaign": the best rule, and the kinds of buyer."""

from dataclasses import dataclass

from liftloop.report.listing import MOST_DETAILED, Listing
from liftloop.report.numbers import plain, with_interval
from liftloop.report.tables import Row, Subject, Tables, by_campaign, grouped
from liftloop.schemas.statuses import Status

_RULE_LABELS = {
    "treat_all": "Show it to everyone",
    "treat_none": "Show it to nobody",
    "plug_in": "Target by predicted gain",
    "uplift": "Target by predicted uplift",
    "pseudo_strata": "Target by kind of buyer",
    "posterior_mode": "Target by likeliest kind of buyer",
    "direct_linear": "Target by a linear rule",
}
_BUYER_LABELS = {
    "persuadable_buyers": "Buy only with it",
    "always_buyers": "Buy either way",
    "discouraged_buyers": "Put off by it",
    "never_buyers": "Never buy",
}
# Where lower is better the outcome is no purchase, but something like a refund or a cancellation.
_CASE_LABELS = {
    "persuadable_buyers": "Happens only with it",
    "always_buyers": "Happens either way",
    "discouraged_buyers": "Prevented by it",
    "never_buyers": "Never happens",
}


@dataclass(frozen=True)
class BuyerKind:
    """A kind of buyer, with the rows of `buyer_strata` for its share and for the effect on it."""

    label: str
    share: Row
    effect: Row | None


@dataclass(frozen=True)
class Recommendation:
    """The best rule found for one campaign.

    Attributes:
        campaign_id: The campaign.
        status: The status of the recommendation.
        rule: The rule's name in `targeting_rules`, or None if none was chosen.
        treated_share: The share of units that the rule treats.
        net_gain: Its gain over not running the campaign, with an interval.
        targeting_gain: Its gain over the better of treating everyone and nobody, with an interval.
        buyers: The kinds of buyer whose shares were estimated.
    """

    campaign_id: str
    status: Status
    rule: str | None
    treated_share: float | None
    net_gain: Row
    targeting_gain: Row
    buyers: list[BuyerKind]

    @property
    def advice(self) -> str | None:
        """The rule in words."""
        if self.rule is None:
            return None
        return _RULE_LABELS.get(self.rule, self.rule)

    @property
    def treats_nobody(self) -> bool:
        """Whether the rule is not to run the campaign."""
        return self.rule == "treat_none"

    @property
    def targets(self) -> bool:
        """Whether the rule tells units apart."""
        return self.rule not in (None, "treat_all", "treat_none")

    @property
    def doubt(self) -> str:
        """Why the rule is not yet one to rely on, if there is a reason."""
        if self.treats_nobody or self.net_gain["ci_low"] is None:
            return ""
        if self.net_gain["ci_low"] <= 0:
            return "not yet shown to pay"
        least_from_targeting = self.targeting_gain["ci_low"]
        if self.targets and (least_from_targeting is None or least_from_targeting <= 0):
            return "targeting is not yet shown to help"
        return ""


def buyer_labels(subject: Subject) -> dict[str, str]:
    """The words for each stratum of `buyer_strata`."""
    return _BUYER_LABELS if subject.sign > 0 else _CASE_LABELS


def list_recommendations(tables: Tables, subject: Subject) -> Listing[Recommendation]:
    """Lists each campaign's recommended rule, those that gain most first."""
    # The row `recommended` has the gains, and the chosen row says which rule it is.
    recommended = tables.rows("targeting_rules", rule="recommended")
    chosen = by_campaign(
        row for row in tables.rows("targeting_rules", chosen=True) if row["rule"] != "recommended"
    )
    recommended.sort(key=lambda row: (row["gain"] is None, -(row["gain"] or 0), row["campaign_id"]))
    shown = recommended[:MOST_DETAILED]
    strata = grouped(tables.rows("buyer_strata", [row["campaign_id"] for row in shown]))
    listed = []
    for row in shown:
        campaign_id = row["campaign_id"]
        rule = chosen.get(campaign_id)
        listed.append(
            Recommendation(
                campaign_id=campaign_id,
                status=row["status"],
                rule=rule["rule"] if rule else None,
                treated_share=rule["treated_share"] if rule else None,
                net_gain=row | {"estimate": row["gain"]},
                targeting_gain=with_interval(row["targeting_gain"], row["targeting_se"]),
                buyers=_buyer_kinds(strata.get(campaign_id, []), subject),
            )
        )
    return Listing(rows=listed, total=len(recommended))


def _buyer_kinds(strata: list[Row], subject: Subject) -> list[BuyerKind]:
    shares = {row["stratum"]: row for row in strata if row["quantity"] == "share"}
    effects = {row["stratum"]: row for row in strata if row["quantity"] == "effect"}
    return [
        BuyerKind(label=label, share=shares[stratum], effect=effects.get(stratum))
        for stratum, label in buyer_labels(subject).items()
        if stratum in shares
    ]


def sensitivity_rows(tables: Tables, subject: Subject, campaigns: list[str]) -> list[Row]:
    """The shares of the kinds of buyer at each assumed log odds ratio, for a chart.

    They are in the order of that ratio. Monotonicity, which has none, comes last.
    """
    swept = tables.rows("buyer_strata_sweep", campaigns, quantity="share")
    if not swept:
        return []
    fitted = tables.rows("buyer_strata", campaigns, quantity="share")
    # Where the sweep has the fit's own assumption too, the fit's row is kept.
    distinct = {
        (row["campaign_id"], row["log_odds_ratio"], row["stratum"]): row for row in swept + fitted
    }
    ordered = sorted(
        distinct.values(),
        key=lambda row: (row["log_odds_ratio"] is None, row["log_odds_ratio"] or 0),
    )
    labels = buyer_labels(subject)
    return [
        row
        | {"assumed": _assumption(row["log_odds_ratio"], subject), "kind": labels[row["stratum"]]}
        for row in ordered
        if row["stratum"] in labels and row["stratum"] != "never_buyers"
    ]


def _assumption(log_odds_ratio: float | None, subject: Subject) -> str:
    if log_odds_ratio is None:
        return "nobody put off" if subject.sign > 0 else "none prevented"
    return plain(log_odds_ratio)
