"""How often `init` reads a test rightly from a table with shuffled, renamed and decoy columns.

A draft is judged by reading the table out as its config says, against the true roles' readout.
Where `init` asks, the true answer is passed as a flag and the next draft is judged.
"""

import argparse
import tempfile
import tomllib
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from liftloop import Project
from liftloop.errors import ConfigError
from liftloop.methods.readout import Effect, adjusted, difference
from liftloop.readers.guessing.choices import Choices, UnsettledError
from liftloop.readers.guessing.draft import Draft, draft_config

ARM_NAMES = ("arm", "Variant", "group", "treatment", "bucket", "version", "Test Group", "Gruppe")
OUTCOME_NAMES = ("revenue", "Sales", "amount", "rev", "revenue_14d", "Umsatz", "donation")
UNIT_NAMES = ("user_id", "Customer ID", "anonymous_id", "uid", "Kunde", "donor")
DATE_NAMES = ("date", "day", "Datum")
LABELS = (  # the control's comes first
    ("control", "ad"),
    ("Holdout", "mail"),
    ("0", "1"),
    ("False", "True"),
    ("A", "B"),
    ("old", "new"),
    ("gate_30", "gate_40"),
    ("organic", "ad"),
    ("red", "blue"),
)
FIRST_DAY = "2024-03-04"
OPAQUE_SHARE = 0.3  # of the columns, which get a name such as k17
MOST_SHIFT = 1.0  # in standard errors, by which covariates from after treatment may move an effect


@dataclass
class Drawn:
    """A table, the true answer to each flag, and the columns from after treatment."""

    table: pd.DataFrame
    answers: dict[str, str]
    later: set[str]


def draw(seed: int, units: int = 400) -> Drawn:
    """A test with a row per unit or per unit and day, and a random half of the decoys."""
    rng = np.random.default_rng(seed)
    opaque_names = iter(f"k{number}" for number in rng.permutation(90))

    def name(*usual: str) -> str:
        return next(opaque_names) if rng.random() < OPAQUE_SHARE else str(rng.choice(usual))

    days = rng.choice([1, 1, 3])
    person = np.repeat(np.arange(units), days)
    rows = len(person)
    treated = (rng.random(units) < rng.choice([0.5, 0.5, 0.8]))[person]
    habit = rng.normal(size=units)[person]
    effect = rng.choice([0, 0.3, 0.8])
    keenness = habit + effect * treated + rng.normal(size=rows)
    outcome = np.where(keenness > 0.3, np.exp(2 + keenness / 2), 0).round(2)
    labels = LABELS[rng.integers(len(LABELS))]
    ids = rng.permutation(units) + 1000

    answers = {
        "arm": name(*ARM_NAMES),
        "outcome": name(*OUTCOME_NAMES),
        "unit": name(*UNIT_NAMES),
        "control": labels[0],
    }
    columns = {
        answers["arm"]: np.where(treated, labels[1], labels[0]),
        answers["outcome"]: outcome,
        answers["unit"]: (ids if rng.random() < 0.5 else np.char.add("u", ids.astype(str)))[person],
    }
    if days > 1 or rng.random() < 0.5:
        columns[name(*DATE_NAMES)] = (np.datetime64(FIRST_DAY) + np.arange(rows) % days).astype(str)

    def of_unit(*values: object) -> np.ndarray:
        return rng.choice(values, units)[person]

    earlier = {
        name("prior_spend", "revenue_before"): np.exp(2 + habit / 2).round(2),
        name("age"): of_unit(*range(18, 70)),
        name("region"): of_unit("north", "south", "west"),
        name("gender"): of_unit("f", "m"),
        name("is_member", "newsletter"): of_unit(0, 1),
        name("age_group"): of_unit("young", "senior"),
        name("previous_test_group"): of_unit("x", "y"),
        name("propensity"): (1 / (1 + np.exp(-habit))).round(3),
        name("signup_date"): of_unit("2019-05-01", "2021-11-17", "2023-02-08"),
        name("row_id", "id"): np.arange(rows),
    }
    later = {
        name("gave", "converted"): (outcome > 0).astype(int),
        name("clicks", "engagement"): rng.poisson(np.exp(keenness / 2)),
        name("minutes"): (20 + 3 * keenness + rng.normal(size=rows)).round(1),
        name("payment", "channel"): np.where(outcome > 0, rng.choice(["card", "cash"], rows), ""),
        name("opened"): (treated & (rng.random(rows) < 0.6)).astype(int),
    }
    columns |= {key: cells for key, cells in (earlier | later).items() if rng.random() < 0.5}
    table = pd.DataFrame(columns)[rng.permutation(list(columns))]
    return Drawn(table.sample(frac=1, random_state=seed), answers, set(later))


def draft_with_answers(drawn: Drawn, folder: Path) -> tuple[Draft, bool]:
    """The draft once every question that stops `init` is answered, and whether there was any."""
    drawn.table.to_csv(folder / "test.csv", index=False)
    choices = Choices()
    while True:
        try:
            return draft_config([folder / "test.csv"], folder, choices), choices != Choices()
        except UnsettledError as error:
            flag = error.question.flag
        except ConfigError as error:
            flag = "outcome" if "arm" in choices.columns else "arm"
            if f"--{flag}" not in str(error) or flag in choices.columns:
                raise
        choices = choices.with_answer(flag, drawn.answers[flag])


def read_out(table: pd.DataFrame, keys: dict, covariates: list[str] | None = None) -> Effect:
    """The effect that the keys of [experiments] ask for: `adjusted` if covariates are given."""
    if keys.get("repeated_rows"):
        by_unit = table.groupby(keys["unit"])
        table = by_unit.first().assign(**{keys["outcome"]: by_unit[keys["outcome"]].sum()})
    arguments = (table[keys["outcome"]], table[keys["arm"]].astype(str) != keys["control"])
    design = {key: table[keys[key]] for key in ("cluster", "probability") if key in keys}
    if covariates:
        return adjusted(*arguments, table[covariates], **design)
    return difference(*arguments, **design)


def true_effect(drawn: Drawn) -> Effect:
    """The difference in means per unit, by the true roles."""
    return read_out(drawn.table, drawn.answers | {"repeated_rows": "sum"})


def is_right(drawn: Drawn, draft: Draft) -> bool:
    """Whether the config gives the true difference, and no later covariate moves it far."""
    config = tomllib.loads(draft.text)
    keys = config["experiments"]
    if "date" in keys and drawn.table[keys["date"]].min() < FIRST_DAY:
        return False
    truth = true_effect(drawn)
    found = read_out(drawn.table, keys)
    if not np.allclose([found.estimate, found.se], [truth.estimate, truth.se]):
        return False
    covariates = keys.get("covariates", [])
    sound = [column for column in covariates if column not in drawn.later]
    if sound == covariates:
        return True
    with_all = read_out(drawn.table, keys, covariates)
    shift = with_all.estimate - read_out(drawn.table, keys, sound).estimate
    return abs(shift) <= MOST_SHIFT * truth.se


def judge(seed: int, folder: Path, units: int = 400) -> str:
    """One of "right", "right once answered" and "wrong"."""
    drawn = draw(seed, units)
    draft, was_asked = draft_with_answers(drawn, folder)
    if not is_right(drawn, draft):
        return "wrong"
    return "right once answered" if was_asked else "right"


def run_difference(drawn: Drawn, folder: Path) -> float:
    """The `difference` that a plain run gives after `init`."""
    draft, _ = draft_with_answers(drawn, folder)
    (folder / "liftloop.toml").write_text(draft.text)
    project = Project(folder, prefect=False)
    project.run()
    return float(project.sql("SELECT estimate FROM effects WHERE method = 'difference'").iloc[0, 0])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=500)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--units", type=int, default=400)
    parser.add_argument("--runs", type=int, default=10, help="How many also go through a run.")
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.seeds)

    with tempfile.TemporaryDirectory() as folder:
        verdicts = {seed: judge(seed, Path(folder), options.units) for seed in seeds}
    for verdict, count in Counter(verdicts.values()).most_common():
        print(f"{verdict}: {count} of {len(seeds)}")
    print("wrong seeds:", [seed for seed, verdict in verdicts.items() if verdict == "wrong"])
    agreeing = 0
    for seed in seeds[: options.runs]:
        drawn = draw(seed, options.units)
        with tempfile.TemporaryDirectory() as folder:
            agreeing += np.isclose(run_difference(drawn, Path(folder)), true_effect(drawn).estimate)
    print(f"runs that give the true difference: {agreeing} of {len(seeds[: options.runs])}")


if __name__ == "__main__":
    main()
