"""The path to a stratum in words, such as `30 < age <= 50 and channel is 'web'`."""

import math

from liftloop.methods.trees.nodes import Answer, Path

_OR_MISSING = " or missing"


def rule(path: Path) -> str:
    """Puts the answers on a path in words, with those about one covariate merged."""
    by_column: dict[str, list[Answer]] = {}
    for answer in path:
        by_column.setdefault(answer.split.column, []).append(answer)
    conditions = [_condition(column, answers) for column, answers in by_column.items()]
    if len(conditions) > 1:
        conditions = [f"({text})" if text.endswith(_OR_MISSING) else text for text in conditions]
    return " and ".join(conditions) or "everyone"


def number_text(value: float) -> str:
    """Writes a threshold with every digit that it needs, and a whole one without a point."""
    return repr(float(value)).removesuffix(".0")


def _condition(column: str, answers: list[Answer]) -> str:
    """Describes the values of one covariate that give all of `answers`."""
    if answers[0].split.categories is not None:
        present = _category_condition(column, answers)
    else:
        present = _range_condition(column, answers)
    if present is None:
        return f"{column} is missing"
    admits_missing = all(
        answer.split.missing_in_pilot and answer.split.if_missing == answer.yes
        for answer in answers
    )
    return present + _OR_MISSING if admits_missing else present


def _category_condition(column: str, answers: list[Answer]) -> str | None:
    """Describes the categories that give all of `answers`, or gives None if none does."""
    required: list[set[str]] = []
    excluded: set[str] = set()
    for answer in answers:
        listed = set(answer.split.categories or ())
        if answer.yes:
            required.append(listed)
        else:
            excluded |= listed
    if required:
        allowed = set.intersection(*required) - excluded
        return f"{column} is {_category_list(allowed)}" if allowed else None
    if excluded:
        return f"{column} is not {_category_list(excluded)}"
    return f"{column} is present"


def _range_condition(column: str, answers: list[Answer]) -> str | None:
    """Describes the numbers that give all of `answers`, or gives None if none does."""
    low = -math.inf
    high = math.inf
    for answer in answers:
        # Asking whether a number is present is asking whether it is at most infinity.
        threshold = math.inf if answer.split.threshold is None else answer.split.threshold
        if answer.yes:
            high = min(high, threshold)
        else:
            low = max(low, threshold)
    if low >= high:
        return None
    if low == -math.inf and high == math.inf:
        return f"{column} is present"
    if high == math.inf:
        return f"{column} > {number_text(low)}"
    if low == -math.inf:
        return f"{column} <= {number_text(high)}"
    return f"{number_text(low)} < {column} <= {number_text(high)}"


def _category_list(categories: set[str]) -> str:
    quoted = [repr(category) for category in sorted(categories)]
    return quoted[0] if len(quoted) == 1 else f"in ({', '.join(quoted)})"
