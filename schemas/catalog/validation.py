"""What validation publishes."""

from liftloop.schemas.catalog.entries import Explanation, Table, TableColumn
from liftloop.schemas.checks import CheckName
from liftloop.schemas.reasons import REASONS

_REASON_NAMES = ", ".join(f"`{name}`" for name in REASONS)

TABLES = (
    Table(
        name="quarantine",
        about="An input row of the round that was not used.",
        columns={
            "source": TableColumn(
                "text", "The config section that it was read for, or `exposures`."
            ),
            "file": TableColumn("text", "Its file."),
            "row": TableColumn("int", "Its row number there."),
            "reason": TableColumn("text", f"The first that applies of: {_REASON_NAMES}."),
            "detail": TableColumn("text", "The column and value at fault, or the reason in words."),
            "campaign_id": TableColumn("text", "Its campaign, if it names one."),
            "unit_id": TableColumn("text", "Its unit, if it names one."),
        },
        unit_level=True,
    ),
    Table(
        name="row_counts",
        about=(
            "Where a source's rows went: `rows_in` = `rows_used` + `rows_quarantined` + "
            "`rows_other_rounds`."
        ),
        columns={
            "source": TableColumn("text", "The config section, or `exposures`."),
            "rows_in": TableColumn(
                "int",
                "All rows of the files that hold rows of the round, less `rows_filtered`.",
            ),
            "rows_used": TableColumn(
                "int",
                "Rows that the round's results rest on. A shared control's count once.",
            ),
            "rows_quarantined": TableColumn("int", "Rows listed in `quarantine`."),
            "rows_other_rounds": TableColumn("int", "Rows dated in other weeks."),
            "rows_filtered": TableColumn(
                "int", "Rows of the round that `where` leaves out, or that are of forgotten units."
            ),
        },
    ),
)

CHECKS: dict[CheckName, Explanation] = {
    "units_forgotten": Explanation(
        meaning="A source still holds rows of units that `liftloop forget` erased.",
        advice="They were left out, and count as `rows_filtered`. Delete them from the source too.",
    ),
    "valid_rows": Explanation(
        meaning="A source has bad rows, though too few to stop the round. They were left out.",
        advice=(
            "List them from the `quarantine` table or with `liftloop check --bad-rows`. Once they "
            "are corrected, the next run restates the round."
        ),
    ),
    "sample_ratio": Explanation(
        meaning=(
            "The arms' sizes are too far from the plan for chance, so units were probably lost or "
            "misassigned."
        ),
        advice=(
            "Find out where. `probability` is the chance of being treated rather than a control, "
            "on both arms' rows."
        ),
    ),
    "covariate_balance": Explanation(
        meaning="The arms differ in their covariates by more than chance explains.",
        advice=(
            "Name the design's `stratum`, `probability` or `cluster`, and remove covariates "
            "measured after assignment. If it still fails, the test was not randomised."
        ),
    ),
    "attrition": Explanation(
        meaning=(
            "One arm lost more of its rows to quarantine than the other, which can bias the "
            "comparison."
        ),
        advice=(
            "Correct those rows. If an empty outcome means no purchase, set missing_outcome = "
            '"zero".'
        ),
    ),
    "one_treated_arm": Explanation(
        meaning=(
            "A campaign has several treated arms. Each is estimated apart, against the campaign's "
            "control."
        ),
        advice="To pool them as one campaign, list their labels in [experiments] `treated`.",
    ),
    "known_campaign": Explanation(
        meaning=(
            "An exposure column names a campaign that is not in [campaigns]. It is not estimated."
        ),
        advice="Add the campaign there, or narrow the `exposures` pattern.",
    ),
    "exposure_column": Explanation(
        meaning=(
            "A campaign's exposure column is absent or empty in some of the round's files. Their "
            "units count as unexposed."
        ),
        advice='If that is right, set missing_exposure = "zero". Otherwise export the column.',
    ),
    "estimate_has_uncertainty": Explanation(
        meaning=(
            "A row of [estimates] has an estimate without its standard error or interval. That "
            "estimate is not used."
        ),
        advice="Fill in the missing cell.",
    ),
    "one_estimate_per_date": Explanation(
        meaning=(
            "A campaign has different cumulative estimates for one date. The last in the file is "
            "used."
        ),
        advice="If they are different metrics or methods, choose one with `where`.",
    ),
}
