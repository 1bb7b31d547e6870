"""Evaluates expressions in many states at once, as PRISM does in one.

`&`, `|`, `=>` and `? :` are lazy: an operand is evaluated only in the rows that need it, so `n>0 & mod(x,n)=0` is safe.
"""

from collections.abc import Mapping
from fractions import Fraction
from types import MappingProxyType
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from prism_resilience.errors import InputError
from prism_resilience.language.limits import LARGEST_INT, MAX_RATIONAL_BITS, SMALLEST_INT
from prism_resilience.language.operations import (
    FLOATS,
    PRECISE,
    Arithmetic,
    Array,
    Undefined,
    bits,
    exact_arithmetic,
)
from prism_resilience.language.program import Program
from prism_resilience.language.source import Diagnostic, Position
from prism_resilience.language.syntax import Binary, Call, Conditional, Expression, Literal, Name, Type, Value, Variable
from prism_resilience.language.traversal import Recursion, names_behind, operands, run
from prism_resilience.language.typing_rules import ROUNDINGS, operation
from prism_resilience.numeric.arrays import Ints

_constants: WeakKeyDictionary[Program, dict[Arithmetic, dict[str, Array]]] = WeakKeyDictionary()


class Fault(InputError):
    """Something is wrong with the model in one state. `row` is that state's place among those evaluated."""

    row = 0


class States:
    """The rows `rows` of the arrays `values`, one per variable: the states in which to evaluate."""

    def __init__(
        self,
        program: Program,
        values: Mapping[str, Array],
        arithmetic: Arithmetic | None = None,
        rows: Ints | None = None,
    ) -> None:
        self.program = program
        self.values = values
        self.arithmetic = arithmetic or (exact_arithmetic() if program.exact else FLOATS)
        self._rows = rows
        self.count = len(next(iter(values.values()), [0]) if rows is None else rows)
        self._known: dict[str, Array] = {}
        self._none: States | None = None

    @property
    def rows(self) -> Ints:
        return np.arange(self.count) if self._rows is None else self._rows

    def take(self, chosen: Ints) -> "States":
        """Some of these states, by their places here."""
        return States(self.program, self.values, self.arithmetic, chosen if self._rows is None else self._rows[chosen])

    def using(self, arithmetic: Arithmetic) -> "States":
        return States(self.program, self.values, arithmetic, self._rows)

    def evaluate(self, expression: Expression) -> Array:
        """The value in each state. The result may be shared: do not write to it."""
        values = self.compact(expression)
        return values if len(values) == self.count else np.repeat(values, self.count)

    def compact(self, expression: Expression) -> Array:
        """The value in each state, or one value for all if no variable had a say."""
        if (known := self._leaf(expression)) is not None:
            return known
        with np.errstate(all="ignore"):
            return run(self._value(expression))

    def column(self, variable: str) -> Array:
        if variable not in self._known:
            column = self.values[variable] if self._rows is None else self.values[variable][self._rows]
            self._known[variable] = column.astype(np.int64, copy=False) if column.dtype.kind in "iu" else column
        return self._known[variable]

    def where(self, condition: Expression) -> Ints:
        """The places of the states in which the condition holds."""
        return self.evaluate(condition).nonzero()[0]

    def distinct(self, expression: Expression) -> tuple["States", Ints]:
        """One state for each valuation of the variables that the expression reads, and which one each state matches."""
        if type(expression) is Call and expression.table and not self.program.exact:
            _, first, which = np.unique(self.evaluate(expression), return_index=True, return_inverse=True)
            return self.take(first), which
        first = np.arange(min(self.count, 1))
        which = np.zeros(self.count, np.int64)
        for name in sorted(names_behind(expression, self.program.formulas) & self.values.keys()):
            column = self.column(name).astype(np.int64) - SMALLEST_INT
            _, first, which = np.unique(which << 32 | column, return_index=True, return_inverse=True)
        return self.take(first), which

    def fault(self, place: int, at: Position, what: str, mend: str = "") -> Fault:
        """The error for something wrong in the state at `place`, which it shows."""
        row = int(self.rows[place])
        state = describe_state({name: column[row] for name, column in self.values.items()})
        fault = Fault(str(Diagnostic(at, f"{what}, in state ({state})" if state else what, mend)))
        fault.row = row
        return fault

    def _leaf(self, node: Expression) -> Array | None:
        """The value of a literal, a variable or a definition that is known by now."""
        if type(node) is Literal:
            return self.arithmetic.literal(node.value)[: self.count]
        if type(node) is not Name:
            return None
        return self.column(node.name) if node.name in self.values else self._known.get(node.name)

    def _value(self, node: Expression) -> Recursion[Array]:
        if (known := self._leaf(node)) is not None:
            return known
        if type(node) is Name:
            return (yield from self._definition(node))
        if type(node) is Conditional:
            return (yield from self._cases(node))
        if type(node) is Call and node.table:
            if not self.values:
                return (yield self._value(node.table.spelt_out()))  # type: ignore[no-any-return]
            variables = [self.evaluate(each) for each in node.arguments]
            return np.asarray(node.table.at(variables, self.arithmetic.rational))
        name = operation(node)
        if type(node) is Binary and name in ("&", "|", "=>"):
            return (yield from self._connective(node))
        states = self._deciding() if name in ROUNDINGS else self
        arguments = []
        for operand in operands(node):
            known = states._leaf(operand)
            arguments.append((yield states._value(operand)) if known is None else known)
        try:
            return states.arithmetic.apply(name, arguments, self.program.long_ints)
        except Undefined as undefined:
            raise self.fault(undefined.row, node.at, undefined.what, undefined.mend) from None

    def _deciding(self) -> "States":
        return self.using(FLOATS) if self.arithmetic.decides_in_floats else self

    def _definition(self, node: Name) -> Recursion[Array]:
        name = node.name
        program = self.program
        is_constant = name in program.constants and self.count > 0
        store = _constants.setdefault(program, {}).setdefault(self.arithmetic, {}) if is_constant else self._known
        if name not in store:
            value = yield self._value(program.definitions[name])
            if program.types[name] == Type.DOUBLE:
                value = self.arithmetic.doubles(value)
            if is_constant and value.dtype == object and bits(value[0]) > MAX_RATIONAL_BITS:
                raise self.fault(0, node.at, f"{name} is past the limit of {MAX_RATIONAL_BITS:,} bits")
            store[name] = value[:1] if is_constant else value
        self._known[name] = store[name]
        return store[name]

    def _connective(self, node: Binary) -> Recursion[Array]:
        left: Array = yield self._value(node.left)
        settled = ~left if node.operator == "=>" else left
        undecided = (~settled if node.operator != "&" else settled).nonzero()[0]
        if len(undecided) == 0:
            return settled
        if len(undecided) == len(left):
            right: Array = yield self._value(node.right)
            return right
        result = settled.copy()
        result[undecided] = yield self.take(undecided)._value(node.right)
        return result

    def _cases(self, node: Expression) -> Recursion[Array]:
        """A chain `c ? a : d ? b : ...`, in a loop, so that a long one holds no array per link."""
        pieces: list[tuple[Ints, Array]] = []
        rest = self
        places = np.arange(self.count)
        while type(node) is Conditional:
            holds = np.broadcast_to((yield rest._deciding()._value(node.condition)), rest.count)
            pieces.append((places[holds], (yield rest._where(holds)._value(node.then))))
            rest = rest._where(~holds)
            places = places[~holds]
            node = node.otherwise
        pieces.append((places, (yield rest._value(node))))
        # A branch that no state takes is evaluated in no state, but its type counts.
        if any(values.dtype.kind in "fO" for _, values in pieces):
            pieces = [(places, self.arithmetic.doubles(values)) for places, values in pieces]
        result = np.empty(self.count, pieces[0][1].dtype)
        for places, values in pieces:
            result[places] = values
        return result

    def _where(self, holds: Array) -> "States":
        chosen = holds.nonzero()[0]
        if len(chosen) == self.count:
            return self
        if len(chosen):
            return self.take(chosen)
        self._none = self._none or self.take(chosen)
        return self._none


class Valuation(dict[str, int | bool]):
    """A state by its variables, which also knows the model's names for their values."""

    symbols: Mapping[tuple[str, int], str] = MappingProxyType({})


def describe_state(valuation: Mapping[str, Any]) -> str:
    named = valuation.symbols if isinstance(valuation, Valuation) else {}
    return ", ".join(f"{name}={named.get((name, value)) or str(value).lower()}" for name, value in valuation.items())


def evaluate(
    expression: Expression, program: Program, values: Mapping[str, Array], *, exact: bool | None = None
) -> Array:
    """The value in each row of `values`: bools, int64, or doubles as float64 or, if exact, as `flint.fmpq`."""
    arithmetic = None if exact is None else exact_arithmetic() if exact else FLOATS
    return States(program, values, arithmetic).evaluate(expression).copy()


def value_of(expression: Expression, program: Program) -> Value:
    """The value of an expression without variables. A double is a fraction, free of rounding if it is rational."""
    nowhere = States(program, {})
    value = nowhere.compact(expression).tolist()[0]
    if isinstance(value, int):
        return value
    if isinstance(value, float):
        try:
            value = nowhere.using(PRECISE).compact(expression).tolist()[0]
        except Fault:
            if not np.isfinite(value):
                raise nowhere.fault(0, expression.at, f"this is not a finite number: {value}") from None
            value = Fraction(repr(value))
    return Fraction(int(value.numerator), int(value.denominator))


def constant_value(program: Program, name: str) -> Value | None:
    """The value of a constant, or None if the model has no such constant."""
    return value_of(Name(name, at=program.constants[name].at), program) if name in program.constants else None


def variable_range(program: Program, variable: Variable) -> tuple[int, int]:
    """The lowest and the highest value: 0 and 1 for a bool, and the ends of 32 bits for an unbounded int."""
    if variable.low is None or variable.high is None:
        return (0, 1) if variable.type == Type.BOOL else (SMALLEST_INT, LARGEST_INT)
    return int(value_of(variable.low, program)), int(value_of(variable.high, program))


def initial_value(program: Program, variable: Variable) -> int | bool:
    """Where a variable starts in a model without `init ... endinit`."""
    start = variable.initial or variable.low
    value = 0 if start is None else int(value_of(start, program))
    return bool(value) if variable.type == Type.BOOL else value
