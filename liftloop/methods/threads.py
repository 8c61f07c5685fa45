"""Limits a method to one BLAS thread.

Many methods are thousands of small matrix products. On a busy machine, threads make those far
slower.
"""

from collections.abc import Callable
from functools import cache, wraps
from typing import ParamSpec, TypeVar

from threadpoolctl import ThreadpoolController

Arguments = ParamSpec("Arguments")
Output = TypeVar("Output")

_controller = cache(ThreadpoolController)  # finding the libraries takes longer than a small fit


def single_threaded(function: Callable[Arguments, Output]) -> Callable[Arguments, Output]:
    """Decorates `function` to run on one BLAS thread.

    That also makes its rounding the same on any number of cores.
    """

    @wraps(function)
    def limited(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Output:
        with _controller().limit(limits=1, user_api="blas"):
            return function(*args, **kwargs)

    return limited
