"""What the experiments say beyond the average effect: other outcomes, whom to target, and who responds."""

import re
from dataclasses import dataclass

from liftloop.report.numbers import Scale, around, plain
from liftloop.report.tables import DETAILED, Row, Subject, Tables, by_campaign, grouped
from liftloop.report.templates import share

_RULES = {
    "treat_all": "Show it to everyone",
    "treat_none": "Show it to nobody",
    "plug_in": "Target by predicted gain",
    "uplift": "Target by predicted uplift",
    "pseudo_strata": "Target by kind of buyer",
    "posterior_mode": "Target by likeliest kind of buyer",
    "direct_linear": "Target by a linear rule",
}
_ESTIMANDS = {
    "mean": "",
    "exposed": ", among those who saw it",
    "winsorized": ", large values capped",
    "ratio": "",
}
_BUYERS = {
    "persuadable_buyers": "Buy only with it",
    "always_buyers": "Buy either way",
    "discouraged_buyers": "Put off by it",
    "never_buyers": "Never buy",
}
_TRAITS = 3


@dataclass(frozen=True)
class Listing:
    """The campaigns that a section describes, and how many more it leaves to the warehouse."""

    rows: list[Row]
    more: int

    @classmethod
    def of(cls, rows: list[Row]) -> "Listing":
        return cls(rows[:DETAILED], max(len(rows) - DETAILED, 0))

    @property
    def names(self) -> list[str]:
        return [row["campaign_id"] for row in self.rows]


def readouts(tables: Tables, subject: Subject) -> Listing:
    """Each test's adjusted results, the largest tests first, with the subgroups of this round's."""
    tests = sorted(grouped(tables.rows("readouts", method="adjusted")).items(), key=_largest_first)
    listing = Listing.of([{"campaign_id": name, "results": rows} for name, rows in tests])
    results = [row for test in listing.rows for row in test["results"]]
    scales = {outcome: Scale(rows) for outcome, rows in grouped(results, "outcome").items()}
    subgroups = grouped(tables.rows("subgroup_effects", listing.names))
    for test in listing.rows:
        test["results"].sort(
            key=lambda row: (row["outcome"] != subject.outcome, row["estimand"] != "mean")
        )
        for row in test["results"]:
            row |= {
                "label": row["outcome"] + _ESTIMANDS.get(row["estimand"], ""),
                "scale": scales[row["outcome"]],
            }
        for row in subgroups.get(test["campaign_id"], []):
            label = f"{subject.outcome} this round, where {row['subgroup']}"
            unknown = dict.fromkeys(("baseline", "always_valid_low", "always_valid_high"))
            test["results"].append(
                row | unknown | {"label": label, "scale": test["results"][0]["scale"]}
            )
    return listing


def _largest_first(test: tuple[str, list[Row]]) -> tuple[int, str]:
    return -max(row["units"] or 0 for row in test[1]), test[0]


def targeting(tables: Tables) -> Listing:
    """Each campaign's recommended rule, those that gain most first."""
    chosen = by_campaign(
        row for row in tables.rows("targeting_rules", chosen=True) if row["rule"] != "recommended"
    )
    rules = tables.rows("targeting_rules", rule="recommended")
    rules.sort(key=lambda row: (row["gain"] is None, -(row["gain"] or 0), row["campaign_id"]))
    listing = Listing.of(rules)
    strata = grouped(tables.rows("buyer_strata", listing.names))
    for row in listing.rows:
        rule = chosen.get(row["campaign_id"])
        found = {
            (cell["stratum"], cell["quantity"]): cell for cell in strata.get(row["campaign_id"], [])
        }
        row["advice"] = rule and _RULES.get(rule["rule"], rule["rule"])
        row["targets"] = rule is not None and rule["rule"] not in ("treat_all", "treat_none")
        row["treated_share"] = rule and rule["treated_share"]
        row["net"] = {**row, "estimate": row["gain"]}
        row["extra"] = around(row["targeting_gain"], row["targeting_se"])
        row["idle"] = rule is not None and rule["rule"] == "treat_none"
        row["doubt"] = _doubt(row)
        row["buyers"] = [
            {
                "label": label,
                "share": found[stratum, "share"],
                "effect": found.get((stratum, "effect")),
            }
            for stratum, label in _BUYERS.items()
            if (stratum, "share") in found
        ]
    return listing


def _doubt(rule: Row) -> str:
    """Why the best rule found is not yet one to rely on."""
    if rule["idle"] or rule["ci_low"] is None:
        return ""
    if rule["ci_low"] <= 0:
        return "not yet shown to pay"
    return (
        "targeting is not yet shown to help"
        if rule["targets"] and (rule["extra"]["ci_low"] or 0) <= 0
        else ""
    )


def sensitivity(tables: Tables, names: list[str]) -> list[Row]:
    """The shares of the kinds of buyer at each assumed log odds ratio, in its order, with monotonicity last."""
    swept = tables.rows("buyer_strata_sweep", names, quantity="share")
    both = swept and swept + tables.rows("buyer_strata", names, quantity="share")
    rows = list(
        {(row["campaign_id"], row["log_odds_ratio"], row["stratum"]): row for row in both}.values()
    )
    rows.sort(key=lambda row: (row["log_odds_ratio"] is None, row["log_odds_ratio"] or 0))
    return [
        row
        | {
            "assumed": "nobody put off"
            if row["log_odds_ratio"] is None
            else plain(row["log_odds_ratio"]),
            "kind": _BUYERS[row["stratum"]],
        }
        for row in rows
        if row["stratum"] in _BUYERS and row["stratum"] != "never_buyers"
    ]


def heterogeneity(tables: Tables) -> Listing:
    """Each campaign's groups by predicted response, the clearest slopes first."""
    found = []
    for name, rows in grouped(tables.rows("heterogeneity")).items():
        slope = next((row for row in rows if row["term"] == "slope"), None)
        groups = [row for row in rows if re.fullmatch(r"group_\d+", row["term"])]
        groups.sort(key=lambda row: int(row["term"].removeprefix("group_")))
        known = slope and slope["status"] == "ok" and slope["estimate"] is not None and slope["se"]
        clarity = abs(slope["estimate"]) / slope["se"] if slope and known else -1.0
        status = (slope or rows[0])["status"]
        found.append(
            {
                "campaign_id": name,
                "slope": slope,
                "status": status,
                "groups": groups,
                "clarity": clarity,
            }
        )
    listing = Listing.of(sorted(found, key=lambda row: (-row["clarity"], row["campaign_id"])))
    profiles = grouped(tables.rows("heterogeneity_profiles", listing.names))
    for campaign in listing.rows:
        by_group = grouped(profiles.get(campaign["campaign_id"], []), "term")
        for number, group in enumerate(campaign["groups"], 1):
            profile = by_group.get(group["term"], [])
            end = {1: " (lowest)", len(campaign["groups"]): " (highest)"}.get(number, "")
            group |= {"label": f"{number}{end}", "score": profile[0]["score"] if profile else None}
            group["traits"] = _traits(profile)
    return listing


def _traits(profile: list[Row]) -> list[str]:
    """The covariates in which a group differs most from everyone, relative to their size."""

    def gap(row: Row) -> float:
        size = abs(row["mean"]) + abs(row["overall"]) if row["level"] is None else 1.0
        return float(abs(row["mean"] - row["overall"]) / (size or 1.0))

    known = [row for row in profile if row["mean"] is not None and row["overall"] is not None]
    telling = [
        row
        for row in known
        if gap(row) > 0.05 and (row["level"] is None or row["mean"] > row["overall"])
    ]
    return [
        f"average {row['covariate']}: {plain(row['mean'], like=row['overall'])} (all: {plain(row['overall'])})"
        if row["level"] is None
        else f"{row['covariate']} {row['level']}: {share(row['mean'])} (all: {share(row['overall'])})"
        for row in sorted(telling, key=gap, reverse=True)[:_TRAITS]
    ]


def latent(tables: Tables) -> Listing:
    """Each latent fit beside the plain difference, those that passed their checks first."""
    fits = sorted(
        tables.rows("latent_fits"), key=lambda row: (row["status"] != "ok", row["campaign_id"])
    )
    return Listing.of(
        [row | {"plain": around(row["difference"], row["difference_se"])} for row in fits]
    )
