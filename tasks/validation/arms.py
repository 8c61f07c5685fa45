"""Works out, from the labels in a round's tests, which rows are compared with which."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field
from typing import NamedTuple

from liftloop.errors import ConfigError, DataError, did_you_mean
from liftloop.schemas.config.experiments import Experiments
from liftloop.tasks.validation.rows import fold

SHARED = ""  # stands for the campaign of rows that name none: no id is empty
_STRAY_SHARE = (
    0.05  # a new label on less than this share of a campaign's treated rows is taken for a slip
)


class Labels(NamedTuple):
    """A row's campaign and arm as written, each empty if missing."""

    campaign: str
    arm: str


class Role(NamedTuple):
    """What the rows with some labels are.

    Attributes:
        test: The group within which a unit has one arm: its campaign, or SHARED.
        arm: The folded label.
        kind: `control`, `treated`, `unknown_arm`, `no_campaign` or `unused_control`.
        campaign: For treated rows, the id that they are estimated under.
        listed_as: The id that [campaigns] must have, if any.
    """

    test: str
    arm: str
    kind: str
    campaign: str | None = None
    listed_as: str | None = None


class Comparison(NamedTuple):
    """Where a campaign's rows come from.

    Attributes:
        test: The test of its treated rows.
        control: The test whose control rows it is compared with.
        arms: Among how many treated arms the test's chance of treatment is divided.
    """

    test: str
    control: str
    arms: int = 1


@dataclass
class Layout:
    """The round's tests.

    Attributes:
        names: The campaign of each (test, folded arm) in this round or an earlier one, so that ids do not change from
            week to week. The control is there, with no campaign, once it has been seen.
    """

    names: dict[tuple[str, str], str | None]
    roles: dict[Labels, Role] = field(default_factory=dict)
    comparisons: dict[str, Comparison] = field(default_factory=dict)


def lay_out(
    section: Experiments,
    counts: Counter[Labels],
    known: list[str] | None,
    earlier: dict[tuple[str, str], str | None],
    place: str,
) -> Layout:
    """The layout for rows with these labels. `earlier` is last round's `names`; `place` names the rows in errors."""
    control, layout = fold(section.control), Layout(dict(earlier))
    _require_control(section, counts, earlier, place)
    layout.names[SHARED, control] = None
    spellings: dict[str, dict[str, Counter[str]]] = defaultdict(lambda: defaultdict(Counter))
    for (campaign, arm), count in sorted(counts.items()):
        if arm:
            spellings[_test(campaign, arm, control, known)][fold(arm)][arm] += count
    campaigns: dict[tuple[str, str], str] = {}
    for test, arms in spellings.items():
        treated = {arm: written for arm, written in arms.items() if arm != control}
        if not section.campaign:
            found = _arms_as_campaigns(treated, known, layout.names)
        else:
            found = (
                _arms_of_campaign(section, test, treated, layout.names) if test != SHARED else {}
            )
        campaigns |= {(test, arm): campaign for arm, campaign in found.items()}
        pool = test if control in arms or control not in spellings.get(SHARED, {}) else SHARED
        divided = len(set(found.values())) if section.campaign and pool == test else 1
        layout.comparisons |= dict.fromkeys(found.values(), Comparison(test, pool, divided))
        if section.campaign and test != SHARED and not found:
            layout.comparisons[test] = Comparison(test, test)
    layout.names |= campaigns

    listed = None if known is None else set(known)
    pools = {
        comparison.control
        for campaign, comparison in layout.comparisons.items()
        if listed is None or (comparison.test or campaign) in listed
    }
    for labels in counts:
        test, arm = _test(*labels, control, known), fold(labels.arm)
        name = campaigns.get((test, arm))
        if arm != control:
            kind = "treated" if name else "no_campaign" if test == SHARED else "unknown_arm"
        elif test == SHARED and test not in pools:
            kind = "no_campaign" if section.campaign else "unused_control"
        else:
            kind = "control"
        layout.roles[labels] = Role(test, arm, kind, name, test or name)
    return layout


def _test(campaign: str, arm: str, control: str, known: list[str] | None) -> str:
    """A shared control often has its own label in the campaign column too."""
    return (
        SHARED
        if fold(campaign) == fold(arm) == control and campaign not in (known or ())
        else campaign
    )


def _require_control(
    section: Experiments,
    counts: Counter[Labels],
    earlier: dict[tuple[str, str], str | None],
    place: str,
) -> None:
    """A week in which only known treated arms have rows merely has empty arms. Anything else is a wrong label."""
    written = sorted({labels.arm for labels in counts if labels.arm})
    arms, control = set(map(fold, written)), fold(section.control)
    seen_before = (SHARED, control) in earlier
    if control in arms or not arms or (seen_before and arms <= {arm for _, arm in earlier}):
        return
    problem = f"[experiments] control is {section.control!r}, but no row of {place} has that in {section.arm!r}."
    if seen_before:
        raise DataError(f"{problem} Earlier rounds did. Give the control one label in all of them.")
    raise ConfigError(problem + did_you_mean(str(section.control), written))


def _arms_as_campaigns(
    arms: dict[str, Counter[str]], known: list[str] | None, names: dict[tuple[str, str], str | None]
) -> dict[str, str]:
    """Each arm's id: as [campaigns] spells it, else as earlier rounds did, else as most of its rows do."""
    listed = {fold(campaign): campaign for campaign in known or ()}
    return {
        arm: listed.get(arm) or names.get((SHARED, arm)) or written.most_common(1)[0][0]
        for arm, written in arms.items()
    }


def _arms_of_campaign(
    section: Experiments,
    test: str,
    arms: dict[str, Counter[str]],
    names: dict[tuple[str, str], str | None],
) -> dict[str, str]:
    """The id that each treated arm of one campaign is estimated under. Arms that are not treated are left out."""
    if section.treated:
        return dict.fromkeys(arms.keys() & map(fold, section.treated), test)
    sizes = {arm: written.total() for arm, written in arms.items()}
    least = min(_STRAY_SHARE * sum(sizes.values()), max(sizes.values(), default=0))
    real = [arm for arm, size in sizes.items() if size >= least or (test, arm) in names]
    if len(real) == 1:
        return {real[0]: names.get((test, real[0])) or test}
    found = {arm: names.get((test, arm)) for arm in real}
    # Two labels that each stood alone for the campaign in earlier weeks are different arms once they meet.
    if Counter(found.values())[test] > 1:
        found = {arm: None if campaign == test else campaign for arm, campaign in found.items()}
    return {
        arm: campaign or f"{test} / {arms[arm].most_common(1)[0][0]}"
        for arm, campaign in found.items()
    }
