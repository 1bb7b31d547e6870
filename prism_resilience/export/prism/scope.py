"""The names of an exported model: those of its source, and the constants and formulas that the export adds."""

import textwrap
from collections.abc import Iterable
from dataclasses import replace
from fractions import Fraction
from functools import reduce

from prism_resilience.errors import LimitError
from prism_resilience.language.portable import MAX_DEPTH, RESERVED, Portable
from prism_resilience.language.printing import show
from prism_resilience.language.renaming import fresh_name
from prism_resilience.language.syntax import (
    ONE,
    TRUE,
    Binary,
    Conditional,
    Expression,
    Literal,
    Name,
    Type,
    Update,
    Variable,
)
from prism_resilience.language.traversal import balanced, conjunction
from prism_resilience.numeric.arithmetic import fraction
from prism_resilience.numeric.arrays import Number
from prism_resilience.scheduler.memory import Memory

WIDTH = 110
ZERO = Literal(0)


class ExportScope:
    """Expressions of the source enter an export through `carry`. All others are built from what that returns."""

    def __init__(self, memory: Memory) -> None:
        program = memory.program
        self.memory = memory
        self.tested: set[str] = set()
        """The names that some decision tree reads."""
        self.printer = Portable(program, memory.types)
        actions = {way.action for way in program.synchronisations}
        self._taken = {*program.types, *memory.types, *actions, *map(self.printer.name, sorted(actions)), *RESERVED}
        self._lines: list[str] = []
        self._comment: list[str] = []
        self._explained: set[tuple[str, ...]] = set()
        self._shared: dict[str, Name] = {}

    def carry(self, expression: Expression) -> Expression:
        return portable(self.printer, expression)

    def fresh(self, wish: str) -> str:
        return fresh_name(wish, self._taken)

    def section(self, *comment: str, once: bool = False) -> None:
        """Explain the definitions that follow, if there will be any."""
        if once and comment in self._explained:
            return
        self._explained.add(comment)
        self._comment = ["", *(f"// {line}" for line in comment)]

    def formula(self, name: str, value: Expression) -> Name:
        self._define(f"formula {name} = {show(value)};")
        return Name(name)

    def shared_formula(self, wish: str, value: Expression) -> Name:
        """The formula that was defined for this wish, or else a new one."""
        if wish not in self._shared:
            self._shared[wish] = self.formula(self.fresh(wish), value)
        return self._shared[wish]

    def constant(self, name: str, value: Literal) -> Name:
        self._define(f"const {value.type} {name} = {show(value)};")
        return Name(name)

    def definitions(self) -> list[str]:
        """All that was used so far, each after what it needs."""
        carried = self.printer.definitions()
        return (["", *carried] if carried else []) + self._lines

    def _define(self, line: str) -> None:
        self._lines += [
            *self._comment,
            *textwrap.wrap(line, WIDTH, subsequent_indent="    ", break_long_words=False, break_on_hyphens=False),
        ]
        self._comment = []


def portable(printer: Portable, expression: Expression) -> Expression:
    """The expression as both PRISM and Storm read it."""
    term = printer.term(expression)
    if term.depth > MAX_DEPTH:
        raise LimitError(
            f"An expression of the model is more than {MAX_DEPTH:,} levels deep, so Storm could not load a PRISM "
            "export. Export to .drn or .umb."
        )
    return term.expression


def all_of(conditions: Iterable[Expression]) -> Expression:
    """The conjunction, without a needless `true` or needless brackets."""
    terms: list[Expression] = []
    for condition in conditions:
        links = []
        while isinstance(condition, Binary) and condition.operator == "&":
            links.append(condition.right)
            condition = condition.left
        terms += [term for term in (condition, *reversed(links)) if term != TRUE]
    return conjunction(terms)


def product(factors: Iterable[Expression]) -> Expression:
    return reduce(lambda left, right: Binary("*", left, right), [each for each in factors if each != ONE] or [ONE])


def sum_of(terms: Iterable[Expression]) -> Expression:
    return balanced("+", list(terms) or [ZERO])


def counting_to(name: Name, highest: int) -> Variable:
    return Variable(name.name, Type.INT, ZERO, Literal(highest), ZERO)


def as_written(value: Number) -> Fraction:
    """A float is taken for the shortest decimal that gives it back."""
    return Fraction(repr(float(value))) if isinstance(value, float) else fraction(value)


def number_literal(value: Number) -> Literal:
    exact = as_written(value)
    return Literal(int(exact) if exact.denominator == 1 else exact)


def scaled(factor: Expression, updates: Iterable[Update]) -> list[Update]:
    return [replace(each, probability=product([factor, *_factors(each.probability)])) for each in updates]


def _factors(chance: Expression) -> list[Expression]:
    """A product taken apart, so that a factor in front of it needs no brackets."""
    factors = []
    while isinstance(chance, Binary) and chance.operator == "*":
        factors.append(chance.right)
        chance = chance.left
    return [chance, *reversed(factors)]


def before_colon(expression: Expression) -> str:
    return f"({show(expression)})" if isinstance(expression, Conditional) else show(expression)
