"""The tables and the check of the stage `decide`."""

from liftloop.schemas.catalog.entries import Explanation, Table, TableColumn
from liftloop.schemas.checks import CheckName
from liftloop.schemas.statuses import Status

TABLES = [
    Table(
        name="decisions",
        about="What to do about a running campaign that has a spend. Amounts are for one week.",
        columns={
            "campaign_id": TableColumn("text", "The campaign."),
            "action": TableColumn("text", "`scale`, `keep`, `cut` or `test`."),
            "chance_profitable": TableColumn(
                "float", "The chance that it earns more than it costs."
            ),
            "expected_profit": TableColumn(
                "float", "Spend × (margin × return − 1), with the return at the present spend."
            ),
            "ci_low": TableColumn("float", "The lower end of that profit's 95% interval."),
            "ci_high": TableColumn("float", "The upper end."),
            "expected_regret": TableColumn(
                "float",
                "The profit that keeping or cutting it now is expected to lose, against knowing "
                "the truth.",
            ),
            "spend": TableColumn("float", "Its present spend."),
            "suggested_spend": TableColumn("float", "Its spend after the move in `budget_moves`."),
            "status": TableColumn("text", "That of its return on spend, or `margin_in_doubt`."),
            "reason": TableColumn("text", "Why it has this action."),
        },
    ),
    Table(
        name="budget_moves",
        about="A round's suggested move of weekly budget from the worst campaigns to the best.",
        columns={
            "moved": TableColumn("float", "The amount that changes hands."),
            "expected_gain": TableColumn(
                "float", "The weekly profit that it should add, if `[decisions] elasticity` holds."
            ),
            "ci_low": TableColumn("float", "The lower end of that gain's 95% interval."),
            "ci_high": TableColumn("float", "The upper end."),
        },
    ),
]

STATUSES: dict[Status, Explanation] = {
    "margin_in_doubt": Explanation(
        meaning=(
            "The margin is 1, and the outcome is so small beside the spend that it seems to be a "
            "count. Or it is above 1, and has the typical campaign earn over 20 times its spend."
        ),
        advice=(
            "Set `[decisions] margin` to the profit on one unit of the outcome: 0.4 for 40% of "
            "revenue, or what one conversion earns."
        ),
    ),
}

CHECKS: dict[CheckName, Explanation] = {
    "spend_known": Explanation(
        meaning="A running campaign has no spend, or no margin above zero, and so no decision.",
        advice="Fill in its row of `[campaigns]`.",
    ),
}
