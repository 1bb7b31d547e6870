"""What PRISM's operators and functions do, on arrays.

A bool is an array of bools, an int one of int64, and a double one of float64 or of rationals. An array of length 1
stands for the same value in every row.
"""

from collections.abc import Callable
from fractions import Fraction
from functools import reduce
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from prism_resilience.language.limits import LARGEST_INT, MAX_RATIONAL_BITS, SMALLEST_INT
from prism_resilience.language.syntax import INDEX, SAME, Value

Array: TypeAlias = NDArray[Any]
Rational: TypeAlias = Callable[[int, int], Any]
"""Makes a rational of a numerator and a denominator: `Fraction` or `flint.fmpq`."""

_PLAIN: dict[str, Callable[..., Array]] = {
    "+": np.add, "-": np.subtract, "*": np.multiply, "min": np.minimum, "max": np.maximum,
    "=": np.equal, "<=>": np.equal, "!=": np.not_equal,
    "<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal,
}  # fmt: skip
_WITHOUT_EXACT = "Write the value as a fraction, or run without --exact."


class Undefined(Exception):
    """An operation has no value in some row."""

    def __init__(self, row: int, what: str, mend: str) -> None:
        self.row = row
        self.what = what
        self.mend = mend


class Arithmetic(NamedTuple):
    """How doubles are computed."""

    rational: Rational | None = None
    """None for floating point."""
    decides_in_floats: bool = False
    """Whether conditions and roundings come out as in floating point, although the result is rational."""

    def literal(self, value: Value) -> Array:
        if not isinstance(value, Fraction):
            return np.array([value], bool if isinstance(value, bool) else np.int64)
        if self.rational:
            return np.array([self.rational(value.numerator, value.denominator)], object)
        return np.array([nearest_float(value)])

    def doubles(self, values: Array) -> Array:
        """Ints as doubles; doubles as they are."""
        if values.dtype.kind != "i":
            return values
        if self.rational is None:
            return values.astype(float)
        distinct, which = np.unique(values, return_inverse=True)
        return np.array([self.rational(value, 1) for value in distinct.tolist()], object)[which]

    def apply(self, name: str, operands: list[Array], long_ints: bool = False) -> Array:
        """Any operation but the lazy `&`, `|`, `=>` and `? :`."""
        first = operands[0]
        if name == "!":
            return ~first
        if name in ("floor", "ceil", "round"):
            return first if first.dtype.kind == "i" else _rounded(name, first)
        if name in ("/", "log") or any(operand.dtype.kind in "fO" for operand in operands):
            operands = [self.doubles(operand) for operand in operands]
        if name == "-" and len(operands) == 1:
            result = -first
        elif name in _PLAIN:
            result = reduce(_PLAIN[name], operands)
        else:
            return _PARTIAL[name](*operands)
        if name not in "+-*" or result.dtype.kind != "i":
            return result
        if long_ints:
            _refuse_past_64_bits(reduce(_PLAIN[name], (operand.astype(float) for operand in operands)))
            return result
        return _within_32_bits(result)


FLOATS = Arithmetic()
PRECISE = Arithmetic(Fraction, decides_in_floats=True)
"""What floating point approximates: PRISM's decisions, and no rounding in the result."""


def exact_arithmetic() -> Arithmetic:
    from flint import fmpq

    return Arithmetic(fmpq)


def nearest_float(value: Any) -> float:
    """The double nearest to a rational, or an infinity."""
    try:
        return int(value.numerator) / int(value.denominator)
    except OverflowError:
        return np.inf if value > 0 else -np.inf


def show_number(value: Any) -> str:
    """A value as a message shows it."""
    if isinstance(value, float):
        return "not a number" if np.isnan(value) else f"{value:.12g}"
    return str(value).lower() if not hasattr(value, "denominator") or bits(value) < 400 else "a very long fraction"


def bits(value: Any) -> int:
    return max(int(value.numerator).bit_length(), int(value.denominator).bit_length())


def _refuse(wrong: Array, values: Array, what: str, mend: str) -> None:
    """Raise for the first wrong row, whose value fills the gap in `what`."""
    if wrong.any():
        row = int(wrong.argmax())
        raise Undefined(row, what.format(show_number(values[row % len(values)])), mend)


def _within_32_bits(values: Array) -> Array:
    fitting = (values >= SMALLEST_INT) & (values <= LARGEST_INT)
    mend = "For a larger number use a double: write 2.0 for 2."
    _refuse(~fitting, values, "integer overflow: the result, {}, does not fit PRISM's 32-bit int", mend)
    return values.astype(np.int64, copy=False)


def _refuse_past_64_bits(estimates: Array) -> None:
    what = "integer overflow: the result, {}, does not fit in 64 bits"
    _refuse(np.abs(estimates) >= 2.0**63, estimates, what, "For a larger number use a real: write 2.0 for 2.")


def _rounded(name: str, values: Array) -> Array:
    if values.dtype == object:
        # A half is rounded up, also below zero.
        rule = {
            "floor": lambda p, q: p // q,
            "ceil": lambda p, q: -(-p // q),
            "round": lambda p, q: (2 * p + q) // (2 * q),
        }
        return _within_32_bits(np.array([rule[name](int(x.numerator), int(x.denominator)) for x in values], object))
    if name == "round":
        # Java's Math.round, which PRISM calls, takes NaN to 0.
        values = np.where(np.isnan(values), 0, values)
        return _within_32_bits(np.floor(values) + (values - np.floor(values) >= 0.5))
    _refuse(~np.isfinite(values), values, f"the argument of {name} is {{}}", "Is there a division by zero?")
    return _within_32_bits(np.floor(values) if name == "floor" else np.ceil(values))


def _quotient(dividend: Array, divisor: Array) -> Array:
    if divisor.dtype == object:
        _refuse(divisor == 0, divisor, "division by zero", "Rule this case out with the guard or with '? :'.")
    quotient: Array = dividend / divisor
    return quotient


def _modulo(dividend: Array, divisor: Array) -> Array:
    _refuse(divisor <= 0, divisor, "mod by {}: the divisor must be positive", "Rule this case out with the guard.")
    remainder: Array = dividend % divisor
    return remainder


def _index(index: Array, length: Array) -> Array:
    what = f"the index {{}} is outside this array of {length[0] if len(length) else 0} elements"
    _refuse((index < 0) | (index >= length), index, what, "Rule this case out with the guard.")
    return index


def _same(one: Array, other: Array) -> Array:
    one, other = np.broadcast_arrays(one, other)
    if (differs := one != other).any():
        row = int(differs.argmax())
        what = f"this variable is assigned twice at once, to {show_number(one[row])} and to {show_number(other[row])}"
        raise Undefined(row, what, 'Keep one of the two or, on an edge, give one a higher "index".')
    return one


def _power(base: Array, exponent: Array) -> Array:
    if base.dtype.kind == "i":
        mend = "Make the base a double: pow(2.0, -1)."
        _refuse(exponent < 0, exponent, "an int cannot be raised to the negative power {}", mend)
        return _within_32_bits(np.rint(np.power(base.astype(float), exponent)))
    if base.dtype != object:
        # Unlike C's pow, Java's has no value for 1 to an infinite or undefined power.
        return np.where((np.abs(base) == 1) & ~np.isfinite(exponent), np.nan, np.power(base, exponent))
    powers = np.empty(np.broadcast(base, exponent).shape, object)
    for row, (x, n) in enumerate(np.broadcast(base, exponent)):
        powers[row] = _rational_power(x, n, row)
    return powers


def _rational_power(base: Any, exponent: Any, row: int) -> Any:
    if exponent.denominator != 1:
        base = _rational_root(base, exponent, row)
    if base == 0 and exponent < 0:
        raise Undefined(row, "division by zero: 0 to a negative power", "Rule this case out with the guard.")
    whole = int(exponent.numerator)
    if max(bits(base) - 1, 0.001) * abs(whole) > MAX_RATIONAL_BITS:
        raise Undefined(row, f"this power is past the limit of {MAX_RATIONAL_BITS:,} bits", "Run without --exact.")
    return base**whole


def _rational_root(base: Any, exponent: Any, row: int) -> Any:
    """The root that the exponent's denominator asks for, if it is rational."""
    degree = int(exponent.denominator)
    if base in (0, 1):
        return base
    # Any other power has more bits than its degree.
    if base > 0 and degree < bits(base):
        from flint import fmpz

        root = type(base)(*(int(fmpz(int(part)).root(degree)) for part in (base.numerator, base.denominator)))
        if root**degree == base:
            return root
    raise Undefined(row, f"the fractional power {show_number(exponent)} cannot be computed exactly", _WITHOUT_EXACT)


def _logarithm(value: Array, base: Array) -> Array:
    if value.dtype == object:
        _refuse(np.ones(len(value), bool), value, "log cannot be computed exactly", _WITHOUT_EXACT)
        return value
    return np.where((base > 0) & (base != 1) & np.isfinite(base), np.log(value) / np.log(base), np.nan)


_PARTIAL: dict[str, Callable[[Array, Array], Array]] = {
    "/": _quotient,
    "pow": _power,
    "mod": _modulo,
    "log": _logarithm,
    INDEX: _index,
    SAME: _same,
}
"""The operations that have no value for some operands."""
