"""Numbers as they stand in a reason."""

ALL_SPEND_TESTED = (
    "Without logs, all of a campaign's spend is taken to have gone to its tests' treated units. "
    "If it reached others too, set `[fusion] tested_share`."
)


def amount(money: float) -> str:
    """An amount, in whole units unless it is small."""
    return f"{money:,.0f}" if abs(money) >= 100 else f"{money:.2f}"


def chance(probability: float) -> str:
    """A chance in percent, which never reads as certain."""
    if probability > 0.99:
        return "over 99%"
    return "under 1%" if probability < 0.01 else f"{probability:.0%}"
