"""Drafts `[decisions]` for a project that has spend."""

import re

from liftloop.readers.guessing import vocabulary
from liftloop.readers.guessing.tables import GuessedSource
from liftloop.readers.guessing.vocabulary import is_named
from liftloop.readers.names import fold_name

_MONEY = re.compile(r"revenue|sales|gmv|spen[dt]|profit|margin|amount|value|price|usd|eur|gbp")
_OUTCOME_KEYS = {"events": "value", "experiments": "outcome", "observations": "outcome"}


def draft_decisions(sources: dict[str, GuessedSource], warnings: list[str]) -> list[str]:
    """The lines of the section, or none without spend.

    Unless the outcome is money, no margin can be assumed, and the section is only a comment.
    """
    platforms = [source for name, source in sources.items() if name.startswith("platform")]
    campaigns = sources.get("campaigns")
    estimates = sources["estimates"].guess.keys if "estimates" in sources else {}
    has_spend = platforms or (campaigns and "spend" in campaigns.guess.keys)
    if not has_spend or estimates.get("scale") == "lift_percent":
        return []
    if platforms:
        is_money = platforms[0].guess.keys["attributed_is"] == "value"
    else:
        is_money = _outcome_is_money(sources)
    if is_money:
        warnings.append(
            "[decisions] margin = 1 takes all of the outcome for profit. If it is revenue, set the "
            "share that is left before ad spend, such as 0.4."
        )
        return [
            "",
            "[decisions]  # what to scale, keep, cut or test",
            "margin = 1.0  # the profit on 1 of the outcome, before ad spend: 0.4 if 40% is left",
        ]
    warnings.append(
        "[decisions] is left as a comment, as the outcome does not look like money. To be told "
        "what to scale or cut, set its margin to the profit on one conversion."
    )
    return [
        "",
        "# To be told what to scale, keep, cut or test, fill in the margin and remove the two #.",
        "# [decisions]",
        "# margin =   # the profit on one conversion, before ad spend, in the currency of spend",
    ]


def _outcome_is_money(sources: dict[str, GuessedSource]) -> bool:
    for section, key in _OUTCOME_KEYS.items():
        if section in sources and (column := sources[section].guess.keys.get(key)):
            sample = sources[section].table.sample
            if _MONEY.search(fold_name(column)):
                return not sample.is_flag(column)
            return is_named(column, vocabulary.VALUE[:1]) and not sample.is_whole_numbers(column)
    return False
