"""What is published of lift studies that give a total."""

from liftloop.schemas.catalog.entries import Explanation, Table, TableColumn
from liftloop.schemas.checks import CheckName
from liftloop.schemas.statuses import Status

TABLES = (
    Table(
        name="studies",
        about="A study's total increment, beside what the platform claimed on the same days.",
        columns={
            "subject": TableColumn(
                "text", "The campaign, or the attribute's value, that it is of."
            ),
            "campaigns": TableColumn("int", "How many campaigns that stands for."),
            "first_day": TableColumn("text", "Its first day."),
            "last_day": TableColumn("text", "Its last day."),
            "spend": TableColumn("float", "The spend that it measured."),
            "total": TableColumn("float", "The increment that it found."),
            "se": TableColumn("float", "Its standard error."),
            "ci_low": TableColumn("float", "The lower limit of its 95% interval."),
            "ci_high": TableColumn("float", "The upper limit."),
            "attributed": TableColumn("float", "What the platform claims for that spend."),
            "incrementality_factor": TableColumn("float", "`total` over `attributed`."),
            "return_on_ad_spend": TableColumn("float", "`total` over `spend`."),
            "status": TableColumn("text", "`ok`, or why it cannot be taken as it stands."),
        },
    ),
)

STATUSES: dict[Status, Explanation] = {
    "different_spend": Explanation(
        meaning=(
            "The study's spend is over 1.25 times the platform's on the same days, or under a "
            "twentieth of it. It is not fused."
        ),
        advice="Check its campaign, its dates and its currency.",
    ),
    "nothing_attributed": Explanation(
        meaning=(
            "The platform attributes next to nothing to the campaign's spend, so no factor can "
            "give its return. It adds nothing, or its conversions are not tracked."
        ),
        advice="Check its tracking. If it has a study, go by its row of the table `studies`.",
    ),
    "repeated_study": Explanation(
        meaning="The study overlaps a longer or more precise one of the same campaigns.",
        advice="Nothing: the other one is used.",
    ),
    "unknown_spend": Explanation(
        meaning=(
            "The number rests on tests of `[experiments]` that may cover only a part of what the "
            "platform reports for their campaigns. It is too low unless they cover all of it."
        ),
        advice="Set `[fusion] tested_share`, to 1 if the campaigns reached nobody else.",
    ),
    "unknown_subject": Explanation(
        meaning="The study names no campaign or attribute's value of `[platform]`, or several.",
        advice="Spell it as the report does, or write `campaign=id` or `attribute=value`.",
    ),
}

CHECKS: dict[CheckName, Explanation] = {
    "has_study": Explanation(
        meaning="No study could be used, so all numbers are the platform's own.",
        advice="Run the plan's first study, and add its result to `[estimates]`.",
    ),
    "study_compared": Explanation(
        meaning="A study cannot be set beside what the platform claimed on its days.",
        advice="The detail says why, and `liftloop show studies` has its numbers.",
    ),
}
