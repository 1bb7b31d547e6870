"""The two kinds of number, and every tolerance of floating point with its reason."""

from collections.abc import Iterable
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from prism_resilience.numeric.arrays import Number, Numbers


class Tolerances(NamedTuple):
    """How far floating point is trusted. In exact arithmetic all are 0."""

    residual: Number = 2e-14
    """A linear solve ends when its answer is exact for probabilities changed by this share: a few roundings."""
    improvement: Number = 1e-12
    """A move must beat the present one by this share of the terms compared, well above `residual`, so ties hold."""
    tie: Number = 1e-10
    """A chance this close to the threshold, relatively, equals it. Covers the rounding of a million cost epochs."""
    check: Number = 1e-9
    """What the self-check allows, relative to the allowed miss chance and to the largest payoff."""
    tiny: Number = 1e-200
    """Positive chances are kept at least this large, so that underflow never makes the possible impossible."""
    horizon: Number = 1e-18
    """One over the most steps across which a pair of doubles still shows differences of the size of `tie`."""
    zero: Number = 0.0
    one: Number = 1.0
    """0 and 1 in the same arithmetic, for kernels: a quotient of Python's integers would be a float."""


FLOATING = Tolerances()


def is_exact(values: Numbers) -> bool:
    return bool(values.dtype == object)


def tolerances(like: Numbers) -> Tolerances:
    return Tolerances(*numbers([0, 0, 0, 0, 0, 0, 0, 1], exact=True)) if is_exact(like) else FLOATING


def number(value: Fraction | int | float, exact: bool) -> Number:
    """`value` as a rational or a float. A float becomes the rational that it is, digit for digit."""
    if not exact:
        return float(value)
    from flint import fmpq

    return fmpq(*value.as_integer_ratio())


def numbers(values: Iterable[Fraction | int | float], exact: bool) -> Numbers:
    return np.array([number(value, exact) for value in values], object if exact else float)


def filled(length: int, value: Fraction | int | float, like: Numbers) -> Numbers:
    """An array of one value, in the arithmetic of `like`."""
    return np.full(length, number(value, is_exact(like)), like.dtype)


def fraction(value: Number) -> Fraction:
    """The exact value of either kind of number."""
    if isinstance(value, float | int):
        return Fraction(value)
    return Fraction(int(value.numerator), int(value.denominator))


def floats(values: Numbers) -> Numbers:
    return values.astype(float, copy=False)
