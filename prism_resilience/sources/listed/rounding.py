"""The fraction that a rounded cost stands for.

Costs are added exactly and held against a bound, so three steps of 0.6666666667 would miss the bound 2.
"""

import math
from fractions import Fraction

import numpy as np

from prism_resilience.sources.listed.listing import ListedNumbers

DOUBLE_DIGITS = 14
"""Those of a double that a few sums and products leave intact."""
_SPARE_DIGITS = 2
"""A fraction must be shorter by so many digits than the rounded number. One as long is near any number by chance."""


def unrounded(amounts: ListedNumbers, digits: int) -> tuple[ListedNumbers, dict[Fraction, Fraction]]:
    """The amounts as the fractions that they stand for, and by written value those that differ from it."""
    used, which = np.unique(amounts.which, return_inverse=True)
    distinct, alike = np.unique(amounts.written[used], return_inverse=True)
    written = [Fraction(repr(each)) if isinstance(each, float) else each for each in distinct.tolist()]
    meant = [_meant(each, digits) for each in written]
    changes = {before: after for before, after in zip(written, meant, strict=True) if before != after}
    return ListedNumbers(np.array(meant, object), alike[which]) if changes else amounts, changes


def _meant(value: Fraction, digits: int) -> Fraction:
    if value.denominator == 1:
        return value
    size = abs(value)
    exponent = math.floor(math.log10(size.numerator) - math.log10(size.denominator))
    margin = Fraction(10) ** (exponent + 1 - digits) / 2
    simplest = _simplest_between(size - margin, size + margin)
    if simplest.numerator * simplest.denominator > 10 ** (digits - _SPARE_DIGITS):
        return value
    return simplest if value > 0 else -simplest


def _simplest_between(low: Fraction, high: Fraction) -> Fraction:
    """The one with the least denominator, by the continued fraction that the two positive ends share."""
    if math.ceil(low) <= high:
        return Fraction(math.ceil(low))
    whole = math.floor(low)
    return whole + 1 / _simplest_between(1 / (high - whole), 1 / (low - whole))
