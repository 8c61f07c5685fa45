"""What people call the columns of each role.

Each tuple holds regular expressions for a whole name, as `fold_name` spells it, likeliest first.
"""

import re

from liftloop.readers.names import fold_name

ANY_NAME = (".*",)

_PERSON = (
    "customer|user|unit|member|visitor|client|account|person|household|device|subscriber"
    "|shopper|cust"
)
PERSON_ID = (rf"({_PERSON})_?(id|key|no|number)", _PERSON)
UNIT = (*PERSON_ID, "uid|uuid|id|email")
CAMPAIGN = (
    "campaign(_?id)?",
    "campaign_?(name|key|code)",
    "(experiment|test|study|ad)(_?id|_name)?",
)
DATE = (
    "date|day|week|dt|ds|timestamp|time|datetime",
    "(event|log|report|test|week)_?(date|day|time|start|at)",
)
OUTCOME = (
    "outcome|y",
    "(net_|total_)?(revenue|sales|spend|gmv|profit|margin)(_usd|_eur|_gbp)?",
    "amount|value",
    "conversions?|converted|purchased?|purchases|orders?|bought",
    "visit(s|ed)?|click(s|ed)?",
)

# Of experiments.
ARM = (
    "arm|variant|variation|treatment|treated|treat|assignment|assigned|condition|holdout|control",
    r"(test|treatment|experiment|ab)_?(group|arm|cell)|(is|in)_(treat\w*|holdout|control|test)",
    "group|cell|z|w",
)
RESPONSE = ("visit(s|ed)?", "click(s|ed)?|open(s|ed)?|respon(se|ded)")
EXPOSED = ("exposed|saw_ad|reached",)
STRATUM = ("stratum|strata|block",)
PROBABILITY = ("(treat(ment)?_|assignment_)?(probability|prob|propensity)",)
CLUSTER = ("cluster(_?id)?",)

# Of estimates made elsewhere.
METHOD = ("method|estimator|model",)

# Of campaigns.
WEIGHT = ("weight|importance",)
TEST_COST = ("test_?cost",)
SPEND = ("(ad_|media_)?(spend|cost)",)

_POST_TREATMENT_WORD = re.compile(
    r"(^|_)(post|after|next|outcome|visit|click|open|conver|purchas|order|bought|revenue|sales"
    r"|spen[dt]|amount|gmv|profit|respon|redeem|redemption|churn|retain|retention|unsub|session"
    r"|impression|expos|view|cart|checkout|earn)"
)
_PRE_TREATMENT_WORD = re.compile(
    r"(^|_)(pre|prior|past|prev|previous|last|before|hist\w*|baseline|lag\w*|since|recency)(_|\d|$)"
)


def sounds_pre_treatment(column: str) -> bool:
    """Whether a column's name says that it was measured before treatment."""
    return bool(_PRE_TREATMENT_WORD.search(fold_name(column)))


def sounds_post_treatment(column: str) -> bool:
    """Whether a column's name suggests a result, and does not say that it came before."""
    return bool(_POST_TREATMENT_WORD.search(fold_name(column))) and not sounds_pre_treatment(column)
