"""Keeps a source's columns the same from file to file and from week to week.

Three things may differ: a covariate's type, the spelling of a label, and the spelling of a
campaign in the name of an exposure column.
"""

from collections import Counter
from dataclasses import replace

from liftloop.errors import DataError
from liftloop.readers.cells.spellings import as_seen, usual_spellings, without_zero_fraction
from liftloop.readers.names import fold_name
from liftloop.readers.request import Field, Request, Respelling, is_campaign
from liftloop.tasks.ingest.cache import ParsedInput
from liftloop.tasks.ingest.known import KnownColumns


def aligned_requests(
    request: Request,
    files: list[ParsedInput],
    known: KnownColumns,
    campaigns: list[str],
    case_sensitive: bool | None,
) -> list[Request]:
    """For each file, the request that makes it agree with the others and with the project.

    Args:
        request: What each file was parsed with.
        files: The files that have rows of the round.
        known: The columns of earlier rounds.
        campaigns: The ids that [campaigns] lists.
        case_sensitive: The source's setting. True leaves every spelling as it is. False merges
            similar ones. None does too, but refuses to merge campaigns that are not listed.

    Returns:
        A request for each of `files`. It equals `request` if the file agrees already.

    Raises:
        DataError: A covariate of numbers has turned into labels, or two campaigns may be one.
    """
    categories = _category_roles(request, files, known)
    if case_sensitive:
        respellings = []
        renames_by_file: list[dict[str, str]] = [{} for _ in files]
    else:
        respellings = _respellings(
            request, files, known, campaigns, may_merge_campaigns=case_sensitive is False
        )
        renames_by_file = _family_renames(request, files, known, campaigns)
    return [
        replace(
            request,
            fields=_with_categories(request.fields, categories, file),
            renames=tuple(renames.items()),
            labels=tuple(
                respelling
                for respelling in respellings
                if _has_label(file, respelling.role, respelling.written)
            ),
        )
        for file, renames in zip(files, renames_by_file, strict=True)
    ]


def _category_roles(request: Request, files: list[ParsedInput], known: KnownColumns) -> set[str]:
    """The covariates to read as labels.

    Numbers can be read as labels, but the numbers of earlier rounds cannot become labels.
    """
    categories = set()
    for field in request.fields:
        if field.kind != "covariate":
            continue
        earlier = known.types.get(field.role)
        files_with_labels = [file for file in files if _has_category(file, field.role)]
        if files_with_labels and earlier and earlier.type == "number":
            section = "experiments" if request.section == "audience" else request.section
            raise DataError(
                f"{files_with_labels[0].input.name}: column {field.name!r} holds labels, but it "
                f"held numbers in {earlier.seen_in}. If it is a category, set categorical = "
                f"[{field.name!r}] under [{section}] and backfill. If a text there means "
                f"no value, list it in {request.setting('missing')}."
            )
        if files_with_labels or (earlier and earlier.type == "category"):
            categories.add(field.role)
    return categories


def _with_categories(
    fields: tuple[Field, ...], categories: set[str], file: ParsedInput
) -> tuple[Field, ...]:
    """The fields, changed so that `file` too has labels in each of `categories`."""
    return tuple(
        replace(field, kind="category")
        if field.role in categories and not _has_category(file, field.role)
        else field
        for field in fields
    )


def _respellings(
    request: Request,
    files: list[ParsedInput],
    known: KnownColumns,
    campaigns: list[str],
    may_merge_campaigns: bool,
) -> list[Respelling]:
    """The labels to replace.

    Two campaigns are merged only if they look the same, or if [campaigns] or the user says so.
    """
    respellings = []
    for field in request.fields:
        role = field.role
        if request.section == "campaigns" and is_campaign(role):
            continue
        counts: Counter[str] = Counter()
        for file in files:
            counts.update(file.cut.labels.get(role, {}))
        listed = campaigns if is_campaign(role) else []
        established = listed or known.labels.get(role, [])
        for written, usual in usual_spellings(counts, established).items():
            is_settled = may_merge_campaigns or usual in listed or _look_alike(written, usual)
            if is_campaign(role) and not is_settled:
                culprit = next(file for file in files if _has_label(file, role, written))
                raise DataError(
                    f"{culprit.input.name}: column {field.name!r} has {written!r} as well as "
                    f"{usual!r}. If they are one campaign, set "
                    f"{request.setting('case_sensitive = false')}; if they are two, set it to true."
                )
            respellings.append(Respelling(role=role, written=written, usual=usual))
    return respellings


def _look_alike(label: str, other: str) -> bool:
    return without_zero_fraction(as_seen(label)) == without_zero_fraction(as_seen(other))


def _family_renames(
    request: Request, files: list[ParsedInput], known: KnownColumns, campaigns: list[str]
) -> list[dict[str, str]]:
    """For each file, the roles of its exposure columns that the project spells otherwise.

    Headers are read whatever their case, so `AD_SPRING` is the campaign that the project knows as
    `spring`. The spelling of [campaigns] comes first, then that of earlier rounds, then that of
    earlier files.
    """
    family = next((field for field in request.fields if field.is_family), None)
    if family is None:
        return [{} for _ in files]
    established = [family.role_prefix + campaign for campaign in campaigns] + list(known.types)
    renames_by_file = []
    for file in files:
        roles = [role for role in file.cut.roles if role.startswith(family.role_prefix)]
        renames = _renames(roles, established)
        renames_by_file.append(renames)
        established += [renames.get(role, role) for role in roles]
    return renames_by_file


def _renames(roles: list[str], established: list[str]) -> dict[str, str]:
    """The established spelling of each of one file's roles that is written otherwise.

    Roles that the file itself tells apart only by their spelling are left as they are.
    """
    new_roles = set(roles).difference(established)
    if not new_roles:
        return {}
    first_established: dict[str, str] = {}
    for role in established:
        first_established.setdefault(_fold_role(role), role)
    spellings_in_file = Counter(_fold_role(role) for role in roles)
    renames = {}
    for role in sorted(new_roles):
        folded = _fold_role(role)
        if folded in first_established and spellings_in_file[folded] == 1:
            renames[role] = first_established[folded]
    return renames


def _fold_role(role: str) -> str:
    """What all the spellings of an exposure column's role, such as `e.101.0`, have in common."""
    prefix, dot, campaign = role.partition(".")
    return fold_name(prefix + dot + without_zero_fraction(campaign))


def _has_category(file: ParsedInput, role: str) -> bool:
    return file.cut.types.get(role) == "category"


def _has_label(file: ParsedInput, role: str, label: str) -> bool:
    return label in file.cut.labels.get(role, {})
