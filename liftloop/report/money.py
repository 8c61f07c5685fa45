"""What the campaigns added in all, and what to do with the budget, for the page and terminal."""

from dataclasses import dataclass

from liftloop.methods.decisions.words import ALL_SPEND_TESTED
from liftloop.report.numbers import plain
from liftloop.report.tables import Row, Subject, Tables, grouped
from liftloop.report.templates import count

ACTIONS = ("cut", "scale", "keep", "test")

_ABOUT_RIGHT = 0.05  # a claim within this share of the estimate is not worth a ratio


@dataclass(frozen=True)
class Totals:
    """What all campaigns did to the outcome, over all the weeks with evidence.

    Attributes:
        subject: What the numbers are about.
        total: The row of `portfolio` for their incremental total.
        payback: That for their return on spend.
        period: The weeks, in words.
        left_out: How many campaigns have an effect, and are not in the sum.
    """

    subject: Subject
    total: Row
    payback: Row | None
    period: str
    left_out: int

    @property
    def claimed(self) -> float | None:
        """What the logs alone give, unless that is all that the total is."""
        return None if self.total["status"] == "uncorrected" else self.total.get("claimed")

    @property
    def is_clear(self) -> bool:
        """Whether the interval lies on one side of zero."""
        low, high = self.total["ci_low"], self.total["ci_high"]
        return None not in (low, high) and (low > 0 or high < 0)

    @property
    def tone(self) -> str:
        """The group of verdicts whose colour the total takes."""
        if self.total["status"] != "ok" or not self.is_clear:
            return "unknown"
        return "works" if self.subject.sign * self.total["estimate"] > 0 else "fails"

    @property
    def headline(self) -> str:
        """The total, in a sentence."""
        estimate = self.total["estimate"]
        who = "the campaign" if self.total["campaigns"] == 1 else "the campaigns"
        if self.total["status"] == "uncorrected":
            return f"The {self.subject.logs} claim that {who} {self._deed(estimate)} so far."
        if self.tone == "unknown":
            return f"So far, {who} may have {self._deed(estimate, took='taken')}."
        harm = "did harm, and " if self.tone == "fails" else ""
        return f"So far, {who} {harm}{self._deed(estimate)}."

    @property
    def rejoinder(self) -> str:
        """What follows the headline: the claim, if it is for all the same campaigns."""
        if self.total["status"] == "uncorrected":
            return "No test has checked that yet."
        if self.claimed is None or self.total["campaigns_claimed"] < self.total["campaigns"]:
            return ""
        amount = plain(abs(self.claimed))
        if self.claimed * self.total["estimate"] < 0:
            amount = f"a {'rise' if self.claimed > 0 else 'fall'} of {amount}"
        return f"The {self.subject.logs} claimed {amount}."

    @property
    def scope(self) -> str:
        """The campaigns and weeks that the total covers."""
        campaigns = self.total["campaigns"]
        if self.left_out:
            return f"{campaigns:,} of {campaigns + self.left_out:,} campaigns, {self.period}"
        return f"{count(campaigns, 'campaign')}, {self.period}"

    @property
    def doubt(self) -> str:
        """Why the total has a status, or nothing if it has none."""
        if self.total["status"] == "ok":
            return ""
        return f"The total is not reliable yet, as part of it is `{self.total['status']}`."

    @property
    def comparison(self) -> str:
        """How the claim compares, like for like, or nothing if there is none."""
        if self.claimed is None:
            return ""
        logs = self.subject.logs
        found = self.total["estimate_where_claimed"]
        if self.total["campaigns_claimed"] < self.total["campaigns"]:
            return (
                f"For the {count(self.total['campaigns_claimed'], 'campaign')} that they cover, "
                f"the {logs} claimed {signed(self.claimed)}, against {signed(found)}."
            )
        sentence = f"For the same campaigns and weeks, the {logs} claimed {signed(self.claimed)}"
        if self.tone == "unknown" or self.claimed * found <= 0:
            return f"{sentence}."
        ratio = self.claimed / found
        if abs(ratio - 1) < _ABOUT_RIGHT:
            return f"{sentence}, which is about right."
        if ratio >= 2:
            return f"{sentence}: {ratio:,.1f} times as much."
        return f"{sentence}: {abs(ratio - 1):.0%} {'more' if ratio > 1 else 'less'}."

    def _deed(self, amount: float, took: str = "took") -> str:
        if amount < 0:
            return f"{took} {plain(-amount)} off {self.subject.outcome}"
        return f"added {plain(amount)} to {self.subject.outcome}"


@dataclass(frozen=True)
class Budget:
    """A round's decisions. Amounts are money for one week, and higher is better.

    Attributes:
        by_action: The rows of `decisions` for each of `ACTIONS`, the most at stake first.
        move: The row of `budget_moves`.
        elasticity: The assumed rule of diminishing returns.
    """

    by_action: dict[str, list[Row]]
    move: Row | None
    elasticity: float

    @property
    def campaigns(self) -> int:
        """How many campaigns have a decision."""
        return sum(map(len, self.by_action.values()))

    def spend(self, action: str) -> float:
        """What the campaigns with an action cost."""
        return sum(row["spend"] or 0 for row in self.by_action[action])

    def profit(self, action: str) -> float:
        """What they are expected to earn beyond that."""
        return sum(row["expected_profit"] or 0 for row in self.by_action[action])

    def largest(self, rows: int) -> list[Row]:
        """The decisions with the most at stake. The actions take turns, so that each shows."""
        turns = [
            (turn, order, row)
            for order, listed in enumerate(self.by_action.values())
            for turn, row in enumerate(listed[:rows])
        ]
        return [row for _, _, row in sorted(turns, key=lambda item: item[:2])[:rows]]

    @property
    def worth(self) -> list[str]:
        """What cutting and scaling are worth."""
        sentences = []
        if self.by_action["cut"]:
            sentences.append(f"The cuts should save {plain(-self.profit('cut'))} a week.")
        if self.by_action["scale"]:
            sentences.append(
                f"Those to scale should earn {plain(self.profit('scale'))} a week beyond their "
                f"present spend of {plain(self.spend('scale'))}."
            )
        return sentences

    @property
    def suggestion(self) -> str:
        """The move of budget, or nothing if there is none."""
        if self.move is None:
            return ""
        instead = "Or, with" if self.by_action["cut"] else "With"
        return (
            f"{instead} no campaign stopped, moving {plain(self.move['moved'])} from the worst to "
            f"the best should add {plain(self.move['expected_gain'])} of profit a week "
            f"({plain(self.move['ci_low'])} to {plain(self.move['ci_high'])})."
        )

    @property
    def assumption(self) -> str:
        """What the advice assumes, if anything."""
        sentences = []
        if self.move is not None or self.by_action["scale"]:
            sentences.append(
                "A holdout measures the average return, not that of further spend, which is "
                f"assumed to be {self.elasticity:.0%} of it (`[decisions] elasticity`)."
            )
        reasons = (row["reason"] or "" for rows in self.by_action.values() for row in rows)
        if any(ALL_SPEND_TESTED in reason for reason in reasons):
            sentences.append(ALL_SPEND_TESTED)
        return " ".join(sentences)


def sum_up(tables: Tables, subject: Subject, campaigns: int) -> Totals | None:
    """The totals of a round that has effects for this many campaigns, if it has any."""
    overall = overall_rows(tables, "portfolio")
    total = overall.get("incremental_total")
    if total is None:
        return None
    return Totals(
        subject=subject,
        total=total,
        payback=overall.get("return_on_ad_spend"),
        period=period_of(tables.rows("evidence")),
        left_out=max(campaigns - total["campaigns"], 0),
    )


def overall_rows(tables: Tables, table: str) -> dict[str, Row]:
    """By measure, the rows of a `portfolio` that are about all campaigns."""
    return {
        row["measure"]: row
        for row in tables.rows(table, segment="all")
        if row["attribute"] is None and row["estimate"] is not None
    }


def period_of(evidence: list[Row]) -> str:
    """The weeks behind the totals: for each campaign those of its logs, or else of its tests."""
    logged = {row["campaign_id"] for row in evidence if row["side"] == "observational"}
    rounds = {
        row[end]
        for row in evidence
        if row["side"] == "observational" or row["campaign_id"] not in logged
        for end in ("first_round", "last_round")
    } - {None}
    if not rounds:
        return "over all weeks with evidence"
    if len(rounds) == 1:
        return f"on the evidence of {min(rounds)}"
    return f"over all evidence from {min(rounds)} to {max(rounds)}"


def read_budget(tables: Tables, subject: Subject) -> Budget | None:
    """The round's decisions, if it has any."""
    rows = most_at_stake_first(tables.rows("decisions"))
    if not rows:
        return None
    by_action = grouped(rows, "action")
    return Budget(
        by_action={action: by_action.get(action, []) for action in ACTIONS},
        move=next(iter(tables.rows("budget_moves")), None),
        elasticity=subject.elasticity,
    )


def most_at_stake_first(decisions: list[Row]) -> list[Row]:
    """Sorts rows of `decisions` by the size of their profit or loss."""
    return sorted(
        decisions, key=lambda row: (-abs(row["expected_profit"] or 0), row["campaign_id"])
    )


def signed(amount: float | None) -> str:
    """An amount with its sign."""
    return f"+{plain(amount)}" if amount is not None and amount > 0 else plain(amount)
