"""The spent costs at which a rule's condition can change its truth, if it reads a real clock."""

from collections.abc import Iterable, Mapping
from fractions import Fraction
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from prism_resilience.language.evaluation import States
from prism_resilience.language.program import Program
from prism_resilience.language.source import error_at
from prism_resilience.language.syntax import Binary, Call, Conditional, Expression, Literal, Name, Unary
from prism_resilience.language.traversal import fold, names_in, operands, with_operands

_RELATIONS = ("=", "!=", "<", "<=", ">", ">=")
_LOGIC = ("!", "&", "|", "=>", "<=>")
_MOST_PIECES = 256
_ROUNDING = 1e-14
_ZERO = Literal(Fraction(0))

Line = tuple[Expression, Expression]
"""An offset and a slope in the spent cost, neither of which reads it."""


def comparisons(condition: Expression, spent: str) -> list[Line]:
    """Lines at whose roots alone the condition changes with the name `spent`. Refuses one that has no such."""
    found: list[Line] = []

    def pieces(node: Expression, below: list[list[Line] | None]) -> list[Line] | None:
        """The lines that a number follows in turn: none for a condition, and None if it does not read the cost."""
        if type(node) is Name and node.name == spent:
            return [(_ZERO, Literal(Fraction(1)))]
        if all(each is None for each in below):
            return None
        lines: list[list[Line]] = [
            [(own, _ZERO)] if each is None else each for own, each in zip(operands(node), below, strict=True)
        ]
        if type(node) is Conditional:
            return [] if [] in lines[1:] else lines[1] + lines[2]
        if type(node) is Call and node.function in ("min", "max"):
            return [line for each in lines for line in each]
        operator = node.operator if isinstance(node, Unary | Binary) else ""
        pairs = list(product(*lines))
        if operator in _LOGIC:
            return []
        if operator in _RELATIONS:
            found.extend((Binary("-", a, c), Binary("-", b, d)) for (a, b), (c, d) in pairs)
            return []
        if len(pairs) <= _MOST_PIECES:
            if operator in ("+", "-"):
                return [_each(node, *zip(*pair, strict=True)) for pair in pairs]
            if operator in ("*", "/") and below[1] is None:
                return [_each(node, (a, c), (b, c)) for (a, b), (c, _) in pairs]
            if operator == "*" and below[0] is None:
                return [_each(node, (a, c), (a, d)) for (a, _), (c, d) in pairs]
        raise error_at(
            node.at,
            f"on a real clock, a rule cannot read {spent} like this",
            f"Compare it with amounts, as in {spent}>=1.5 or 2*{spent}+x<10.",
        )

    fold(condition, pieces)
    return found


def roots(lines: Iterable[Line], program: Program, values: Mapping[str, NDArray[Any]]) -> set[Fraction]:
    """Those that are not negative, for any row of `values`."""
    found: set[Fraction] = set()
    for line in set(lines):
        is_constant = not (names_in(line[0]) | names_in(line[1])) - program.constants.keys()
        states = States(program, {name: column[:1] for name, column in values.items()} if is_constant else values)
        offset, slope = (np.asarray(states.evaluate(each), float) for each in line)
        root = -offset[slope != 0] / slope[slope != 0]
        found.update(map(_as_written, np.unique(root[(root >= 0) & (root < np.inf)]).tolist()))
    return found


def _each(node: Expression, offsets: tuple[Expression, ...], slopes: tuple[Expression, ...]) -> Line:
    return with_operands(node, offsets), with_operands(node, slopes)


def _as_written(amount: float) -> Fraction:
    """A third or a short decimal, if it is one but for rounding."""
    for simple in (Fraction(amount).limit_denominator(1000), Fraction(f"{amount:.13g}")):
        if abs(simple - Fraction(amount)) <= _ROUNDING * amount:
            return simple
    return Fraction(repr(amount))
