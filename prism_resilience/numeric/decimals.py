"""Short decimals on a chosen side of a number, so that a figure that is shown can be given back."""

import math
from fractions import Fraction

from prism_resilience.numeric.arithmetic import FLOATING, fraction
from prism_resilience.numeric.arrays import Number


def last_digit(amount: Fraction, digits: int) -> Fraction:
    """The unit of the last of so many significant digits of a positive amount."""
    exponent = math.floor(math.log10(amount.numerator) - math.log10(amount.denominator))
    return Fraction(10) ** (exponent + 1 - digits)


def rounded_up(amount: Fraction, digits: int) -> Fraction:
    step = last_digit(amount, digits)
    return math.ceil(amount / step) * step


def threshold_below(best: Number, digits: int) -> Fraction:
    """A threshold that can be met if `best` can, with so many digits of the smaller of p and 1 - p.

    The solvers take a chance within rounding of a threshold to meet it, so the float 0.27749999999999997 gives 0.2775.
    """
    is_float = isinstance(best, float)
    value = Fraction(repr(float(best))) if is_float else fraction(best)
    margin = min(value, 1 - value)
    if margin <= 0:
        return value
    step = last_digit(margin, digits)
    allowance = margin * Fraction(FLOATING.tie) / 10 if is_float else 0
    return min(math.floor((value + allowance) / step), round(value / step)) * step
