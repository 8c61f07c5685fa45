"""How many standard errors an interval reaches to each side of its estimate."""

from typing import Any

from scipy.special import ndtri, stdtrit


def normal_quantile(level: float) -> float:
    """The reach of a two-sided normal interval at `level`, such as 1.96 at 0.95."""
    return float(ndtri((1 + level) / 2))


def t_quantile(level: float, df: Any) -> Any:
    """The reach of a two-sided Student interval at `level`.

    Args:
        level: The confidence level, such as 0.95.
        df: Degrees of freedom: a number, an array or a series. The result has the same form.
    """
    return stdtrit(df, (1 + level) / 2)


Z95 = normal_quantile(0.95)
