"""What the conditions of short rules may say, and how it reads.

A *feature* is an expression in the model's own terms: a variable, a part of the memory, a formula, a label, a piece of
a guard, or the sum or difference of two counters. A *term* compares one feature with one of its values.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from fractions import Fraction
from functools import lru_cache, partial, reduce
from itertools import combinations
from math import floor, log10
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from prism_resilience.errors import InputError
from prism_resilience.language.evaluation import States
from prism_resilience.language.printing import show
from prism_resilience.language.program import Program
from prism_resilience.language.symbols import symbols
from prism_resilience.language.syntax import TRUE, Binary, Call, Expression, LabelName, Literal, Name, Type, Unary
from prism_resilience.language.traversal import conjunction, disjunction, names_behind, nodes
from prism_resilience.numeric.arrays import Ints, Mask, starts
from prism_resilience.runbook.style import Thresholds, names_read

AT_MOST, AT_LEAST, EQUAL, UNEQUAL = range(4)
_COMPARE = (np.less_equal, np.greater_equal, np.equal, np.not_equal)
_SIGNS = ("<=", ">=", "=", "!=")
_OPPOSITE = {"=": "!=", "!=": "=", "<": ">=", ">=": "<", ">": "<=", "<=": ">"}

_MOST_FEATURES = 96
_LONGEST = 32
"""In characters, of a feature that is cut out of the model's text."""
PLAIN = 1.0
NAMED = 1.1
QUOTED = 1.3
COMPUTED = 2.2
DERIVED = 2.2
"""The effort of reading a term on a variable, on a named condition, on a piece of the model's text, on a formula that
has to be worked out, and on a sum.
"""


class RuleTerm(NamedTuple):
    feature: int
    relation: int
    rank: int
    """Of the value, among those that the feature takes."""


class Feature(NamedTuple):
    expression: Expression
    values: NDArray[Any]
    """Those that it takes, in ascending order."""
    effort: float


class Vocabulary:
    """The features of some *cases*. `values` has, per case, the model's variables and the memory.

    With `readable`, the features are just those variables, formulas and labels in quotes. With `thresholds`, the
    spent cost in `values` is a place among their edges, and terms only ask whether it has reached one. If
    `open_ended`, a feature's highest and lowest values stand for all those beyond them too.
    """

    def __init__(
        self,
        program: Program,
        values: Mapping[str, NDArray[Any]],
        spent: str,
        readable: Collection[str] | None = None,
        thresholds: Thresholds | None = None,
        open_ended: bool = False,
    ) -> None:
        self._program = program
        self._readable = readable
        self._thresholds = thresholds
        self._open_ended = open_ended
        self._states = States(program, values)
        self._symbols = symbols(program)
        self.features: list[Feature] = []
        ranks: dict[bytes, NDArray[np.int32]] = {}
        for expression, effort in _candidates(program, values, spent, sums_with_spent=thresholds is None):
            if not self._may_read(expression) or (open_ended and effort > PLAIN):
                continue
            if len(ranks) >= max(_MOST_FEATURES, len(values)):
                break
            # A formula need not have a value in every state.
            with suppress(InputError):
                meant = program.labels[expression.name] if isinstance(expression, LabelName) else expression
                taken, rank = np.unique(self._states.evaluate(meant), return_inverse=True)
                own = rank.astype(np.int32)
                mirrored = (len(taken) - 1 - rank).astype(np.int32)
                # Of two flags that are opposites, each reads best where it holds.
                is_flag = taken.dtype == bool and effort == PLAIN
                is_new = own.tobytes() not in ranks and (is_flag or mirrored.tobytes() not in ranks)
                if len(taken) > 1 and _apart(taken) and is_new:
                    ranks[own.tobytes()] = own
                    self.features.append(Feature(expression, taken, effort))
        self.cases = self._states.count
        self.rank = np.array(list(ranks.values()), np.int32).reshape(len(ranks), self.cases)
        """A row per feature."""
        self.first = starts(np.array([len(feature.values) for feature in self.features], np.int64))
        """All features' values are numbered in turn, as *bins*. This is where each feature's start."""
        self.holds = lru_cache(1024)(self._holds)
        clocks = (k for k, feature in enumerate(self.features) if thresholds and feature.expression == Name(spent))
        self.clock = next(clocks, -1)
        """With `thresholds`, the feature that is the spent cost. No term on it is an equality."""

    def _may_read(self, expression: Expression) -> bool:
        return self._readable is None or names_read(expression) <= {*self._readable, *self._program.constants}

    def is_fleeting(self, terms: Sequence[RuleTerm]) -> bool:
        """Whether they hold at a single value of the clock, or for too short a time."""
        begins, ends = ([term for term in terms if term[:2] == (self.clock, side)] for side in (AT_LEAST, AT_MOST))
        if self._thresholds is None or not ends:
            return False
        is_single = any(begin.rank == end.rank for begin in begins for end in ends)
        return is_single or self._thresholds.is_fleeting([*map(self._edge, begins)], [*map(self._edge, ends)])

    def _edge(self, term: RuleTerm) -> Fraction:
        """Where a term on the clock starts or ceases to hold."""
        assert self._thresholds is not None
        values = self.features[term.feature].values
        return self._thresholds.edges[int(values[min(term.rank + (term.relation == AT_MOST), len(values) - 1)])]

    def where_named(self, action: str, offered: Mask) -> Mask:
        """The cases that a rule for this action matches if it has no terms: as few beside `offered` as can be told."""
        if self._readable is None or (self._program.commands and self._may_read(_guard(self._program, action))):
            return offered
        return self.meeting(self._enclosing(offered, np.ones(self.cases, bool)))

    def _holds(self, term: RuleTerm) -> Mask:
        return np.asarray(self.holds_at(term, slice(None)))

    def holds_at(self, term: RuleTerm, cases: Ints | slice) -> Mask:
        return np.asarray(_COMPARE[term.relation](self.rank[term.feature, cases], term.rank))

    def meeting(self, terms: Sequence[RuleTerm]) -> Mask:
        passing = np.ones(self.cases, bool)
        for term in terms:
            passing &= self.holds(term)
        return passing

    def condition(self, terms: Sequence[RuleTerm], offered: Mapping[str, Mask]) -> str | None:
        """The text for the cases that pass `terms` and offer all these actions, or None if it has no words."""
        open_to_all = np.logical_and.reduce(list(offered.values()))
        wanted = self.meeting(terms) & open_to_all
        # The first term says where the action belongs, and stays even if the others make it needless.
        first = self._enclosing(open_to_all, np.ones(self.cases, bool))[:1]
        kept = list(dict.fromkeys([*first, *terms]))
        kept += self._enclosing(open_to_all, self.meeting(kept))
        kept = self._needed(kept + self._enclosing(wanted, self.meeting(kept)), len(first))
        for term in [term for term in kept[len(first) :] if term.feature != self.clock]:
            rest = [other for other in kept if other != term]
            alike = self._enclosing(self.meeting(kept), self.meeting(rest))
            if len(alike) == 1 and not (self.meeting(rest + alike) & ~self.meeting(kept)).any():
                kept = rest + alike
        further = self._needed(list(dict.fromkeys(kept)), len(first))[len(first) :]
        further.sort(key=lambda term: (term.feature, term.relation != AT_LEAST, term.rank))
        parts = [self._said(term) for term in first + further]
        passing = self.meeting(first + further)
        for action, offering in offered.items():
            if (passing & ~offering).any():
                if not self._may_read(_guard(self._program, action)):
                    return None
                parts.append(_guard(self._program, action))
                passing &= self._states.evaluate(parts[-1])
        return None if (passing != wanted).any() else show(reduce(partial(Binary, "&"), parts or [TRUE]))

    def _needed(self, terms: list[RuleTerm], spared: int) -> list[RuleTerm]:
        """Without those that the others imply, except for the first few."""
        for term in reversed(terms[spared:]):
            rest = [other for other in terms if other != term]
            terms = terms if (self.meeting(rest) & ~self.meeting(terms)).any() else rest
        return terms

    def _enclosing(self, inside: Mask, among: Mask) -> list[RuleTerm]:
        """A few terms that hold in all cases `inside`, and in as few others `among` these as can be."""
        candidates = []
        for feature, rank in enumerate(self.rank if inside.any() else ()):
            present = np.bincount(rank[inside], minlength=len(self.features[feature].values)) > 0
            low, high = np.flatnonzero(present)[[0, -1]].tolist()
            bounds = [(EQUAL, low)] if low == high else [(AT_LEAST, low), (AT_MOST, high)]
            holes = [(UNEQUAL, low + int(k)) for k in np.flatnonzero(~present[low:high])[:3]]
            # Where an action is offered does not depend on the time, however it may look in these cases.
            candidates += [RuleTerm(feature, *each) for each in bounds + holes if feature != self.clock]
        terms = []
        others = among & ~inside
        while candidates and others.any():
            gain = [(others & ~self.holds(term)).sum() / self._effort(term) ** 3 for term in candidates]
            if not max(gain):
                break
            terms.append(candidates[int(np.argmax(gain))])
            others &= self.holds(terms[-1])
        return terms

    def _effort(self, term: RuleTerm) -> float:
        _, values, effort = self.features[term.feature]
        return effort + 1e-6 * (values.dtype == bool and not term.rank)

    def _said(self, term: RuleTerm) -> Expression:
        expression, values, _ = self.features[term.feature]
        _, relation, rank = term
        passing = np.flatnonzero(_COMPARE[relation](np.arange(len(values)), rank))
        if term.feature == self.clock:
            edge = self._edge(term)
            return Binary(
                "<" if relation == AT_MOST else ">=", expression, Literal(int(edge) if edge % 1 == 0 else edge)
            )
        if values.dtype == bool:
            return expression if passing[0] else _negated(expression)
        if values.dtype.kind != "i":
            return _between(expression, values, passing)
        name = expression.name if isinstance(expression, Name) else ""
        failing = np.setdiff1d(np.arange(len(values)), passing)
        is_inner = 0 < rank < len(values) - 1
        if self._open_ended and (relation < EQUAL or not is_inner):
            relation = AT_LEAST if passing[0] else AT_MOST
            rank = int(passing[0] if passing[0] else passing[-1])
        elif len(passing) == 1:
            relation = EQUAL
            rank = int(passing[0])
        elif len(failing) == 1 and (name, int(values[failing[0]])) in self._symbols:
            relation = UNEQUAL
            rank = int(failing[0])
        value = int(values[rank])
        if isinstance(expression, Binary) and expression.operator == "-":
            return _as_offset(expression, relation, value)
        symbol = self._symbols.get((name, value)) if relation >= EQUAL else None
        return Binary(_SIGNS[relation], expression, Name(symbol) if symbol else Literal(value))


def _as_offset(difference: Binary, relation: int, value: int) -> Expression:
    """`x - y <= -3` as `y >= x + 3`."""
    larger, smaller = (difference.left, difference.right)[:: -1 if value < 0 else 1]
    sign = (">=", "<=", "=", "!=")[relation] if value < 0 else _SIGNS[relation]
    return Binary(sign, larger, Binary("+", smaller, Literal(abs(value))) if value else smaller)


def _negated(condition: Expression) -> Expression:
    if isinstance(condition, Binary) and condition.operator in _OPPOSITE:
        return Binary(_OPPOSITE[condition.operator], condition.left, condition.right)
    return Unary("!", condition)


def _apart(values: NDArray[Any]) -> bool:
    """Whether rounding cannot confuse two of these values."""
    if values.dtype.kind in "bi":
        return True
    near = values.astype(float)
    return bool(np.isfinite(near).all() and (np.diff(near) > 1e-9 * abs(near).max()).all())


def _between(expression: Expression, values: NDArray[Any], passing: Ints) -> Expression:
    """For a feature with fractions: comparisons with short decimals that lie between its values."""

    def cut(rank: int) -> Literal:
        low = float(values[rank - 1])
        high = float(values[rank])
        step = Fraction(10) ** floor(log10((high - low) / 2))
        return Literal(round(Fraction((low + high) / 2) / step) * step)

    low = int(passing[0])
    high = int(passing[-1]) + 1
    if high - low > len(passing):
        hole = int(np.setdiff1d(np.arange(low, high), passing)[0])
        return Binary("|", Binary("<", expression, cut(hole)), Binary(">", expression, cut(hole + 1)))
    above = [Binary(">", expression, cut(low))] if low else []
    return conjunction(above + ([Binary("<", expression, cut(high))] if high < len(values) else []))


def _guard(program: Program, name: str) -> Expression:
    """Where the model's commands offer the choice with this name."""
    action, _, chosen = name.partition("@")
    commands = [f"{module.name}.{k + 1}" for module in program.modules for k in range(len(module.commands))]
    if chosen:
        guards = dict(zip(commands, program.commands, strict=True))
        return conjunction(guards[each].guard for each in chosen.split("+") if each in guards)
    return disjunction(
        conjunction(disjunction(program.commands[k].guard for k in part) for part in way.parts)
        for way in program.synchronisations
        if way.action == action
    )


def _candidates(
    program: Program, values: Mapping[str, NDArray[Any]], spent: str, sums_with_spent: bool
) -> Iterator[tuple[Expression, float]]:
    """Those that read best come first, and hide later ones that tell the same cases apart."""
    yield from ((Name(name), PLAIN) for name in values)
    yield from ((Name(name), NAMED) for name in program.formulas if program.types[name] == Type.BOOL)
    yield from ((LabelName(name), NAMED) for name in program.labels)
    yield from ((Name(name), COMPUTED) for name in program.formulas if program.types[name] != Type.BOOL)
    quoted = list(dict.fromkeys(_pieces(program, set(values))))
    yield from ((piece, QUOTED) for piece in quoted[: _MOST_FEATURES // 3])
    named = {name for name, _ in symbols(program)}
    counters = [
        name
        for name, column in values.items()
        if column.dtype.kind == "i" and name != spent and len(np.unique(column)) > 3 + 3 * (name in named)
    ]
    beside_spent = counters if sums_with_spent and spent in values else []
    for counter in beside_spent:
        yield Binary("+", Name(spent), Name(counter)), DERIVED
        yield Binary("-", Name(spent), Name(counter)), DERIVED
    for one, other in combinations(counters, 2):
        yield Binary("-", Name(one), Name(other)), DERIVED
        yield Binary("+", Name(one), Name(other)), DERIVED
    for counter in beside_spent:
        yield Binary("+", Name(spent), Binary("*", Literal(2), Name(counter))), DERIVED


def _pieces(program: Program, variables: set[str]) -> Iterator[Expression]:
    """The short comparisons and calls in the model's conditions, and its rewards, that say more than one variable."""
    items = [item for rewards in program.rewards for item in rewards.items]
    conditions = [*(each.guard for each in program.commands), *program.labels.values(), *program.formulas.values()]
    inner = (node for condition in dict.fromkeys(conditions[:1000]) for node in nodes(condition))
    for node in (*(item.value for item in items), *inner):
        compares = isinstance(node, Binary) and (node.operator in _OPPOSITE or any(node is i.value for i in items))
        if (compares or isinstance(node, Call)) and len(nodes(node)) < _LONGEST and len(show(node)) <= _LONGEST:
            read = names_behind(node, program.formulas) & variables
            if len(read) > 1 or (read and isinstance(node, Call) and node.function == "mod"):
                yield node
