"""Find the units of running tests in the round's logs, and compare the two sets of people."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from liftloop.methods.arrays import Codes, Flags, Floats
from liftloop.methods.observational.arms_in_logs import ArmSums, Sighting, sight, sum_arms
from liftloop.methods.unit_sketches import hash_units
from liftloop.schemas.config import Config
from liftloop.schemas.config.observations import Exposures
from liftloop.schemas.manifest import Artifact
from liftloop.tasks.effects.link_people import compare_people
from liftloop.tasks.effects.link_units import carry_units, open_units
from liftloop.tasks.effects.log_parts import exposure_matrix
from liftloop.tasks.engine.stage import StageContext, stage
from liftloop.warehouse.store import Store


class _Found(NamedTuple):
    """A test's units in one part of the logs, and how many of that part saw its campaign."""

    campaign: int
    rows: Codes
    treated: Flags
    weight: Floats
    exposed: Flags
    outcome: Floats
    logged_exposed: int


@dataclass(frozen=True)
class _Search:
    """The units of some tests, by their campaign's column in the exposures."""

    store: Store
    campaign_count: int
    tests: dict[int, Artifact]

    def find(self, part: Artifact) -> Iterator[_Found]:
        """Looks each test's units up in one part of the logs."""
        logs = self.store.get(part, ["unit_id", "outcome", "exposures"])
        hashes = hash_units(logs["unit_id"])
        outcome = logs["outcome"].to_numpy()
        seen = exposure_matrix(logs, self.campaign_count)[:, list(self.tests)].tocsc()
        for index, (campaign, stored) in enumerate(self.tests.items()):
            units = self.store.get(stored)
            unit = pd.Index(units["hash"].to_numpy()).get_indexer(hashes)
            rows = np.flatnonzero(unit >= 0)
            exposed = seen[:, [index]].toarray()[:, 0]
            yield _Found(
                campaign=campaign,
                rows=rows,
                treated=units["treated"].to_numpy()[unit[rows]],
                weight=units["weight"].to_numpy()[unit[rows]],
                exposed=exposed[rows],
                outcome=outcome[rows],
                logged_exposed=exposed.sum(),
            )


def _reason_to_skip(config: Config) -> str | None:
    if config.observations is None:
        return "no [observations]"
    return None if config.experiments or config.audience else "no [experiments] or [audience]"


@stage("link", version=1, skip=_reason_to_skip)
def link(ctx: StageContext) -> None:
    """Writes `test_links`, what the logs show of each test, and `withheld_rows`.

    The latter has a part for each part of the logs, with the rows that a test kept from a campaign.
    """
    observations = ctx.config.observations
    assert observations is not None
    listed = ctx.read("exposure_campaigns")
    campaigns = pd.Index([] if listed is None else listed["campaign_id"], dtype="str")
    has_logs = bool(ctx.parts("observation_rows") and len(campaigns))
    units = open_units(ctx) if observations.unit else {}
    if not has_logs:
        carry_units(ctx, units, reflected=set())
        return

    in_logs = {name: part for name, part in units.items() if name in campaigns}
    sightings = _sight_tests(ctx, campaigns, in_logs)
    if isinstance(observations.exposures, Exposures):  # a list of exposures omits a paused campaign
        for name in sorted(units.keys() - in_logs.keys()):
            sightings.loc[name] = np.array(Sighting(reflected=False, reach=0.0, reach_variance=0.0))
    reflected = sightings.index[sightings["reflected"] > 0]
    carry_units(ctx, units, set(reflected))
    if len(reflected):
        tests = {campaigns.get_loc(name): units[name] for name in reflected}
        withhold = partial(_withheld_rows, _Search(ctx.store, len(campaigns), tests))
        ctx.write_parts("withheld_rows", ctx.map(withhold, ctx.parts("observation_rows")))

    links = sightings.join(compare_people(ctx, campaigns), how="outer")
    if len(links):
        ctx.write("test_links", links.rename_axis("campaign_id").reset_index())


def _sight_tests(
    ctx: StageContext, campaigns: pd.Index, units: dict[str, Artifact]
) -> pd.DataFrame:
    """By campaign, the fields of `Sighting`."""
    sightings = []
    if units:
        tests = {campaigns.get_loc(name): part for name, part in units.items()}
        count = partial(_count_part, _Search(ctx.store, len(campaigns), tests))
        counted = ctx.map(count, ctx.parts("observation_rows"))
        arms, exposed = (np.sum(values, axis=0) for values in zip(*counted, strict=True))
        for part, sums, logged_exposed in zip(units.values(), arms, exposed, strict=True):
            test_units = ctx.store.get(part, ["treated"]).num_rows
            sightings.append(sight(ArmSums(*sums), test_units, logged_exposed))
    names = pd.Index(list(units), dtype="str")
    return pd.DataFrame(sightings, index=names, columns=list(Sighting._fields), dtype=float)


def _count_part(search: _Search, part: Artifact) -> tuple[list[Floats], list[int]]:
    """For each test, the sums of its arms and the part's exposed units."""
    arms, exposed = [], []
    for found in search.find(part):
        arms.append(sum_arms(found.treated, found.weight, found.exposed, found.outcome))
        exposed.append(found.logged_exposed)
    return arms, exposed


def _withheld_rows(search: _Search, part: Artifact) -> Artifact:
    tables = []
    for found in search.find(part):
        rows = found.rows[~found.treated & ~found.exposed].astype(np.int32)
        tables.append(pa.table({"row": rows, "campaign": np.full_like(rows, found.campaign)}))
    return search.store.put(pa.concat_tables(tables))
