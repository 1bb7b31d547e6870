"""Bisection on a question whose answer changes only once."""

from bisect import bisect_left
from collections.abc import Callable


def first_true(holds: Callable[[int], bool], low: int, high: int) -> int:
    """The least integer above `low` that `holds`. It is taken that `low` does not and `high` does."""
    return low + 1 + bisect_left(range(low + 1, high), True, key=holds)


def last_true(holds: Callable[[int], bool], low: int, high: int) -> int:
    """The greatest integer below `high` that `holds`. It is taken that `low` does and `high` does not."""
    return first_true(lambda middle: not holds(middle), low, high) - 1


def bisect(holds: Callable[[float], bool], low: float, high: float, tolerance: float) -> tuple[float, float]:
    """A number that `holds` and a greater one that does not, at most `tolerance` apart or else adjacent floats.

    It is taken that `low` does and `high` does not.
    """
    while high - low > tolerance and low < (middle := (low + high) / 2) < high:
        if holds(middle):
            low = middle
        else:
            high = middle
    return low, high
