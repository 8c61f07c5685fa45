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
UNIT = (*PERSON_ID, "(anon(ymous)?|distinct|cookie|player|user_pseudo)_?id|uid|uuid|id|email")
ANY_ID = (r"(.*_)?(id|uid|uuid|guid|key|index|hash)|unnamed.*",)
PLACE = (
    r"(\w+_)?(store|shop|branch|site|geo|region|city|town|market|dma|zip|postcode|county|state"
    r"|country|school|village|location|outlet)(_?(id|key|code|name|no|number))?",
)
CAMPAIGN = (
    "campaign(_?id)?",
    "campaign_?(name|key|code)",
    "(experiment|test|study|ad)(_?(id|name|key|code))?",
    "feature_?flag(_?(id|name|key))?|(flag|feature)_?(name|key)",
    "(kampagne|campagne|campa[nñ]a|campanha|campagna)(_?(id|name))?",
)
DATE = (
    "date|day|week|dt|ds|timestamp|time|datetime",
    "(event|log|report|test|week)_?(date|day|time|start|at)",
    "week_?(start|starting|beginning|commencing|of|end|ending|ended)(_date)?",
)
OUTCOME = (
    "outcome|y",
    "(net_|total_)?(revenue|sales|spend|gmv|profit|margin)(_usd|_eur|_gbp)?",
    "amount|value",
    "conversions?|converted|purchased?|purchases|orders?|bought",
    "visit(s|ed)?|click(s|ed)?",
)

# Of experiments.
PLAIN_ARM = (
    "arm|variant|variation|treatment|treated|treat|assignment|assigned|condition|holdout|control",
    r"(test|treatment|experiment|ab)_?(group|arm|cell)|(is|in)_(treat\w*|holdout|control|test)",
    "(is_)?(ctrl|withheld|held_?out)|kontrollgruppe",
)
ARM = (*PLAIN_ARM, "group|cell|z|w")
# What a yes/no column is called after what the treated got.
INTERVENTION = (
    r"((is|got|was|received|sent|no)_)?(promo(tion)?|offer|coupon|voucher|discount|e?_?mail(ed|ing)?"
    r"|sms|push|catalog(ue)?|reminder|nudge|intervention|campaign|test|targeted|contacted)(_sent)?",
)
CONTROL_LABEL = (r"(.+_)?(control(_?(group|\d))?|hold_?out)|ctrl|ctl|placebo|untreated",)
# These mark a control only in a column that holds arms by some other sign.
NO_TREATMENT_LABEL = (r"no_.+|none|baseline",)
POSSIBLE_CONTROL_LABEL = (
    *NO_TREATMENT_LABEL,
    r"(not|non|without)_.+|unexposed|(old|original|current|existing|default|legacy)(_.+)?|off|psa"
    r"|bau",
)
TREATED_LABEL = (r"(test|treat(ed|ment)?|exposed|experiment(al)?|target(ed)?)(_?(group|\w))?|t",)
YES_NO_TRAIT = (
    r"(is|has)_.+|.*(member|premium|vip|subscri|newsletter|newbie|returning|opt_?in).*",
)
TRAIT_LABEL = (
    "f|m|(fe)?male|(wo)?m[ae]n|(north|south)?_?(east|west)?|central|urban|suburban|rural|ios"
    "|android|web|app|mobile|desktop|tablet|other|unknown",
)
LETTERED_LABEL = (r"((variant|variation|group|arm|cell|version)_?)?[a-e]|old|new|on|off",)
RESPONSE = ("visit(s|ed)?", "click(s|ed)?|open(s|ed)?|respon(se|ded)")
EXPOSED = ("exposed|saw_ad|reached",)
STRATUM = ("stratum|strata|block",)
PROBABILITY = ("(treat(ment)?_|assignment_)?(probability|prob|propensity)",)
CLUSTER = ("cluster(_?id)?",)

# Of assignments, whose table has so few columns that a vaguer name will do for the arm.
ASSIGNED_ARM = (
    *ARM,
    r"(\w+_)?(arm|variant|variation|treatment|group|cell|bucket)(_?(id|name|key|label))?",
    "version|split",
)
NOT_AN_ARM = (r"(ad|age|income|customer|product|price|item|creative)_?(group|bucket|variant)\w*",)
ASSIGNMENT_DATE = (
    r"\w*(assign|enrol|enter|entry|expos|bucket|alloc|random|sen[dt])\w*",
    *DATE,
    r"(?!\w*(sign|birth|dob|regist|since|last|end|updat|order|purchas|conver)).*",
)

# Of totals per arm.
_PEOPLE = f"({_PERSON}|recipient|participant|player|subject)s|people"
COUNT = (
    rf"((n|num|number_of|total|unique|assigned)_?)?({_PEOPLE})(_count)?|({_PERSON})_count",
    "n|count|size|(sample|group|arm|audience)_size|assigned|sent|trials|population",
)
DEVIATION = (r"(\w+_)?(sd|std|stdev|stddev|std_dev|standard_deviation)(_\w+)?",)
AVERAGE = (r"(\w+_)?(mean|avg|average|rate|cr|cvr|ctr|aov|arpu|per|pct|percent)(_\w+)?|.*%.*",)
CONVERTERS = (
    r"((n|num|total)_)?(conversions?|converted|converters|buyers|purchasers|successes)",
    r"((n|num|total)_)?(purchased?|purchases|orders?|sign_?ups|clicks?)",
)

# Of events.
_EVENT = "order|transaction|txn|trans|purchase|event|conversion|invoice|basket|receipt|payment|sale"
ORDER_ID = (rf"({_EVENT})_?(id|key|no|number|uuid|ref)|order|transaction|invoice",)
EVENT_ID = (*ORDER_ID, "id|uuid")
LINE_ID = (r"(order_?)?(line|line_?item|item|position)_?(id|key|uuid)",)
QUANTITY = (r"((line_?)?item_?)?(qty|quantity)",)
PRICE = (r"((unit|item|line_?item|list|product)_?)?price(_(usd|eur|gbp))?",)
CURRENCY = (r"currency(_?code)?|ccy|w(ä|ae?)hrung|devise|moneda",)
CONVERTED = (r".*(usd|eur|gbp|base|converted|reporting).*",)
REFUNDED = (r"(total_|amount_)?refund(ed|s)?(_(amount|value|total))?",)
_MONEY = "revenue|sales|spend|spent|gmv|amount|amt|value|total|rev"
VALUE = (
    rf"((net|total|gross|grand|line|{_EVENT})s?_?)?({_MONEY})(_?(value|amount|price|paid))?"
    r"(_\(?(usd|eur|gbp|cents)\)?)?",
    "outcome|y|profit|margin|subtotal|price|paid",
    "conversions?|converted|purchased?|purchases|orders|bought",
)
# The names that settle the outcome of a test or of logs. Visits and clicks lead up to one.
MAIN_OUTCOME = (
    OUTCOME[0],
    "(net_|total_)?(revenue|sales|gmv)(_usd|_eur|_gbp)?",
    *OUTCOME[1:3],
    VALUE[0],
    OUTCOME[3],
)
NOT_A_VALUE = (
    r".*(disc|tax|vat|ship|fee|cost|coupon|qty|quantity|weight|duration|seconds|score|rating).*",
    r"lat(itude)?|lon(gitude)?|lng|age|.*(id|code|zip|number|_no)",
)
ANY_DATE = (r".*(date|time|timestamp)(_utc)?|(.*_)?(at|on|ts|dt|ds|day)",)
SIGN_UP_DATE = (r"\w*(sign|join|regist|since|acqui|opened|first_seen)\w*",)
CREATION_DATE = (r"\w*creat\w*",)
EVENT_DATE = (
    rf"({_EVENT}|ordered|purchased|converted|paid)_?(date|day|time|timestamp|datetime|at|on|ts|dt)",
    *DATE,
    r"(?!\w*(sign|join|regist|since|birth|dob|first|last|end|updat|ship|deliver|refund|cancel)).*",
)
EVENT_KIND = (rf"(({_EVENT}|financial)_?)?(status|state|type|kind)|event(_?name)?|action",)

# Of estimates made elsewhere.
METHOD = ("method|estimator|model",)

# Of campaigns.
WEIGHT = ("weight|importance",)
TEST_COST = ("test_?cost",)
SPEND = ("(weekly_)?(ad_|media_)?(spend|cost)(_per_week|_weekly)?(_usd|_eur|_gbp)?",)
OTHER_SPEND = (r"(\w+_)?(spend|spent|budget)(_\w+)?|(daily|monthly|total)_cost",)
MARGIN = ("(gross_|profit_|contribution_)?margin(_pct|_percent|_rate)?",)
FIRST_DAY = (r"\w*(start|begin|from|launch|first)\w*",)
LAST_DAY = (r"(\w+_)?(end|stop|until|finish|last)\w*|(\w+_)?to(_\w+)?",)

_POST_TREATMENT_WORD = re.compile(
    r"(^|_)(post|after|next|outcome|visit|click|open|conver|purchas|order|bought|revenue|sales"
    r"|spen[dt]|amount|gmv|profit|respon|redeem|redemption|churn|retain|retention|unsub|session"
    r"|impression|expos|view|cart|checkout|earn)"
)
_GOAL_WORD = re.compile(
    r"(?:^|_)(outcome|conver|purchas|order|bought|revenue|sales|spen[dt]|amount|gmv|profit|churn"
    r"|retain|retention|earn)"
)
_PRE_TREATMENT_WORD = re.compile(
    r"(^|_)(pre|prior|past|prev|previous|last|before|hist\w*|baseline|lag\w*|since|recency)(_|\d|$)"
)
# A table of customers is a snapshot, in which "last" and "since" count from the day of the export.
_RUNNING_WORD = re.compile(
    r"(^|_)(lifetime|ltv|clv|total|cumulative|last|latest|current|recent|recency|frequency|since"
    r"|to_date|ytd|tier|loyalty|points|balance|active)(_|\d|$)"
)
_UP_TO_NOW_WORD = re.compile(
    r"(^|_)(lifetime|ltv|clv|cumulative|to_date|ytd|(last|latest)_(order|purchase)_(value|amount))"
    r"(_|\d|$)"
)
_EARLIER_WORD = re.compile(r"(^|_)(pre|prior|before|baseline|at_(signup|assignment|entry))(_|\d|$)")
_TRAIT_WORD = re.compile(
    r"(^|_)(age|birth|gender|sex|female|male|country|region|state|province|city|zip|postcode|geo"
    r"|market|area|urban|rural|language|locale|timezone|income|education|occupation|marital"
    r"|married|household|home|homeowner|kids|children|device|platform|os|browser|industry"
    r"|acquisition|signup|source|channel|cohort|tenure)(_|\d|$)"
)


def is_named(column: str, patterns: tuple[str, ...]) -> bool:
    """Whether a column's whole name, or a label, fits any of the patterns."""
    return any(re.fullmatch(pattern, fold_name(column)) for pattern in patterns)


def sounds_running(column: str) -> bool:
    """Whether a column's name suggests a figure that is kept up to date, as a lifetime total is."""
    name = fold_name(column)
    return bool(_RUNNING_WORD.search(name)) and not _EARLIER_WORD.search(name)


def sounds_up_to_now(column: str) -> bool:
    """Whether a column's name suggests that it holds the outcome of its own row's week too."""
    name = fold_name(column)
    return bool(_UP_TO_NOW_WORD.search(name)) and not _EARLIER_WORD.search(name)


def sounds_fixed(column: str) -> bool:
    """Whether a column's name says that no campaign can have changed it."""
    name = fold_name(column)
    if _EARLIER_WORD.search(name):
        return True
    may_change = _RUNNING_WORD.search(name) or _POST_TREATMENT_WORD.search(name)
    return bool(_TRAIT_WORD.search(name)) and not may_change


def sounds_pre_treatment(column: str) -> bool:
    """Whether a column's name says that it was measured before treatment."""
    return bool(_PRE_TREATMENT_WORD.search(fold_name(column)))


def sounds_baseline(column: str) -> bool:
    """Whether a column's name says that it is a fixed trait, or was measured before treatment."""
    return sounds_fixed(column) or sounds_pre_treatment(column)


def goal_word(column: str) -> str | None:
    """The word of a column's name that says what a campaign is run for, if it has one."""
    found = _GOAL_WORD.search(fold_name(column))
    return found[1] if found else None


def sounds_post_treatment(column: str) -> bool:
    """Whether a column's name suggests a result, and does not say that it came before."""
    return bool(_POST_TREATMENT_WORD.search(fold_name(column))) and not sounds_pre_treatment(column)
