"""Bounds on an expression throughout a box of constants, which keep how it depends on them.

A point of the box is a mean of its corners, with the weights of multilinear interpolation. An `Enclosure` of f has a
low and a high value per corner, whose means bound f at every point. All expressions use the same weights, so q and 1-q
stay opposed. An expression that is affine in each constant is enclosed exactly, and a smooth one to second order in the
width of the box: with E for the mean over the corners, and D_k for the largest difference along constant k,

    |E(f) E(g) - E(f g)| <= sum_k D_k(f) D_k(g) / 4,        |h(E(f)) - E(h(f))| <= max |h''| sum_k D_k(f)^2 / 8.

Both follow from the Efron-Stein inequality. For a constant that divides, as a mean time does in a rate, the weights are
taken along its reciprocal. Every operation rounds outwards, and NaN stands for no knowledge.
"""

from collections.abc import Callable, Collection, Iterable
from functools import reduce
from typing import NamedTuple

import numpy as np

from prism_resilience.language.evaluation import Fault, States
from prism_resilience.language.program import Program
from prism_resilience.language.syntax import Binary, Conditional, Expression, Name
from prism_resilience.language.traversal import Recursion, names_behind, nodes, operands, run
from prism_resilience.language.typing_rules import operation
from prism_resilience.model.intervals import value_bounds
from prism_resilience.model.probabilities import careful_value
from prism_resilience.numeric.arrays import Ints, Mask, Numbers
from prism_resilience.uncertainty.ranges import Box, read_by

_ROUNDING = 2.0**-50
"""Eight times the relative error of one operation, which also covers `pow` and `log`."""


class Enclosure(NamedTuple):
    """Each array has a row per state. `low` and `high` have a column per corner, and the other two have one."""

    low: Numbers
    high: Numbers
    least: Numbers
    most: Numbers
    """Plain bounds for the whole box."""

    def take(self, rows: Ints | Mask) -> "Enclosure":
        return Enclosure(*(part[rows] for part in self))

    def differences(self) -> Numbers:
        """Per row and constant, D_k."""
        rows, corners = self.low.shape
        found = np.zeros((rows, corners.bit_length() - 1))
        for k in range(found.shape[1]):
            along = (np.diff(end.reshape(rows, corners >> k + 1, 2, 1 << k), axis=2) for end in (self.low, self.high))
            found[:, k] = np.maximum(*(np.abs(each).max(axis=(1, 2, 3)) for each in along))
        return _up(found)


def _down(values: Numbers) -> Numbers:
    return np.asarray(values - np.abs(values) * _ROUNDING)


def _up(values: Numbers) -> Numbers:
    return np.asarray(values + np.abs(values) * _ROUNDING)


def _enclosure(low: Numbers, high: Numbers, least: Numbers, most: Numbers) -> Enclosure:
    """Rounded outwards. Where the corners say nothing, or lose the sign, the plain bounds take their place."""
    low = _down(low)
    high = _up(high)
    lowest = low.min(axis=1, keepdims=True)
    highest = high.max(axis=1, keepdims=True)
    least = np.fmax(_down(least), lowest)
    most = np.fmin(_up(most), highest)
    is_plain = ~np.isfinite(highest - lowest) | ((lowest <= 0) & (least > 0))
    return Enclosure(np.where(is_plain, least, low), np.where(is_plain, most, high), least, most)


def flat(least: Numbers, most: Numbers, corners: int) -> Enclosure:
    """From plain bounds per row."""
    least = least.astype(float)[:, None]
    most = most.astype(float)[:, None]
    return _enclosure(np.repeat(least, corners, axis=1), np.repeat(most, corners, axis=1), least, most)


def plus(a: Enclosure, b: Enclosure) -> Enclosure:
    return _enclosure(a.low + b.low, a.high + b.high, a.least + b.least, a.most + b.most)


def times(a: Enclosure, b: Enclosure) -> Enclosure:
    low, high = _hull(x * y for x in (a.low, a.high) for y in (b.low, b.high))
    least, most = _hull(x * y for x in (a.least, a.most) for y in (b.least, b.most))
    covariance = _generously((a.differences() * b.differences()).sum(axis=1, keepdims=True) / 4)
    return _enclosure(_down(low) - covariance, _up(high) + covariance, least, most)


def _generously(remainder: Numbers) -> Numbers:
    return remainder * (1 + 1e-12)


def _hull(values: Iterable[Numbers]) -> tuple[Numbers, Numbers]:
    listed = list(values)
    return reduce(np.minimum, listed), reduce(np.maximum, listed)


def _negated(a: Enclosure) -> Enclosure:
    return Enclosure(-a.high, -a.low, -a.most, -a.least)


def _mapped(a: Enclosure, h: Callable[[Numbers], Numbers], curvature: Callable[[Numbers], Numbers]) -> Enclosure:
    """h(a), where h and h'' are monotone on the positive numbers, and h'' keeps its sign there."""
    lowest = a.low.min(axis=1, keepdims=True)
    lowest = np.where(lowest > 0, lowest, np.nan)
    concave, convex = _hull([curvature(lowest), curvature(a.high.max(axis=1, keepdims=True)), 0 * lowest])
    spread = _generously((a.differences() ** 2).sum(axis=1, keepdims=True) / 8)
    low, high = _hull([h(a.low), h(a.high)])
    least, most = _hull([h(np.where(a.least > 0, a.least, np.nan)), h(a.most)])
    return _enclosure(_down(low) - convex * spread, _up(high) - concave * spread, least, most)


def _power(a: Enclosure, exponent: Numbers) -> Enclosure:
    """For a positive base, and an exponent per row."""
    n = exponent[:, None]
    return _mapped(a, lambda x: x**n, lambda x: n * (n - 1) * x ** (n - 2))


def _reciprocal(a: Enclosure) -> Enclosure:
    minus_one = np.array([-1.0])
    return _either(a.most[:, 0] < 0, _negated(_power(_negated(a), minus_one)), _power(a, minus_one))


def _logarithm(a: Enclosure) -> Enclosure:
    return _mapped(a, np.log, lambda x: -1 / x**2)


def _exponential(a: Enclosure) -> Enclosure:
    spread = _generously((a.differences() ** 2).sum(axis=1, keepdims=True) / 8)
    remainder = np.exp(a.high.max(axis=1, keepdims=True)) * spread
    return _enclosure(_down(np.exp(a.low)) - remainder, np.exp(a.high), np.exp(a.least), np.exp(a.most))


def _either(holds: Mask, a: Enclosure, b: Enclosure) -> Enclosure:
    return Enclosure(*(np.where(holds[:, None], x, y) for x, y in zip(a, b, strict=True)))


def _minimum(a: Enclosure, b: Enclosure) -> Enclosure:
    """The minimum is concave, so the corners bound it from below. From above, either operand does."""
    high = np.where(a.high.sum(axis=1, keepdims=True) <= b.high.sum(axis=1, keepdims=True), a.high, b.high)
    return _enclosure(np.minimum(a.low, b.low), high, np.minimum(a.least, b.least), np.minimum(a.most, b.most))


def dividing(program: Program, expressions: Iterable[Expression]) -> set[str]:
    """The names behind the divisors in these expressions."""
    listed = list(expressions)
    listed += [program.definitions[name] for name in read_by(program, listed) & program.definitions.keys()]
    every = (node for expression in listed for node in nodes(expression))
    return read_by(program, (node.right for node in every if isinstance(node, Binary) and node.operator == "/"))


class Encloser:
    """Encloses expressions in some states. Positive constants among the `divisors` go by their reciprocals."""

    def __init__(self, states: States, box: Box, divisors: Collection[str]) -> None:
        self._states = states
        self._box = box
        self._divisors = divisors
        self._known: dict[tuple[str, bool], Enclosure] = {}

    def enclose(self, expression: Expression) -> Enclosure:
        with np.errstate(all="ignore"):
            return run(self._value(expression, inverted=False))

    def _varies(self, node: Expression) -> bool:
        return not names_behind(node, self._states.program.definitions).isdisjoint(self._box.names)

    def _flat(self, least: Numbers, most: Numbers) -> Enclosure:
        count = self._states.count
        return flat(np.broadcast_to(least, count), np.broadcast_to(most, count), self._box.corners)

    def _value(self, node: Expression, inverted: bool) -> Recursion[Enclosure]:
        """If `inverted`, that of 1 / `node`. It is passed down to the constants, so that 1 / (24 * life) is exact."""
        if not self._varies(node):
            found = self._fixed(node)
        elif isinstance(node, Name):
            if (node.name, inverted) not in self._known:
                self._known[node.name, inverted] = yield self._named(node.name, inverted)
            return self._known[node.name, inverted]
        elif (name := operation(node)) in ("*", "/"):
            left = yield self._value(operands(node)[0], inverted)
            right = yield self._value(operands(node)[1], inverted != (name == "/"))
            return times(left, right)
        elif isinstance(node, Conditional):
            return (yield from self._cases(node, inverted))
        else:
            found = yield from self._applied(node)
        return _reciprocal(found) if inverted else found

    def _fixed(self, node: Expression) -> Enclosure:
        try:
            value = careful_value(node, self._states)
        except Fault:
            # It has no value in a state where a condition above it rules it out.
            return self._plain(node)
        return self._flat(value, value)

    def _bounds(self, node: Expression) -> tuple[Numbers, Numbers]:
        """By plain interval arithmetic."""
        states = self._states
        read = names_behind(node, states.program.definitions)
        boxes = {name: (states.column(name).astype(np.int64),) * 2 for name in read & states.values.keys()}
        for name, (low, high) in self._box.ranges().items():
            boxes[name] = _down(np.array([low])), _up(np.array([high]))
        return value_bounds(node, states.program, boxes)

    def _plain(self, node: Expression) -> Enclosure:
        return self._flat(*self._bounds(node))

    def _named(self, name: str, inverted: bool) -> Recursion[Enclosure]:
        box = self._box
        if name not in box.names:
            defined: Enclosure = yield self._value(self._states.program.definitions[name], inverted)
            return defined
        k = box.names.index(name)
        by_reciprocal = name in self._divisors and box.low[k] > 0
        ends = np.where(np.arange(box.corners) >> k & 1, box.high[k], box.low[k])
        ends = np.tile(1 / ends if by_reciprocal else ends, (self._states.count, 1))
        exact = _enclosure(ends, ends, ends.min(axis=1, keepdims=True), ends.max(axis=1, keepdims=True))
        return exact if inverted == by_reciprocal else _reciprocal(exact)

    def _cases(self, node: Conditional, inverted: bool) -> Recursion[Enclosure]:
        count = self._states.count
        if self._varies(node.condition):
            surely, possibly = (np.broadcast_to(end != 0, count) for end in self._bounds(node.condition))
        else:
            surely, possibly = self._truth(node.condition)
        a = yield self._value(node.then, inverted)
        b = yield self._value(node.otherwise, inverted)
        both = self._flat(np.minimum(a.least, b.least)[:, 0], np.maximum(a.most, b.most)[:, 0])
        return _either(surely, a, _either(possibly, both, b))

    def _truth(self, condition: Expression) -> tuple[Mask, Mask]:
        try:
            holds = self._states.evaluate(condition)
        except Fault:
            surely, possibly = (np.broadcast_to(end != 0, self._states.count) for end in self._bounds(condition))
            return surely, possibly
        return holds, holds

    def _applied(self, node: Expression) -> Recursion[Enclosure]:
        name = operation(node)
        if name not in ("+", "-", "min", "max", "pow", "log"):
            return self._plain(node)
        parts: list[Enclosure] = []
        for operand in operands(node):
            parts.append((yield self._value(operand, inverted=False)))
        if name == "+":
            return plus(*parts)
        if name == "-":
            return _negated(parts[0]) if len(parts) == 1 else plus(parts[0], _negated(parts[1]))
        if name == "min":
            return reduce(_minimum, parts)
        if name == "max":
            return _negated(reduce(_minimum, map(_negated, parts)))
        if name == "log":
            return times(_logarithm(parts[0]), _reciprocal(_logarithm(parts[1])))
        return self._raised(parts[0], parts[1], operands(node)[1])

    def _raised(self, base: Enclosure, power: Enclosure, exponent: Expression) -> Enclosure:
        if self._varies(exponent):
            return _exponential(times(_logarithm(base), power))
        try:
            n = self._states.evaluate(exponent).astype(float)
        except Fault:
            return _exponential(times(_logarithm(base), power))
        found = _power(base, n)
        # A whole power also has a value where its base may be 0 or less.
        by_products = (n == np.floor(n)) & (n >= 0) & (n < 2**31) & ((n <= 1) | ~(base.least[:, 0] > 0))
        left = np.where(by_products, n, 0).astype(np.int64)
        product = self._flat(np.ones(1), np.ones(1))
        while left.any():
            product = _either(left & 1 == 1, times(product, base), product)
            base = times(base, base)
            left >>= 1
        return _either(by_products, product, found)
