"""JANI's expressions as ours. An array is a list of expressions, and a function's body is copied in at each call."""

import math
from collections import ChainMap
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import partial
from typing import Any, TypeAlias

from prism_resilience.errors import LimitError
from prism_resilience.language.limits import LARGEST_INT, MAX_EXPANSION
from prism_resilience.language.source import Position, error_at, suggestion
from prism_resilience.language.syntax import INDEX, ONE, Binary, Call, Conditional, Expression, Literal, Name, Unary
from prism_resilience.language.traversal import conjunction
from prism_resilience.sources.jani.document import JsonObject

Term: TypeAlias = Expression | list["Term"]

MAX_ELEMENTS = 10_000
"""Of one array. Each becomes a variable."""

_ZERO = Literal(0)
_BINARY = {"∨": "|", "∧": "&", "⇒": "=>", "≠": "!=", "≤": "<=", "≥": ">="} | {sign: sign for sign in "=<>+-*/"}  # noqa: RUF001
_COMPARISONS = ("<", ">", "≤", "≥")
_LARGEST_LONG = 2**63 - 1
_CALLS = {"min": "min", "max": "max", "%": "mod", "pow": "pow", "log": "log"}
_CONSTANTS = {"e": math.e, "π": math.pi}
_NOT_SOLVED = {
    "nondet": "a selection (nondet) that is no whole number in an assignment",
    "der": "a derivative, as in a hybrid automaton",
    "dv": "a datatype",
    "da": "a datatype",
    "ov": "an option type",
    "oa": "an option type",
    "empty": "an option type",
}


@dataclass(frozen=True)
class Scope:
    """What names mean at one place of the model."""

    names: Mapping[str, Term]
    functions: Mapping[str, tuple[JsonObject, "Scope"]]
    """Each with the scope in which it is declared."""
    constant: Callable[[Expression], Expression]
    """The expression as a literal if no state has a say in it, and otherwise itself."""
    exact: bool
    room: Iterator[int]
    """Runs out once functions and arrays have expanded to more than any model needs."""
    calling: tuple[str, ...] = ()
    real: bool = False
    """Whether the result may be a real, so that a power of ints may be one."""
    selected: Mapping[int, int] = field(default_factory=dict)
    """By the identity of its object, the number that a rounded `nondet` stands for."""

    def within(self, names: Mapping[str, Term]) -> "Scope":
        return replace(self, names=ChainMap(dict(names), self.names))  # type: ignore[arg-type]

    def scalar(self, owner: JsonObject, key: str = "exp") -> Expression:
        term = self.term(owner.any(key), owner)
        if isinstance(term, list):
            raise owner.error(f'"{key}" is an array here, where one value is needed', "Pick an element with aa.")
        return term

    def number(self, owner: JsonObject, key: str = "exp") -> Expression:
        return replace(self, real=True).scalar(owner, key)

    def wrapped(self, owner: JsonObject, key: str, default: Expression) -> Expression:
        """A guard, rate or probability, which stands in an object of its own and may be left out."""
        if key not in owner:
            return default
        return (self.number if key in ("rate", "probability") else self.scalar)(owner.need(key, JsonObject))

    def term(self, node: Any, owner: JsonObject) -> Term:
        """`owner` is the nearest object around `node`."""
        if next(self.room, None) is None:
            what = f"the functions and arrays here expand to more than {MAX_EXPANSION:,} operators and operands"
            raise error_at(owner.at, what, kind=LimitError)
        if isinstance(node, int | Fraction):
            return Literal(self._numeral(node), at=owner.at)
        if isinstance(node, str):
            if node not in self.names:
                raise owner.error(f"unknown name {node!r}", suggestion(node, self.names))
            named = self.names[node]
            return Name(named.name, at=owner.at) if isinstance(named, Name) else named
        if not isinstance(node, JsonObject):
            raise owner.error(f"expected an expression here, and found {str(node)[:40]}")
        if "distribution" in node:
            what = f"this samples from a {node['distribution']} distribution, as a stochastic timed automaton does"
            raise node.error(what, "Only choices among destinations and exponential delays are solved.")
        if "constant" in node:
            return self._irrational(node)
        return self._operation(node, node.need("op", str))

    def index(self, node: JsonObject, length: int) -> int | Expression:
        """The index of an array access: a number if it is always the same, or else one that checks its range."""
        index = replace(self, real=False).scalar(node, "index")
        fixed = self.constant(index)
        if isinstance(fixed, Literal) and type(fixed.value) is int and 0 <= fixed.value < length:
            return fixed.value
        return Binary(INDEX, index, Literal(length), at=node.at)

    def _numeral(self, value: int | Fraction) -> int | Fraction:
        """Where an int is needed, every whole number is one, even `2.0`."""
        largest = LARGEST_INT if self.real else _LARGEST_LONG
        if not -largest <= value <= largest:
            return Fraction(value)
        is_whole = isinstance(value, Fraction) and value.denominator == 1
        return int(value) if is_whole and not self.real else value

    def _irrational(self, node: JsonObject) -> Expression:
        if (name := node.need("constant", str)) not in _CONSTANTS:
            raise node.error(f"unknown constant {name!r}")
        if self.exact:
            raise node.error(f"{name} is no rational number", "Run without --exact.")
        return Literal(Fraction(repr(_CONSTANTS[name])), at=node.at)

    def _operation(self, node: JsonObject, op: str) -> Term:
        at = node.at
        if id(node) in self.selected:
            return Literal(self.selected[id(node)], at=at)
        if op in ("=", "≠"):
            scope = replace(self, real=True)
            left = scope.term(node.any("left"), node)
            right = scope.term(node.any("right"), node)
            if not isinstance(left, list) and not isinstance(right, list):
                return Binary(_BINARY[op], left, right, at=at)
            same = conjunction(Binary("=", a, b, at=at) for a, b in paired(left, right, node))
            return same if op == "=" else Unary("!", same, at=at)
        if op in _BINARY:
            operand = self.number if op in _COMPARISONS else self.scalar
            return Binary(_BINARY[op], operand(node, "left"), operand(node, "right"), at=at)
        if op in _CALLS:
            scope = replace(self, real=False) if op == "%" else self
            left = scope.scalar(node, "left")
            right = scope.scalar(node, "right")
            if op == "pow" and self.real:
                left = Binary("*", Literal(Fraction(1)), left, at=at)
            return Call(_CALLS[op], (left, right), at=at)
        if op in ("¬", "floor", "ceil", "trc", "abs", "sgn"):
            return _unary(op, (self.scalar if op in ("¬", "abs") else self.number)(node), at)
        if op == "ite":
            condition = self.scalar(node, "if")
            return _either(condition, self.term(node.any("then"), node), self.term(node.any("else"), node), node)
        if op in ("av", "ac", "aa"):
            return self._array(node, op)
        if op == "call":
            return self._call(node)
        if op in _NOT_SOLVED:
            raise node.error(f"this uses {_NOT_SOLVED[op]}, which is not supported", "")
        raise node.error(f"the operator {op!r} is not supported", "")

    def _array(self, node: JsonObject, op: str) -> Term:
        if op == "av":
            return [self.term(each, node) for each in node.need("elements", list)]
        if op == "ac":
            length = self.constant(replace(self, real=False).scalar(node, "length"))
            if not (isinstance(length, Literal) and type(length.value) is int and 0 <= length.value <= MAX_ELEMENTS):
                raise node.error(f"the length of an array must be a constant from 0 to {MAX_ELEMENTS:,}", "")
            counter = node.need("var", str)
            return [self.within({counter: Literal(k)}).term(node.any("exp"), node) for k in range(length.value)]
        array = self.term(node.any("exp"), node)
        if not isinstance(array, list) or not array:
            raise node.error("this takes an element of something that has none", "")
        index = self.index(node, len(array))
        return array[index] if isinstance(index, int) else _element(array, index, 0, node)

    def _call(self, node: JsonObject) -> Term:
        name = node.need("function", str)
        arguments = node.need("args", list)
        if name not in self.functions:
            raise node.error(f"unknown function {name!r}", suggestion(name, self.functions))
        if name in self.calling:
            raise node.error(f"the function {name} is recursive, which is not supported", "")
        function, home = self.functions[name]
        if len(parameters := function.each("parameters")) != len(arguments):
            raise node.error(f"the function {name} takes {len(parameters)} arguments, not {len(arguments)}", "")
        values = {
            each.need("name", str): replace(self, real=is_real(each)).term(argument, node)
            for each, argument in zip(parameters, arguments, strict=True)
        }
        inside = replace(home.within(values), calling=(*self.calling, name), real=is_real(function))
        return inside.term(function.any("body"), function)


def is_real(declaration: JsonObject) -> bool:
    """Whether its type, or that of its elements, is `real`, with or without bounds."""
    kind = declaration.get("type")
    while isinstance(kind, JsonObject):
        kind = kind.get("base")
    return kind == "real"


def paired(left: Term, right: Term, node: JsonObject) -> Iterator[tuple[Expression, Expression]]:
    """The elements of two terms of one shape."""
    if not isinstance(left, list) and not isinstance(right, list):
        yield left, right
    elif isinstance(left, list) and isinstance(right, list) and len(left) == len(right):
        for pair in zip(left, right, strict=True):
            yield from paired(*pair, node)
    else:
        raise node.error("the two sides differ in length", "An array must keep the length of its initial value.")


def _either(condition: Expression, then: Term, otherwise: Term, node: JsonObject) -> Term:
    if isinstance(then, list) and isinstance(otherwise, list) and len(then) == len(otherwise):
        return [_either(condition, a, b, node) for a, b in zip(then, otherwise, strict=True)]
    return Conditional(condition, *next(paired(then, otherwise, node)), at=node.at)


def _element(array: list[Term], index: Expression, first: int, node: JsonObject) -> Term:
    """By halving. `first` is the index of the first element of this part. Even a lone element checks the index."""
    if len(array) == 1:
        return array[0] if first else _either(Binary("=", index, _ZERO), array[0], array[0], node)
    half = len(array) // 2
    low = _element(array[:half], index, first, node)
    high = _element(array[half:], index, first + half, node)
    return _either(Binary("<", index, Literal(first + half)), array[0] if half == 1 else low, high, node)


def _unary(op: str, operand: Expression, at: Position) -> Expression:
    if op == "¬":
        return Unary("!", operand, at=at)
    if op in ("floor", "ceil"):
        return Call(op, (operand,), at=at)
    by_sign = partial(Conditional, Binary("<", operand, _ZERO, at=at), at=at)
    if op == "trc":
        return by_sign(_unary("ceil", operand, at), _unary("floor", operand, at))
    if op == "abs":
        return by_sign(Unary("-", operand, at=at), operand)
    return by_sign(Unary("-", ONE), Conditional(Binary(">", operand, _ZERO), ONE, _ZERO))
