"""Interval arithmetic: bounds on an expression's value in many boxes of valuations at once.

Ints and bools have exact bounds. Those of a double are rounded outwards, so they hold in floating point and for
rationals alike, and both are NaN where nothing is known.
"""

from collections.abc import Callable, Mapping
from functools import reduce
from typing import TypeAlias

import numpy as np

from prism_resilience.language.evaluation import Fault, States
from prism_resilience.language.limits import LARGEST_INT, SMALLEST_INT
from prism_resilience.language.operations import Array, nearest_float
from prism_resilience.language.program import Program
from prism_resilience.language.syntax import INDEX, SAME, Expression, Literal, Name, Type
from prism_resilience.language.traversal import fold, names_behind, names_in
from prism_resilience.language.typing_rules import operation

Interval: TypeAlias = tuple[Array, Array]
"""The lowest and the highest value in each box, with 0 for false and 1 for true."""

_SLACK = 1e-13
"""Far more than one operation's relative rounding error."""


def truth_bounds(condition: Expression, program: Program, boxes: Mapping[str, Interval]) -> Interval:
    """Per box, whether the condition surely holds throughout, and whether it may hold. One entry may stand for all."""
    surely, possibly = value_bounds(condition, program, boxes)
    return surely != 0, possibly != 0


def value_bounds(expression: Expression, program: Program, boxes: Mapping[str, Interval]) -> Interval:
    """`boxes` has the variables, and may have constants. Those that are defined from these follow."""
    known = dict(boxes)

    def combine(node: Expression, parts: list[Interval]) -> Interval:
        if isinstance(node, Name) and node.name in known:
            return known[node.name]
        is_leaf = isinstance(node, Name | Literal)
        bounds = _constant(node, program) if is_leaf else _RULES[operation(node)](*parts)
        return _settled(_unknown_past_32_bits(bounds) if program.long_ints else bounds)

    definitions = program.formulas if program.constants.keys().isdisjoint(boxes) else program.definitions
    behind = names_behind(expression, definitions) - known.keys()
    with np.errstate(all="ignore"):
        for name, definition in definitions.items():
            if name in behind and (name in program.formulas or not names_in(definition).isdisjoint(known)):
                known[name] = fold(definition, combine)
        return fold(expression, combine)


def _constant(node: Expression, program: Program) -> Interval:
    try:
        value = States(program, {}).compact(node)
    except Fault:
        is_bool = isinstance(node, Name) and program.types[node.name] == Type.BOOL
        return (np.array([False]), np.array([True])) if is_bool else (np.array([np.nan]),) * 2
    return (np.array([nearest_float(value[0])]) if value.dtype == object else value,) * 2


def _unknown_past_32_bits(bounds: Interval) -> Interval:
    low, high = bounds
    if low.dtype.kind != "i" or (fits := (low >= SMALLEST_INT) & (high <= LARGEST_INT)).all():
        return bounds
    return np.where(fits, low, np.nan), np.where(fits, high, np.nan)


def _settled(bounds: Interval) -> Interval:
    low, high = bounds
    if low.dtype.kind == "b":
        return low.astype(np.int64), high.astype(np.int64)
    if low.dtype.kind == "i":
        return _ints(low, high)
    size = np.maximum(np.abs(low), np.abs(high))
    margin = np.where(np.isfinite(size), size * _SLACK + np.finfo(float).tiny, np.nan)
    return low - margin, high + margin


def _ints(low: Array, high: Array) -> Interval:
    # An int beyond these ends is an error, whatever the bounds say.
    low = np.fmin(np.fmax(np.ceil(low.astype(float)), SMALLEST_INT), LARGEST_INT)
    high = np.fmax(np.fmin(np.floor(high.astype(float)), LARGEST_INT), SMALLEST_INT)
    return low.astype(np.int64), high.astype(np.int64)


def _hull(values: list[Array], valid: Array | None = None) -> Interval:
    low = reduce(np.minimum, values)
    high = reduce(np.maximum, values)
    return (low, high) if valid is None else (np.where(valid, low, np.nan), np.where(valid, high, np.nan))


def _least(*parts: Interval) -> Interval:
    return reduce(np.minimum, (low for low, _ in parts)), reduce(np.minimum, (high for _, high in parts))


def _greatest(*parts: Interval) -> Interval:
    return reduce(np.maximum, (low for low, _ in parts)), reduce(np.maximum, (high for _, high in parts))


def _not(a: Interval) -> Interval:
    return a[1] == 0, a[0] == 0


def _equal(a: Interval, b: Interval) -> Interval:
    return (a[1] <= b[0]) & (b[1] <= a[0]), ~((a[0] > b[1]) | (b[0] > a[1]))


def _less(a: Interval, b: Interval) -> Interval:
    return a[1] < b[0], ~(a[0] >= b[1])


def _minus(a: Interval, b: Interval | None = None) -> Interval:
    return (-a[1], -a[0]) if b is None else (a[0] - b[1], a[1] - b[0])


def _quotient(a: Interval, b: Interval) -> Interval:
    return _hull([x / y for x in a for y in b], (b[0] > 0) | (b[1] < 0))


def _power(base: Interval, exponent: Interval) -> Interval:
    if base[0].dtype.kind == "i" and exponent[0].dtype.kind == "i":
        nearest = np.clip(0, *base)
        # With one exponent the extremes lie at the ends and at 0. With several, the sign may alternate.
        valid = (exponent[0] >= 0) & ((base[0] >= 0) | (exponent[0] == exponent[1]))
        powers = [np.rint(np.power(x.astype(float), n)) for x in (*base, nearest) for n in exponent]
        return _ints(*_hull(powers, valid))
    powers = [np.power(x.astype(float), n) for x in base for n in exponent]
    return _hull(powers, (base[0] > 0) & np.isfinite(exponent[0]))


def _logarithm(a: Interval, base: Interval) -> Interval:
    return _quotient(*(_settled((np.log(low), np.log(high))) for low, high in (a, base)))


def _modulo(dividend: Interval, divisor: Interval) -> Interval:
    a = _ints(*dividend)
    n = _ints(*divisor)
    (first, low), (last, high) = (np.divmod(end, np.maximum(n[0], 1)) for end in a)
    rising = (first == last) & (n[0] == n[1])
    # A divisor that may be 0 or less settles nothing, so that the fault is met and reported.
    return (
        np.where(n[0] > 0, np.where(rising, low, 0), SMALLEST_INT),
        np.where(n[0] > 0, np.where(rising, high, n[1] - 1), LARGEST_INT),
    )


def _either(condition: Interval, a: Interval, b: Interval) -> Interval:
    surely, possibly = condition
    hull = _hull([*a, *b])
    low, high = (np.where(surely, a[end], np.where(possibly, hull[end], b[end])) for end in (0, 1))
    return low, high


_RULES: dict[str, Callable[..., Interval]] = {
    "!": _not,
    "&": _least,
    "|": _greatest,
    "=>": lambda a, b: _greatest(_not(a), b),
    "<=>": _equal,
    "=": _equal,
    "!=": lambda a, b: _not(_equal(a, b)),
    "<": _less,
    "<=": lambda a, b: _not(_less(b, a)),
    ">": lambda a, b: _less(b, a),
    ">=": lambda a, b: _not(_less(a, b)),
    "+": lambda a, b: (a[0] + b[0], a[1] + b[1]),
    "-": _minus,
    "*": lambda a, b: _hull([x * y for x in a for y in b]),
    "/": _quotient,
    "pow": _power,
    "log": _logarithm,
    "min": _least,
    "max": _greatest,
    "mod": _modulo,
    "floor": lambda a: _ints(np.floor(a[0]), np.floor(a[1])),
    "ceil": lambda a: _ints(np.ceil(a[0]), np.ceil(a[1])),
    "round": lambda a: _ints(np.floor(a[0] + 0.5), np.floor(a[1] + 0.5)),
    "?": _either,
    INDEX: lambda index, _: index,
    SAME: lambda value, _: value,
}
