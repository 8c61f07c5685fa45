"""An `Advertiser`'s reports and studies, written as a project that `liftloop run` can read."""

from pathlib import Path

from liftloop.schemas.rounds import monday_of, shift_round
from liftloop.simulate.advertiser import INTERVAL_LEVEL, Advertiser
from liftloop.simulate.project import Sections, require_empty_folder, to_toml

_MARGIN = 0.6


def write_advertiser(
    directory: str | Path,
    *,
    start: str = "2026-W01",
    rounds: int = 4,
    campaigns: int,
    studies: int,
    seed: int = 1,
) -> list[str]:
    """Writes a config, a daily report of each platform, some studies and `truth.csv`.

    Returns:
        The ids of the rounds that were written.
    """
    directory = Path(directory)
    advertiser = Advertiser(campaigns, rounds, monday_of(start), seed=seed)
    results = advertiser.studies(studies)
    require_empty_folder(directory)
    (directory / "data").mkdir(parents=True)

    sections: Sections = {"project": {"start": start, "timezone": "UTC", "seed": seed}}
    for platform, report in advertiser.reports.groupby("platform"):
        path = f"data/{platform}.csv"
        report = report.rename(columns={"attributed": "conversion_value"})
        columns = ["day", "campaign_id", "audience", "spend", "conversions", "conversion_value"]
        report[columns].to_csv(directory / path, index=False)
        sections[f"platform.{platform}"] = {
            "path": path,
            "campaign": "campaign_id",
            "date": "day",
            "spend": "spend",
            "attributed": "conversion_value",
            "conversions": "conversions",
            "attributes": ["audience"],
        }
    results.to_csv(directory / "data/studies.csv", index=False, float_format="%.2f")
    sections["estimates"] = {
        "path": "data/studies.csv",
        "campaign": "subject",
        "scale": "total",
        "experiment": "total",
        "experiment_interval": ["low", "high"],
        "interval_level": INTERVAL_LEVEL,
        "start": "start",
        "end": "end",
        "spend": "spend",
    }
    sections["decisions"] = {"margin": _MARGIN}
    advertiser.truth.to_csv(directory / "truth.csv", index=False)
    (directory / "liftloop.toml").write_text(to_toml(sections), encoding="utf-8")
    return [shift_round(start, week) for week in range(rounds)]
