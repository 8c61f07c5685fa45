"""Works out, from the labels in a round's tests, which rows are compared with which.

A *test* is a group of rows within which a unit has one arm. It is named by its rows' campaign
cell. Rows that name no campaign form the test `SHARED`: a control that several campaigns share
or, if the source has no campaign column, all rows. A *campaign* is what gets an estimate, so a
test with several treated arms holds several campaigns.

Throughout, `known_campaigns` are the ids in `[campaigns]`, or None if any id will do.
"""

from collections import Counter, defaultdict
from dataclasses import dataclass
from typing import Literal, NamedTuple

from liftloop.errors import ConfigError, DataError, did_you_mean
from liftloop.schemas.config.experiments import Experiments
from liftloop.tasks.validation.rows import fold_label

SHARED = ""  # no campaign's id is empty

# A new label on less than this share of a campaign's treated rows is taken for a slip.
_STRAY_SHARE = 0.05

RoleKind = Literal[
    "control", "treated", "unknown_arm", "no_campaign", "unused_control", "unreadable"
]


class Labels(NamedTuple):
    """A row's campaign and arm as written, each empty if missing."""

    campaign: str
    arm: str


class Arm(NamedTuple):
    """An arm of a test, known by its folded label."""

    test: str
    label: str


# The id that each arm is estimated under. That of the control is None.
ArmNames = dict[Arm, str | None]
# For each folded label of a test, how many rows spell it in each way.
_Spellings = dict[str, Counter[str]]


class Role(NamedTuple):
    """What the rows with some labels are.

    Attributes:
        test: Their test.
        arm: Their arm's folded label.
        kind: Whether they are treated or controls, or else why they are neither.
        campaign: For treated rows, the id that they are estimated under.
        listed_as: The id that `[campaigns]` must have, if any.
    """

    test: str
    arm: str
    kind: RoleKind
    campaign: str | None = None
    listed_as: str | None = None


class Comparison(NamedTuple):
    """Where a campaign's rows come from.

    Attributes:
        test: The test of its treated rows.
        control_test: The test whose control rows it is compared with: the same, or `SHARED`.
        treated_arms: Among how many treated arms the test's chance of treatment is divided.
    """

    test: str
    control_test: str
    treated_arms: int = 1


@dataclass(frozen=True)
class Layout:
    """The round's tests.

    Attributes:
        arm_names: The campaign of each arm in this round or an earlier one, so that ids do not
            change from week to week. The control is there, under `SHARED`, once it has been seen.
        roles: The role of each pair of labels. Arrays refer to a role by its position here.
        comparisons: Where each campaign's rows come from.
    """

    arm_names: ArmNames
    roles: dict[Labels, Role]
    comparisons: dict[str, Comparison]

    def treated_roles(self) -> dict[str, list[int]]:
        """The positions of the treated roles, by campaign. Any other key gives none."""
        positions = defaultdict(list)
        for position, role in enumerate(self.roles.values()):
            if role.campaign:
                positions[role.campaign].append(position)
        return positions

    def control_roles(self) -> dict[str, list[int]]:
        """The positions of the control roles, by test. Any other key gives none."""
        positions = defaultdict(list)
        for position, role in enumerate(self.roles.values()):
            if role.kind == "control":
                positions[role.test].append(position)
        return positions


def listed_id(campaign: str, comparison: Comparison) -> str:
    """The id under which `[campaigns]` lists a campaign: its test's, unless that is `SHARED`."""
    return campaign if comparison.test == SHARED else comparison.test


def lay_out(
    section: Experiments,
    counts: Counter[Labels],
    *,
    known_campaigns: list[str] | None,
    earlier_names: ArmNames,
    place: str,
) -> Layout:
    """Finds the campaigns in a round's rows, and the role of each pair of labels.

    Args:
        section: The config of the source.
        counts: How many readable rows have each pair of labels.
        known_campaigns: The ids in `[campaigns]`, or None if any id will do.
        earlier_names: The `arm_names` of the round before.
        place: Names the rows in errors.
    """
    _require_control(section, counts, earlier_names, place)
    control = fold_label(section.control)
    arm_names = earlier_names | {Arm(test=SHARED, label=control): None}
    arm_of = {labels: _arm_of(labels, control, known_campaigns) for labels in counts}
    spellings_by_test = _count_spellings(counts, arm_of)
    has_shared_control = control in spellings_by_test.get(SHARED, {})

    campaign_of: dict[Arm, str] = {}
    comparisons: dict[str, Comparison] = {}
    for test, spellings in spellings_by_test.items():
        treated = {label: written for label, written in spellings.items() if label != control}
        ids = _name_treated_arms(section, test, treated, known_campaigns, arm_names)
        control_test = SHARED if has_shared_control and control not in spellings else test
        divides_chance = section.campaign and control_test == test
        treated_arms = len(set(ids.values())) if divides_chance else 1
        for label, campaign in ids.items():
            campaign_of[Arm(test=test, label=label)] = campaign
            comparisons[campaign] = Comparison(
                test=test, control_test=control_test, treated_arms=treated_arms
            )
        if section.campaign and test != SHARED and not ids:
            # A campaign without treated rows is still one, with an empty arm.
            comparisons[test] = Comparison(test=test, control_test=test)

    shared_control_is_used = _shared_control_is_used(comparisons, known_campaigns)
    roles = {
        labels: _role_of(section, arm, campaign_of.get(arm), shared_control_is_used)
        for labels, arm in arm_of.items()
    }
    arm_names.update(campaign_of)
    return Layout(arm_names=arm_names, roles=roles, comparisons=comparisons)


def _require_control(
    section: Experiments, counts: Counter[Labels], earlier_names: ArmNames, place: str
) -> None:
    """Refuses rows of which none has the control's label, as that label is probably wrong.

    A week in which only known treated arms have rows is let through: it merely has empty arms.
    """
    written = sorted({labels.arm for labels in counts if labels.arm})
    folded = {fold_label(label) for label in written}
    control = fold_label(section.control)
    if control in folded or not folded:
        return
    problem = (
        f"[experiments] control is {section.control!r}, but no row of {place} has that in "
        f"{section.arm!r}."
    )
    if Arm(test=SHARED, label=control) not in earlier_names:
        raise ConfigError(problem + did_you_mean(str(section.control), written))
    if not folded.issubset(arm.label for arm in earlier_names):
        raise DataError(f"{problem} Earlier rounds did. Give the control one label in all of them.")


def _arm_of(labels: Labels, control: str, known_campaigns: list[str] | None) -> Arm:
    label = fold_label(labels.arm)
    # A shared control often has its own label in the campaign column too.
    repeats_control = label == control and fold_label(labels.campaign) == control
    if repeats_control and labels.campaign not in (known_campaigns or ()):
        return Arm(test=SHARED, label=label)
    return Arm(test=labels.campaign, label=label)


def _count_spellings(counts: Counter[Labels], arm_of: dict[Labels, Arm]) -> dict[str, _Spellings]:
    """The spellings of each test's arms. They are counted in sorted order, which breaks ties."""
    by_test: dict[str, _Spellings] = defaultdict(lambda: defaultdict(Counter))
    for labels, count in sorted(counts.items()):
        if labels.arm:
            arm = arm_of[labels]
            by_test[arm.test][arm.label][labels.arm] += count
    return by_test


def _name_treated_arms(
    section: Experiments,
    test: str,
    treated: _Spellings,
    known_campaigns: list[str] | None,
    arm_names: ArmNames,
) -> dict[str, str]:
    """The id that each arm of a test is estimated under, by folded label.

    `treated` holds all arms but the control. Those that do not count as treated get no id.
    """
    if not section.campaign:
        named = {fold_label(label): name for label, name in section.names.items()}
        ids = _name_arms_as_campaigns(treated, known_campaigns, arm_names)
        return {label: named.get(label, campaign) for label, campaign in ids.items()}
    if test == SHARED:
        return {}
    if section.treated:
        pooled = {fold_label(label) for label in section.treated}
        return {label: test for label in treated if label in pooled}
    return _name_arms_apart(test, treated, arm_names)


def _name_arms_as_campaigns(
    treated: _Spellings, known_campaigns: list[str] | None, arm_names: ArmNames
) -> dict[str, str]:
    """Spells each arm as `[campaigns]` does, else as earlier rounds did, else as most rows do."""
    listed = {fold_label(campaign): campaign for campaign in known_campaigns or ()}
    ids = {}
    for label, written in treated.items():
        earlier_id = arm_names.get(Arm(test=SHARED, label=label))
        ids[label] = listed.get(label) or earlier_id or _commonest(written)
    return ids


def _name_arms_apart(test: str, treated: _Spellings, arm_names: ArmNames) -> dict[str, str]:
    """Names a lone treated arm after its test, and each of several `test / arm`.

    Arms keep their ids from earlier rounds, and stray labels get none.
    """
    sizes = {label: written.total() for label, written in treated.items()}
    largest_size = max(sizes.values(), default=0)
    min_size = min(_STRAY_SHARE * sum(sizes.values()), largest_size)
    earlier_ids = {}
    for label, size in sizes.items():
        arm = Arm(test=test, label=label)
        if size >= min_size or arm in arm_names:
            earlier_ids[label] = arm_names.get(arm)
    if len(earlier_ids) == 1:
        return {label: earlier_id or test for label, earlier_id in earlier_ids.items()}

    # Two labels that each stood alone for the campaign in earlier weeks are different arms once
    # they meet.
    test_id_is_contested = list(earlier_ids.values()).count(test) > 1
    ids = {}
    for label, earlier_id in earlier_ids.items():
        if not earlier_id or (earlier_id == test and test_id_is_contested):
            ids[label] = f"{test} / {_commonest(treated[label])}"
        else:
            ids[label] = earlier_id
    return ids


def _commonest(written: Counter[str]) -> str:
    return max(written, key=lambda spelling: written[spelling])


def _shared_control_is_used(
    comparisons: dict[str, Comparison], known_campaigns: list[str] | None
) -> bool:
    """Whether some known campaign is compared with the shared control."""
    users = {
        listed_id(campaign, comparison)
        for campaign, comparison in comparisons.items()
        if comparison.control_test == SHARED
    }
    if known_campaigns is not None:
        users.intersection_update(known_campaigns)
    return bool(users)


def _role_of(
    section: Experiments, arm: Arm, campaign: str | None, shared_control_is_used: bool
) -> Role:
    """The role of an arm's rows. `campaign` is the id that it is estimated under, if any."""
    kind: RoleKind
    if campaign:
        kind = "treated"
    elif arm.label != fold_label(section.control):
        kind = "no_campaign" if arm.test == SHARED else "unknown_arm"
    elif arm.test == SHARED and not shared_control_is_used:
        kind = "no_campaign" if section.campaign else "unused_control"
    else:
        kind = "control"
    listed_as = campaign if arm.test == SHARED else arm.test
    return Role(test=arm.test, arm=arm.label, kind=kind, campaign=campaign, listed_as=listed_as)
