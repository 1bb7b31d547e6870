"""Rewrites expressions into the subset of the language that PRISM and Storm read alike.

    Storm                                                   so we write
    lacks `<=>` and `min(a)`, groups `=>` and `^` its way   `=`, `a`, `!a | b`, `pow`
    gives `mod(-6,3)` as 3                                  `mod(mod(a,b),b)` where a may be negative
    gives `pow(-a,2)` as -4                                 `pow(0 + -a, 2)`
    dies of a constant `1/0` or `mod(7,0)`, even if unused  no dead branches, and the values of constant calls
    cannot evaluate a chain of thousands of terms or cases  a balanced tree

Where a comparison or a rounding depends on a double's last bit, there are two more:

    cuts 0.8 short                                          the double's full decimal expansion
    computes `57*a/100` as `0.57*a`                         `min(57*a, 1e308)/100`
"""

import math
from collections.abc import Mapping
from fractions import Fraction
from typing import Any, NamedTuple

from prism_resilience.language import syntax
from prism_resilience.language.evaluation import Fault, States, value_of
from prism_resilience.language.expressions import NO_EXTRA
from prism_resilience.language.limits import LARGEST_INT, SMALLEST_INT
from prism_resilience.language.operations import bits, nearest_float
from prism_resilience.language.printing import show, show_model, show_variable
from prism_resilience.language.program import Program
from prism_resilience.language.renaming import fresh_name
from prism_resilience.language.reserved import PRISM_KEYWORDS
from prism_resilience.language.syntax import (
    ONE,
    Binary,
    Call,
    Conditional,
    Expression,
    Literal,
    Name,
    Type,
    Unary,
    Variable,
)
from prism_resilience.language.tokens import MODEL_TYPES, OTHER_MODEL_TYPES
from prism_resilience.language.traversal import Recursion, balanced, disjunction, operands, run, with_operands
from prism_resilience.language.typing_rules import COMPARISONS, FUNCTIONS, ROUNDINGS, operation, result_type

_STORM_AND_OTHERS = ("endplayer", "interval", "of", "player", "atLeastOneOf", "atMostOneOf", "exactlyOneOf")
RESERVED = PRISM_KEYWORDS.union(_STORM_AND_OTHERS, MODEL_TYPES, OTHER_MODEL_TYPES, FUNCTIONS)

MAX_DEPTH = 2_000
"""Storm crashes on expressions that are much deeper."""

_LONG_CHAIN = 50
_LONG_CASES = 200
_ZERO = Literal(0)
_HALF = Literal(Fraction(1, 2))
_HUGE = Fraction(10) ** 308
_DECIDING = COMPARISONS | ROUNDINGS
_KEEPS_SIGN = frozenset({"+", "*", "/", "min", "floor", "ceil", "round", "pow", "?"})
_FAMILIES = {"|": "|", "&": "&", "+": "+", "-": "+", "*": "*", "/": "*"}
"""Operators among which terms can be regrouped."""


class Term(NamedTuple):
    """An expression in the subset, and what is known of it."""

    expression: Expression
    type: Type
    constant: Expression | None
    """If the state has no say: the same in the program's own names, ready to be evaluated."""
    natural: bool
    """Whether it is surely not negative."""
    family: str = ""
    """That of the operator at its top, with definitions expanded."""
    depth: int = 1
    size: int = 1
    """Of the expression as Storm evaluates it."""


class Portable:
    """Prints parts of one program, and keeps the definitions that they need.

    `extra` types further variables. With `expand`, definitions are written out where they are used.
    """

    def __init__(self, program: Program, extra: Mapping[str, Type] = NO_EXTRA, *, expand: bool = False) -> None:
        self._program = program
        self._expand = expand
        self._types = {**program.types, **extra}
        actions = {command.action for command in program.commands} | {way.action for way in program.synchronisations}
        self._taken = {*self._types, *actions, *RESERVED}
        self._names: dict[str, str] = {}
        self._natural = {each.name for each in program.variables if each.low and value_of(each.low, program) >= 0}
        self._known: dict[tuple[str | int, bool], Term] = {}
        """The terms of names and of ints, where they decide and where they do not."""
        self._definitions: list[syntax.Constant | syntax.Formula] = []

    def name(self, name: str) -> str:
        """The name itself or, if it is reserved or an array's element, a new one."""
        if (name in RESERVED or "[" in name) and name not in self._names:
            self._names[name] = fresh_name(name, self._taken)
        return self._names.get(name, name)

    def expression(self, expression: Expression) -> str:
        return show(self.term(expression).expression)

    def term(self, expression: Expression) -> Term:
        return self._leaf(expression, False) or run(self._term(expression, False))

    def variable(self, variable: Variable, initial: bool = True) -> str:
        parts = (variable.low, variable.high, variable.initial if initial else None)
        low, high, start = (part and self.term(part).expression for part in parts)
        return show_variable(Variable(self.name(variable.name), variable.type, low, high, start))

    def definitions(self) -> list[str]:
        """The lines that define the constants and formulas printed so far, each after those that it uses."""
        return show_model(sorted(self._definitions, key=lambda each: isinstance(each, syntax.Formula))).splitlines()

    def _leaf(self, node: Expression, decides: bool) -> Term | None:
        if type(node) is Name:
            return self._known.get((node.name, decides))
        if type(node) is not Literal:
            return None
        if type(node.value) is int:
            return self._known.get((node.value, False)) or self._known.setdefault((node.value, False), _literal(node))
        return self._value(node, node.type, decides) if decides else _literal(node)

    def _term(self, node: Expression, decides: bool) -> Recursion[Term]:
        """`decides` says that a comparison or a rounding depends on the last bit of the value."""
        if known := self._leaf(node, decides):
            return known
        if type(node) is Name:
            self._known[node.name, decides] = term = yield from self._named(node, decides)
            return term
        if type(node) is Call and node.table:
            return (yield self._term(node.table.spelt_out(), decides))  # type: ignore[no-any-return]
        if type(node) is Binary and node.operator == syntax.SAME:
            return (yield self._term(node.left, decides))  # type: ignore[no-any-return]
        if chain := _long_chain(node):
            return (yield from self._chain(chain, decides))
        if type(node) is Conditional:
            node = _shallow_cases(node)
        elif type(node) is Call:
            node = _shallow_call(node)
        name = operation(node)
        inside = decides or name in _DECIDING
        terms: list[Term] = []
        for operand in operands(node):
            terms.append(self._leaf(operand, inside) or (yield self._term(operand, inside)))
        return self._settled(name, terms) or self._combined(node, terms, decides)

    def _named(self, node: Name, decides: bool) -> Recursion[Term]:
        name = node.name
        kind = self._types[node.name]
        if name not in self._program.definitions:
            return Term(Name(self.name(name)), kind, None, name in self._natural)
        if decides and kind != Type.DOUBLE:
            return (yield self._term(node, False))  # type: ignore[no-any-return]
        is_constant = name in self._program.constants
        if is_constant and decides:
            return self._value(node, kind, decides)
        term: Term = yield self._term(self._program.definitions[name], decides)
        if is_constant and (term.size > 20 or (kind != Type.DOUBLE and term.size > 1)):
            term = self._value(node, kind, decides)
        if self._expand:
            return term._replace(type=kind)
        printed = fresh_name(f"{name}_compared", self._taken) if decides else self.name(name)
        value = term.expression
        self._definitions.append(
            syntax.Constant(printed, kind, value) if is_constant else syntax.Formula(printed, value)
        )
        return term._replace(expression=Name(printed), type=kind, constant=node if is_constant else term.constant)

    def _settled(self, name: str, terms: list[Term]) -> Term | None:
        """The result of a lazy operator or a comparison, if a constant operand leaves the rest of it dead."""
        if name in COMPARISONS and any(map(self._is_not_a_number, terms)):
            return _literal(Literal(name == "!="))
        if name == "?" and terms[0].constant:
            taken = terms[1] if self._number(terms[0].constant) else terms[2]
            if result_type(name, [term.type for term in terms]) == taken.type:
                return taken
            return self._combined(Binary("*", ONE, ONE), [taken, _literal(Literal(Fraction(1)))], False)
        if name in ("&", "|", "=>"):
            for term, final in zip(terms, (name == "|", name != "&"), strict=True):
                if term.constant and bool(self._number(term.constant)) == final:
                    return _literal(Literal(name != "&"))
        return None

    def _combined(self, node: Expression, terms: list[Term], decides: bool) -> Term:
        name = operation(node)
        _, types, constants, naturals, _, depths, sizes = zip(*terms, strict=True)
        kind = result_type(name, types)
        family = _FAMILIES.get(name, "")
        constant = with_operands(node, constants) if all(constants) else None
        rounds = decides and kind == Type.DOUBLE
        if constant and (name in FUNCTIONS or rounds or (name == "/" and not self._number(constants[1]))):
            return self._value(constant, kind, decides)
        if constant and kind == Type.INT and self._program.long_ints and abs(self._number(constant)) > LARGEST_INT:
            return self._value(constant, Type.DOUBLE, decides)
        natural = name in _KEEPS_SIGN and all(naturals[name == "?" :])
        natural = natural or name == "mod" or (name == "max" and any(naturals))
        if rounds and len(terms) == 2:
            terms = [term._replace(expression=_kept_apart(term, family)) for term in terms]
        # Storm spells a `mod` out with several copies of its arguments.
        size = (1 + sum(sizes)) * (4 if name == "mod" else 1)
        depth = max(len(terms) - 1, 1) + max(depths)
        return Term(self._rewritten(node, name, terms), kind, constant, natural, family, depth, size)

    def _rewritten(self, node: Expression, name: str, terms: list[Term]) -> Expression:
        parts = [term.expression for term in terms]
        match name:
            case "=>":
                return Binary("|", Unary("!", parts[0]), parts[1])
            case "<=>":
                return Binary("=", *parts)
            case syntax.INDEX:
                return parts[0]
            case "min" | "max" if len(parts) == 1:
                return parts[0]
            case "round":
                return Call("floor", (Binary("+", _kept_apart(terms[0], "+"), _HALF),))
            case "mod":
                return self._modulo(*terms)
            case "pow":
                return self._power(*terms)
        return with_operands(node, parts)

    def _modulo(self, dividend: Term, divisor: Term) -> Expression:
        if self._program.exact:
            # Storm's exact arithmetic has no mod.
            whole = Call("floor", (Binary("/", _kept_apart(dividend, "*"), _kept_apart(divisor, "*")),))
            return Binary("-", dividend.expression, Binary("*", divisor.expression, whole))
        once = Call("mod", (dividend.expression, divisor.expression))
        return once if dividend.natural else Call("mod", (once, divisor.expression))

    def _power(self, base: Term, exponent: Term) -> Expression:
        if base.natural or (base.constant and self._number(base.constant) >= 0):
            return Call("pow", (base.expression, exponent.expression))
        if not base.constant:
            return Call("pow", (Binary("+", _ZERO, base.expression), exponent.expression))
        # Storm would fold the sum above into a negative number again, so the sign goes in front.
        whole = exponent._replace(expression=Call("floor", (exponent.expression,)), family="")
        sign = Binary("-", ONE, Binary("*", Literal(2), self._modulo(whole, _literal(Literal(2)))))
        return Binary("*", sign, Call("pow", (Binary("-", _ZERO, base.expression), exponent.expression)))

    def _chain(self, chain: list[Binary], decides: bool) -> Recursion[Term]:
        terms: list[Term] = [(yield self._term(chain[0].left, decides))]
        for link in chain:
            terms.append((yield self._term(link.right, decides)))
        family = _FAMILIES[chain[0].operator]
        kind = result_type(family, [term.type for term in terms])
        constants = [term.constant for term in terms if term.constant]
        if (kind == Type.DOUBLE and decides) or len(constants) == len(terms):
            # Another order would round differently.
            joined = terms[0]
            for link, term in zip(chain, terms[1:], strict=True):
                joined = self._combined(link, [joined, term], decides)
            return self._value(joined.constant, kind, decides) if joined.constant else joined
        if kind == Type.BOOL and any(bool(self._number(constant)) == (family == "|") for constant in constants):
            return _literal(Literal(family == "|"))
        negated = [False, *(link.operator == "-" for link in chain)]
        parts = [Unary("-", t.expression) if minus else t.expression for minus, t in zip(negated, terms, strict=True)]
        depth = max(term.depth for term in terms) + len(terms).bit_length() + 8
        return Term(balanced(family, parts), kind, None, False, family, depth, sum(term.size + 1 for term in terms))

    def _number(self, constant: Expression) -> Any:
        """The value of a constant expression. One that has none is never evaluated in a model that builds: 0 serves."""
        try:
            value = States(self._program, {}).compact(constant).tolist()[0]
        except Fault:
            return 0
        return value if value == value else 0

    def _is_not_a_number(self, term: Term) -> bool:
        constant = term.constant
        return bool(constant and term.type == Type.DOUBLE and self._number(Binary("!=", constant, constant)))

    def _value(self, constant: Expression, kind: Type, decides: bool) -> Term:
        value: Any = self._number(constant)
        if kind != Type.DOUBLE:
            return _literal(Literal(bool(value) if kind == Type.BOOL else value))
        if value in (math.inf, -math.inf):
            value = _HUGE if value > 0 else -_HUGE
        elif isinstance(value, int) or (isinstance(value, float) and decides):
            value = Fraction(value)
        else:
            precise = Fraction(value_of(constant, self._program))
            value = precise if self._program.exact or bits(precise) < 200 else Fraction(repr(nearest_float(precise)))
        term = _literal(Literal(value))._replace(constant=constant)
        if decides and self._program.exact and value.denominator > 1:
            # As a quotient Storm rounds it to the nearest double, and a checker with exact guards loses nothing.
            parts = (_literal(Literal(part)).expression for part in value.as_integer_ratio())
            return term._replace(expression=Binary("/", *parts))
        return term


def _literal(node: Literal) -> Term:
    expression: Expression = node
    if node.type == Type.INT and node.value == SMALLEST_INT:
        expression = Binary("-", Literal(-LARGEST_INT), ONE)
    elif node.type == Type.INT and not SMALLEST_INT < node.value <= LARGEST_INT:
        expression = Literal(Fraction(node.value))
    return Term(expression, node.type, node, node.value >= 0)


def _kept_apart(operand: Term, family: str) -> Expression:
    """The operand in a form that Storm does not regroup with an operator of this family."""
    if family and operand.family == family and not operand.constant:
        return Call("min", (operand.expression, Literal(_HUGE)))
    return operand.expression


def _shallow_cases(node: Conditional) -> Expression:
    """A long chain `c ? a : d ? b : ...` in groups, each behind the question whether any of its conditions holds."""
    cases = [node]
    rest = node.otherwise
    while type(rest) is Conditional and len(cases) <= _LONG_CASES:
        cases.append(rest)
        rest = rest.otherwise
    if len(cases) <= _LONG_CASES:
        return node
    *first, last = cases[: _LONG_CASES // 2]
    group = last.then
    for case in reversed(first):
        group = Conditional(case.condition, case.then, group)
    return Conditional(disjunction(case.condition for case in [*first, last]), group, last.otherwise)


def _shallow_call(node: Call) -> Call:
    """A `min` or `max` of many arguments, as that of its two halves."""
    if len(node.arguments) <= _LONG_CHAIN:
        return node
    middle = len(node.arguments) // 2
    halves = node.arguments[:middle], node.arguments[middle:]
    return Call(node.function, tuple(Call(node.function, half, at=node.at) for half in halves), at=node.at)


def _long_chain(node: Expression) -> list[Binary]:
    """The links of `a | b | ...`, `a & b & ...` or `a + b - ...` from left to right, if they are many.

    The terms are the first link's left operand and each link's right one.
    """
    links: list[Binary] = []
    if type(node) is Binary and (family := _FAMILIES.get(node.operator, "*")) != "*":
        while type(node) is Binary and _FAMILIES.get(node.operator) == family:
            right = node.right
            if family != "+" and type(right) is Binary and right.operator == family:
                # Brackets do not matter here: a | (b | c) is (a | b) | c.
                node = Binary(family, Binary(family, node.left, right.left, at=node.at), right.right, at=right.at)
            else:
                links.append(node)
                node = node.left
    return links[::-1] if len(links) > _LONG_CHAIN else []
